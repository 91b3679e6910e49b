"""A robust estimate of the noise in signals, independent of every model parameter."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.typing import Floats

_NORMAL_MEDIAN = 0.6744897501960817  # The median of |z| for a standard normal z.
_TINY = float(np.finfo(np.float64).tiny)
_CUTOFF = 3.0
_CUT_NORMAL_STD = 0.9865783925581086  # The standard deviation of z, given |z| < _CUTOFF.


def robust_std(deviations: Floats) -> float:
    """Estimate the standard deviation of centred normal values with outliers among them.

    The median finds the scale; the mean square of what lies within three times that scale is
    then about twice as precise.
    """
    if deviations.size == 0:
        return 0.0
    sizes = np.abs(deviations)
    scale = float(np.median(sizes)) / _NORMAL_MEDIAN
    if scale == 0:
        return 0.0
    inliers = sizes[sizes <= _CUTOFF * scale] / scale
    return scale * math.sqrt(np.mean(inliers**2)) / _CUT_NORMAL_STD


def signal_noise(
    signals: Iterable[Floats], weights: Floats | None = None, grid: Grid | None = None
) -> float:
    """Estimate the noise that signals share: its standard deviation at a sample of weight 1."""
    deviations = []
    for signal in signals:
        deviations.append(_deviations(signal, weights, grid))
        if grid is not None and len(grid.nodes) < len(signal):
            deviations.append(_tied_deviations(signal, weights, grid))
    return robust_std(np.concatenate(deviations))


def _tied_deviations(signal: Floats, weights: Floats | None, grid: Grid) -> Floats:
    """Return each tied sample's distance from its node's mean, in noise units.

    These hold no signal at all. Mere copies of one value say nothing, and are left out.
    """
    weights = np.where(np.isnan(signal), 0.0, 1.0 if weights is None else weights)
    means, totals, _ = grid.merge(signal, weights)
    distance, share = signal - grid.spread(means), weights / np.maximum(grid.spread(totals), _TINY)
    rounding = 8 * np.finfo(signal.dtype).eps * np.abs(signal)
    tied = (share > 0) & (share < 1) & (np.abs(distance) > rounding)
    return distance[tied] * np.sqrt(weights[tied] / (1 - share[tied]))


def _deviations(signal: Floats, weights: Floats | None, grid: Grid | None) -> Floats:
    """Return each sample's distance from the line through its neighbours, in noise units."""
    rounding = 8 * np.finfo(signal.dtype).eps
    if weights is None and grid is None and not np.isnan(signal).any():
        f, left, variances = signal.astype(np.float64, copy=False), 0.5, (1.0, 1.0, 1.0)
    else:
        f, left, variances = _known_samples(signal, weights, grid)
    steps = np.diff(f)
    distance = (1 - left) * steps[1:] - left * steps[:-1]
    distance[np.abs(distance) <= rounding * max(f.max(), -f.min())] = 0
    before, own, after = variances
    return distance / np.sqrt(left**2 * before + own + (1 - left) ** 2 * after)


def _known_samples(signal: Floats, weights: Floats | None, grid: Grid | None) -> tuple[Any, ...]:
    """Return the known values, the left neighbour's share in each line, and three variances."""
    weights = np.where(np.isnan(signal), 0.0, 1.0 if weights is None else weights)
    if grid is not None:
        signal, weights, _ = grid.merge(signal, weights)
    known = np.flatnonzero(weights)
    x, variance = known if grid is None else grid.nodes[known], 1 / weights[known]
    left = (x[2:] - x[1:-1]) / (x[2:] - x[:-2])
    return signal[known].astype(np.float64), left, (variance[:-2], variance[1:-1], variance[2:])
