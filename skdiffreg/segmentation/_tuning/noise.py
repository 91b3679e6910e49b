"""The noise of a series before it is cut, and the weights that make it even."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from skdiffreg._auto.noise.contrasts import EPS
from skdiffreg._auto.noise.white import fit_white_noise
from skdiffreg._core.noise.model import (
    NoiseModel,
    VarianceFunction,
    is_even,
    rescale_noise,
    tail_std,
    variance_map,
)
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.series import WIDEST, Series

_MOST_STEPS = 1024  # Enough to measure the correlation of channels.
_BLOCK = 32  # Samples that share one estimate of the local noise.
_LOUD = 4.0  # Times the noise of the quiet stretches: chance comes nowhere near it.
_MOSTLY = 0.9  # Of the blocks bend more than they rise, if it is noise and no curve that varies.
_ROUGH = 1.5  # Second differences over first: 1.73 in white noise, and 1.41 on a random walk.
_LEAST_WEIGHT = 1e-8


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """Each channel's noise at a weight of 1, in the units of the series.

    ``stds`` come from second differences, and ``step_stds`` from first differences, which a trend
    inflates. ``rounding`` is the least that floating point can show.
    """

    models: list[NoiseModel]
    stds: Floats
    step_stds: Floats
    rounding: Floats


def settle_channel_noise(series: Series, noise: str | NoiseModel) -> tuple[Series, ChannelNoise]:
    """Return the series with weights that make its noise even, and that noise."""
    weights, models, figures = series.weights.copy(), [], []
    for channel, row in enumerate(weights):
        readings, known = series.readings(channel), row > 0
        values = series.values[channel, known]
        if isinstance(noise, NoiseModel):
            model = rescale_noise(noise, series.scales[channel], series.weight_scale)
        else:
            model, steps = fit_white_noise([readings]), unit_steps(values, row[known])
            row[known] *= (shares := _quiet_shares(steps))
            # On a smooth curve, what follows the level is its curvature.
            if np.ndim(shares) or robust_std(np.diff(steps)) < _ROUGH * robust_std(steps):
                model = replace(model, _variance=VarianceFunction())
        if not is_even(model):
            row /= variance_map(model, readings)[0]
        rounding = _rounding(values, series.zeros[channel], model.std, row[known])
        step_std = model.std and robust_std(unit_steps(values, row[known]))
        models.append(model)
        least = tail_std(model) if model.step > model.std else 0.0
        figures.append([max(model.std, rounding), max(step_std, least, rounding), rounding])
    return replace(series, weights=weights), ChannelNoise(models, *np.transpose(figures))


def unit_steps(values: Floats, weights: Floats) -> Floats:
    """Return the first differences, scaled to the noise of one sample of weight 1."""
    return np.diff(values) / np.sqrt(1 / weights[1:] + 1 / weights[:-1])


def _rounding(values: Floats, zero: float, std: float, weights: Floats) -> float:
    """Return the rounding of a typical value; fractions that float32 holds may come from it."""
    given, unit = values + zero, math.sqrt(np.median(weights))
    single = not (np.ldexp(np.frexp(given)[0], 24) % 1).any() and (given % 1).any()
    rounding = (_typical(given) or 1.0) * (float(np.finfo(np.float32).eps) / 2 if single else EPS)
    rounding = unit * max(rounding, np.abs(values).max() / WIDEST)
    if std < 8 * rounding:  # Without noise to stir them, the errors of a long sum pile up.
        return max(rounding, unit * _typical(values) * EPS * len(values) ** 1.5 / 8)
    return rounding


def _typical(values: Floats) -> float:
    return float(np.median(np.abs(values[values != 0]))) if values.any() else 0.0


def channel_spectrum(series: Series, noise: ChannelNoise) -> Floats:
    """Return the eigenvalues of the correlation between the channels' noise, largest first."""
    if len(series.values) == 1 or len(series) == 1:
        return np.ones(1)
    stride = 1 + len(series) // _MOST_STEPS
    before, after = np.s_[:, :-1:stride], np.s_[:, 1::stride]
    known = np.sqrt(np.minimum(series.weights[before], series.weights[after]))
    steps = known * (series.values[after] - series.values[before]) / noise.step_stds[:, None]
    steps = steps.clip(-3, 3)  # Shared changes are no shared noise.
    if not (lengths := np.linalg.norm(steps, axis=1)).any():
        return np.ones(1)
    return np.linalg.svd(steps[lengths > 0] / lengths[lengths > 0, None], compute_uv=False) ** 2


def _quiet_shares(steps: Floats) -> Floats | float:
    """Return weights below 1 for stretches whose noise would drown changes in the quiet ones."""
    if (n_blocks := (len(steps) - 1) // _BLOCK) < 5:
        return 1.0
    rises, bends = (
        np.median(np.abs(each[: n_blocks * _BLOCK]).reshape(n_blocks, -1), axis=1)
        for each in (steps, np.diff(steps))
    )
    levels = maximum_filter1d(bends, 3)  # A block that is partly loud has a loud neighbour.
    quiet = np.quantile(levels, 0.1)
    if not (np.mean(bends > rises) > _MOSTLY and 0 < _LOUD * quiet < levels.max()):
        return 1.0
    shares = (quiet / np.where(levels > _LOUD / 2 * quiet, levels, quiet)) ** 2
    block = np.minimum(np.arange(len(steps) + 1) // _BLOCK, n_blocks - 1)
    return np.maximum(shares, _LEAST_WEIGHT)[block]


def stored_count_weights(series: Series) -> Series | None:
    """Weigh a row of whole numbers as a `Segmenter` of pickle format 2 does, if they are counts."""
    known, counts = series.weights > 0, series.readings(0).known
    if len(counts) < 8 or counts.min() < 0 or (counts % 1).any():
        return None
    variances = uniform_filter1d(counts, 15).clip(0) + 3 / 8
    if not 0.1 < fit_white_noise([Readings(counts[None], 1 / variances[None])]).std ** 2 < 5:
        return None
    weights = series.weights.copy()
    weights[known] /= variances * np.mean(1 / variances)
    return replace(series, weights=weights)
