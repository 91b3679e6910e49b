"""The baseline at a given width alone: a trend filter through the samples outside the peaks.

A low quantile of the data comes first, since peaks hardly move it. What rises above it is masked,
and least squares on the rest removes the quantile's bias. Mask and fit then take turns.

The width and the data's roughness set every strength. Stored estimators and programs that pass a
width rely on these exact results.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.norms import NORMAL_MEDIAN
from skdiffreg._core.objective.losses import QuantileLoss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._results import DenoiseResult
from skdiffreg.denoising._signals.model import SignalModel

_ORDER = 3
_QUANTILE = 0.15
_N_ROUNDS = 5
_QUANTILE_BETA = 0.1  # For half a width of 1.
_SQUARES_BETA = 0.25  # For half a width of 1, and a roughness of 1.
_THRESHOLD = 2.5  # In deviations of the smoothed noise: a higher sample belongs to a peak.
_SMOOTHING = 1 / 30  # Of the width.
_MASKED_WEIGHT = 1e-3  # Under a peak the quantile keeps this weight, which holds the ends in place.
_LEAST_ROUGHNESS = 1e-3  # Of the data's range.
_ROUGHER = 3  # Where the data is this many times as rough as usual, it loses weight.


class MaskedTrend(NamedTuple):
    """The last trend, the peaks that it left out, and the deviation that they were held against."""

    fit: DenoiseResult
    peaks: Mask
    std: float


def fit_trend(values: Floats, weights: Floats, grid: Grid | None, width: float) -> MaskedTrend:
    """Fit the baseline under peaks that point up. The weights are 0 in the gaps."""
    weights = weights / weights[weights > 0].mean()
    positions = np.arange(float(len(values))) if grid is None else grid.spread(grid.nodes)
    ordered = np.argsort(positions, kind="stable")
    known = ordered[weights[ordered] > 0]
    std, local_stds = _roughness(values[known], weights[known])
    weights[known] /= np.maximum(local_stds / std / _ROUGHER, 1) ** 2

    step = float(np.ptp(positions)) / max(len(values) - 1, 1) or 1.0
    half = min(width / step / 2, len(values))
    unit = step ** (_ORDER - 1)
    model = SignalModel(0.0, _ORDER, weights, grid, Settings())
    low = replace(model, loss=QuantileLoss(_QUANTILE), settings=Settings(tol=1e-6))
    quantile = low.solve(values, _QUANTILE_BETA * half**3 * unit, run=Run())

    fit = quantile
    beta = _SQUARES_BETA * std * half**2.5 * unit
    blur = max(2 * half * _SMOOTHING, 1)
    peaks = np.zeros(len(values), bool)
    # The quantile lies about one deviation below the middle of the noise.
    limits = std * (1 + 1 / np.sqrt(weights[known]))
    for _ in range(_N_ROUNDS):
        peaks[known] = ndimage.gaussian_filter1d((values - fit.values)[known], blur) > limits
        masked = replace(model, weights=weights * np.where(peaks, _MASKED_WEIGHT, 1))
        fit = masked.solve(np.where(peaks, quantile.values + std / 2, values), beta, run=Run())
        limits = _THRESHOLD * std / np.sqrt(2 * math.sqrt(math.pi) * blur * weights[known])
    return MaskedTrend(fit, peaks, std)


def _roughness(values: Floats, weights: Floats) -> tuple[float, Floats]:
    """Return the typical and the local size of fourth differences, in which peaks cancel."""
    sizes = np.abs(np.convolve(np.pad(values / 16, 2, "reflect"), [1, -4, 6, -4, 1], "valid"))
    sizes *= 16 * np.sqrt(weights / 70)
    local = ndimage.median_filter(sizes, len(values) // 40 * 2 + 15, mode="mirror") / NORMAL_MEDIAN
    least = _LEAST_ROUGHNESS * float(np.ptp(np.quantile(values, [0.01, 0.99])))
    typical = max(float(np.median(local)), least)
    return typical or _LEAST_ROUGHNESS * float(np.ptp(values)) or 1.0, local
