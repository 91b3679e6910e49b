"""How a signal's noise departs from white and normal: by ties, outliers or memory.

Nothing here depends on beta or the order, so criteria that rest on it compare across both.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.signals import known_samples, signal_noise
from skdiffreg._core.typing import Floats, Indices

FEWEST = 20  # Shorter signals are too short to tell.
_TIED = 0.2  # The share of equal neighbours from which Stein's estimate fails.
_WINDOW = 7  # A running median over it withstands three outliers.
_WIDE_WINDOW = 17  # And over this, a burst of eight.
_ABRUPT = 0.6  # Of a burst's height: its first and last samples are at least that far.
OUTLYING, _GROSS = 4.0, 6.0  # In standard deviations of the noise.


def find_outliers(
    signal: Floats, weights: Floats | None, grid: Grid | None, distance: float
) -> tuple[Indices, Floats]:
    """Return the outliers, and the signal with the running median in their place.

    An outlier lies beyond ``distance`` from that median, and far beyond the median's own steps.
    So the tip of a sharp peak is none.
    """
    order = known_in_order(signal, weights, grid)
    values, mended = signal[order].astype(np.float64), signal.copy()
    if len(values) <= _WINDOW:
        return order[:0], mended
    middle = median_filter(values, _WINDOW, mode="mirror")
    pace = median_filter(np.abs(np.gradient(middle)), 2 * _WINDOW - 3, mode="mirror")
    reach = distance if weights is None else distance / np.sqrt(weights[order])
    far = np.abs(values - middle) > np.hypot(reach, 3 * pace)
    mended[order[far]] = middle[far]
    return order[far], mended


def without_bursts(
    signal: Floats, weights: Floats | None, grid: Grid | None, distance: float
) -> Floats | None:
    """Return the signal with a running median in place of its bursts, or None if it has none.

    A burst is a run of samples beyond ``distance`` that begins and ends at a stroke, as no peak
    does. It may be outliers in a row, or a true pulse.
    """
    order = known_in_order(signal, weights, grid)
    values, mended = signal[order].astype(np.float64), signal.copy()
    middle = median_filter(values, _WIDE_WINDOW, mode="mirror")
    heights = np.abs(values - middle)
    far = heights > (distance if weights is None else distance / np.sqrt(weights[order]))
    firsts, ends = np.flatnonzero(np.diff(far, prepend=False, append=False)).reshape(-1, 2).T
    tops = np.maximum.reduceat(np.where(far, heights, 0), firsts)
    abrupt = np.minimum(heights[firsts], heights[ends - 1]) > _ABRUPT * tops
    far[far.copy()] = np.repeat(abrupt & (ends - firsts > _WINDOW // 2), ends - firsts)
    mended[order[far]] = middle[far]
    return mended if far.any() else None


def in_order(signal: Floats, weights: Floats | None, grid: Grid | None) -> Floats:
    """Return the known values in order of position."""
    if weights is None and grid is None and not np.isnan(signal).any():
        return signal.astype(np.float64, copy=False)
    return known_samples(signal, weights, grid)[0].astype(np.float64, copy=False)


def is_tied(values: Floats) -> bool:
    """Tell whether so many neighbours are equal that they fuse at no cost."""
    n = len(values)
    return n >= FEWEST and int(np.count_nonzero(values[1:] == values[:-1])) > _TIED * n


def diagnose(
    signals: Sequence[Floats], weights: Floats | None, grid: Grid | None, noise_std: float
) -> str | None:
    """Return "outliers" or "memory" if the signals plainly have that.

    Each test starts with a cheap necessary sign, so that white noise costs next to nothing.
    """
    series = [in_order(signal, weights, grid) for signal in signals]
    series = [values for values in series if len(values) >= FEWEST and not is_tied(values)]
    if not series or noise_std == 0:
        return None
    # The noise of the lightest sample is the unit, so that none of them passes for an outlier.
    unit = noise_std if weights is None else noise_std / math.sqrt(weights[weights > 0].min())
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.concatenate([values[1:] - values[:-1] for values in series]) / unit
        if _has_outliers(steps):
            return "outliers"
        # Chance moves log2 of the ratio of two lags' variances by about 3.6 / sqrt(n).
        growth = 2 ** max(0.3, 13 / math.sqrt(len(steps)))
        bends, wide = np.abs(steps[1:] - steps[:-1]), steps[1:] + steps[:-1]
        if not np.abs(wide[2:] - wide[:-2]).sum() > growth**0.3 * bends.sum():
            return None
    if np.count_nonzero(bends > 10) > len(bends) / 8:  # So many large bends are the signal's.
        return None
    levels = np.array([signal_noise(signals, weights, grid, lag) for lag in (1, 2, 4)])
    first, second, fourth = (levels / noise_std) ** 2
    # From lag 2 to 4, memory adds at most twice what it did before, and curvature 16 times.
    return "memory" if second > growth * first and fourth - second < 3 * (second - first) else None


def _has_outliers(steps: Floats) -> bool:
    """Tell whether lone spikes add a good part to the noise's energy; ``steps`` are in its unit."""
    turns = steps[3:-2] * steps[2:-3]
    at = np.flatnonzero(turns < -(_GROSS**2)) + 2
    if not len(at):
        return False
    heights = np.minimum(np.abs(steps[at]), np.abs(steps[at + 1]))
    around = [steps[at] + steps[at + 1], *(steps[at + away] for away in (-2, -1, 2, 3))]
    # Beside a narrow peak or a fast wave, the other steps are large too.
    lone = heights > np.maximum(_GROSS, 3 * np.abs(around).max(axis=0))
    # Where the noise itself is larger, as at the peak of counts, so is the typical step.
    nearby = np.take(steps, at[:, None] + np.arange(-10, 12), mode="wrap")
    lone &= heights > _GROSS * np.median(np.abs(nearby), axis=1)
    return bool(np.sum(heights[lone] ** 2) > max(len(steps) / 8, 2 * _GROSS**2))


def known_in_order(signal: Floats, weights: Floats | None, grid: Grid | None) -> Indices:
    order = (
        np.arange(len(signal)) if grid is None else np.argsort(grid.node_of_sample, kind="stable")
    )
    return order[~np.isnan(signal[order]) & (True if weights is None else weights[order] > 0)]
