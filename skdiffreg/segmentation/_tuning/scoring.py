"""A criterion without truth, by which any two segmentations of one signal compare."""

import math

import numpy as np

from skdiffreg._auto.noise.autoregression import innovation_loss
from skdiffreg._auto.noise.white import fit_white_noise
from skdiffreg._auto.risk import PLACE_COST, schwarz_penalty
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.series import make_series
from skdiffreg.segmentation._tuning.noise import settle_channel_noise


def description_length(
    model: ChangeModel,
    signal: Floats,
    values: Floats,
    outliers: Mask,
    n_changes: int,
    order: int,
    n_sharing: int,
) -> float:
    """Return Schwarz's criterion for each known sample, with the variance unknown.

    An outlier costs its place and its value, and ``n_sharing`` signals split the cost of the
    knots' places. The variance has a floor that depends on the signal alone, or a fit through
    every sample would win.
    """
    known = ~np.isnan(signal)
    series, n = make_series(signal[None], 1.0 * known[None], model.grid), int(known.sum())
    noise = settle_channel_noise(series, NoiseModel(fit_white_noise([series.readings(0)]).std))[1]
    floor = float(max(min(noise.stds[0], noise.step_stds[0]) / 2, noise.rounding[0]))
    residual = np.where(outliers, 0.0, signal - values) / series.scales[0]
    if model.correlated:
        loss = innovation_loss(residual[series.to_caller(np.arange(len(series)))], None, floor)
    else:
        loss = n * math.log(max(np.nansum(residual**2) / n, floor**2))
    n_parameters = (
        order + (order + PLACE_COST / n_sharing) * n_changes + (1 + PLACE_COST) * outliers.sum()
    )
    return float(loss + n_parameters * schwarz_penalty(n)) / n + 2 * math.log(series.scales[0])
