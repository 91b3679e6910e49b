"""How a signal's noise departs from white and normal: by ties, outliers or memory.

Nothing here depends on beta or the order, so criteria that rest on it compare across both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.signals import known_samples, robust_std, signal_noise
from skdiffreg._core.typing import Floats, Indices

_FEWEST = 20  # Shorter signals are too short to tell.
_TIED = 0.2  # The share of equal neighbours from which Stein's estimate fails.
_WINDOW = 7  # A running median over it withstands three outliers.
OUTLYING, _GROSS = 4.0, 6.0  # In standard deviations of the noise.
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24])
_CORRELATIONS = np.linspace(0, 0.99, 100)
_PRICE_OF_CURVATURE = 20.0  # In the fit's misfit, times the samples: about what chance gains.
_DOUBT_OF_WHITE = 3.5  # How firmly a white part beside the memory is held at 0, in chance errors.


@dataclass(frozen=True)
class Memory:
    """Noise whose correlation at a lag k > 0 is ``share * correlation ** k``."""

    correlation: float = 0.0
    share: float = 0.0

    @property
    def long_run(self) -> float:
        """By how much the memory multiplies the variance of a long sum."""
        return 1 + self.share * 2 * self.correlation / (1 - self.correlation)

    def freedom(self, count: float, n: int) -> float:
        """Return how many of the noise's variances a fit with ``count`` parameters takes up.

        It is the noise's spectrum, summed over the ``count`` lowest of ``n`` frequencies.
        """
        if not self.share:
            return count
        ratio, count = (1 + self.correlation) / (1 - self.correlation), min(count, n)
        summed = 2 * n / math.pi * math.atan(ratio * math.tan(math.pi / 2 * count / n))
        return count + self.share * (abs(summed) - count)


def estimate_memory(
    signals: Sequence[Floats], weights: Floats | None, grid: Grid | None
) -> tuple[float, Memory]:
    """Return the noise's standard deviation and memory, from how it grows with the lag.

    The variance seen at lag k is fitted by ``1 - 4/3 r^k + 1/3 r^2k`` for autoregressive noise,
    a constant for white noise and, if that helps, ``k^4`` for the signal's own curvature.
    """
    sizes = [len(in_order(signal, weights, grid)) for signal in signals]
    white = signal_noise(signals, weights, grid)
    signals = [_without_jumps(signal, weights, grid) for signal in signals]
    lags = _LAGS[max(max(sizes) // 12, 2) >= _LAGS]
    levels = np.array([signal_noise(signals, weights, grid, lag) for lag in lags.tolist()])
    if not levels.all():
        return white, Memory()
    # What lasts for more than a fiftieth of a signal belongs to the signal.
    correlations = _CORRELATIONS[max(1 - 50 / max(sizes), 0.7) >= _CORRELATIONS]
    decay = correlations[:, None] ** lags
    parts = np.stack(np.broadcast_arrays(1 - 4 / 3 * decay + decay**2 / 3, 1, (lags / 8) ** 4), -1)
    trust = lags**-0.5
    rows = parts * (trust * (levels[0] / levels) ** 2)[:, None]
    prior = np.broadcast_to([0, _DOUBT_OF_WHITE / math.sqrt(sum(sizes)), 0], (len(rows), 1, 3))
    rows, target = np.concatenate([rows, prior], axis=1), np.append(trust, 0)
    best = math.inf, white, Memory()
    for count in (2, 3) if len(lags) > 4 else (2,):
        amounts = np.linalg.pinv(rows[..., :count]) @ target
        misfits = ((np.einsum("rkp,rp->rk", rows[..., :count], amounts) - target) ** 2).sum(axis=1)
        variances = amounts[:, 0] + amounts[:, 1]
        misfits += _PRICE_OF_CURVATURE / sum(sizes) * (count == 3)
        misfits[(amounts[:, ::2] < 0).any(axis=1) | (variances <= 0)] = math.inf
        if misfits[at := misfits.argmin()] < best[0]:
            memory = Memory(float(correlations[at]), float(amounts[at, 0] / variances[at]))
            best = misfits[at], white * math.sqrt(max(variances[at], 1)), memory
    return best[1:]


def find_outliers(
    signal: Floats, weights: Floats | None, grid: Grid | None, distance: float
) -> tuple[Indices, Floats]:
    """Return the outliers, and the signal with the running median in their place.

    An outlier lies beyond ``distance`` from that median, and far beyond the median's own steps.
    So the tip of a sharp peak is none.
    """
    order = _known_in_order(signal, weights, grid)
    values, mended = signal[order].astype(np.float64), signal.copy()
    if len(values) <= _WINDOW:
        return order[:0], mended
    middle = median_filter(values, _WINDOW, mode="mirror")
    pace = median_filter(np.abs(np.gradient(middle)), 2 * _WINDOW - 3, mode="mirror")
    reach = distance if weights is None else distance / np.sqrt(weights[order])
    far = np.abs(values - middle) > np.hypot(reach, 3 * pace)
    mended[order[far]] = middle[far]
    return order[far], mended


def in_order(signal: Floats, weights: Floats | None, grid: Grid | None) -> Floats:
    """Return the known values in order of position."""
    if weights is None and grid is None and not np.isnan(signal).any():
        return signal.astype(np.float64, copy=False)
    return known_samples(signal, weights, grid)[0].astype(np.float64, copy=False)


def is_tied(values: Floats) -> bool:
    """Tell whether so many neighbours are equal that they fuse at no cost."""
    n = len(values)
    return n >= _FEWEST and int(np.count_nonzero(values[1:] == values[:-1])) > _TIED * n


def diagnose(
    signals: Sequence[Floats], weights: Floats | None, grid: Grid | None, noise_std: float
) -> str | None:
    """Return "outliers" or "memory" if the signals plainly have that.

    Each test starts with a cheap necessary sign, so that white noise costs next to nothing.
    """
    series = [in_order(signal, weights, grid) for signal in signals]
    series = [values for values in series if len(values) >= _FEWEST and not is_tied(values)]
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


def _known_in_order(signal: Floats, weights: Floats | None, grid: Grid | None) -> Indices:
    order = (
        np.arange(len(signal)) if grid is None else np.argsort(grid.node_of_sample, kind="stable")
    )
    return order[~np.isnan(signal[order]) & (True if weights is None else weights[order] > 0)]


def _without_jumps(signal: Floats, weights: Floats | None, grid: Grid | None) -> Floats:
    """Close the signal's clear jumps, which at long lags would pass for a random walk."""
    order, closed = _known_in_order(signal, weights, grid), signal.astype(np.float64)
    if len(order) < _FEWEST:
        return closed
    steps = np.diff(closed[order])
    steps -= np.median(steps)
    sizes = (
        steps
        if weights is None
        else steps / np.sqrt(1 / weights[order[1:]] + 1 / weights[order[:-1]])
    )
    if (scale := robust_std(sizes)) > 0:
        closed[order[1:]] -= np.cumsum(np.where(np.abs(sizes) > OUTLYING * scale, steps, 0))
    return closed
