"""A robust estimate of the noise in signals, independent of every model parameter."""

import math
from collections.abc import Iterable

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.typing import Floats, Indices, Mask

_NORMAL_MEDIAN = 0.6744897501960817  # The median of |z| for a standard normal z.
_TINY = float(np.finfo(np.float64).tiny)
_CUTOFF = 3.0
_CUT_NORMAL_STD = 0.9865783925581086  # The standard deviation of z, given |z| < _CUTOFF.
_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_LONGEST_CALM = 16  # More ties in a row tell of a flat stretch, and no more of the noise.
_CLEAN_BURST = 2  # A step disturbs two deviations, and a corner one.
_STRETCH = 8  # A longer burst is more than a few spikes that chance put together.
_FEWEST_BLIPS = 4


def robust_std(deviations: Floats) -> float:
    """Estimate the standard deviation of centred normal values with outliers among them.

    The median finds the scale; the mean square of what lies within three times that scale is
    then about twice as precise.
    """
    sizes = np.abs(deviations)
    return _trimmed_std(sizes, sizes)


def _trimmed_std(sizes: Floats, typical: Floats) -> float:
    """Return the root mean square of the ``sizes`` that are no outliers among ``typical``."""
    scale = _median(typical.ravel()) / _NORMAL_MEDIAN if typical.size else 0.0
    if scale == 0:
        return 0.0
    inliers = sizes[sizes <= _CUTOFF * scale] / scale
    return scale * math.sqrt(np.mean(inliers**2)) / _CUT_NORMAL_STD


def _median(values: Floats) -> float:
    """Return what `numpy.median` does, from one partition instead of three."""
    half = len(values) // 2
    ordered = np.partition(values, half)
    return float(ordered[half] if len(values) % 2 else (ordered[:half].max() + ordered[half]) / 2)


def signal_noise(
    signals: Iterable[Floats], weights: Floats | None = None, grid: Grid | None = None, lag: int = 1
) -> float:
    """Estimate the noise that signals share: its standard deviation at a sample of weight 1.

    Counts and rounded readings have noise although most of their neighbours tie. Steps and ramps
    whose pieces have three samples or more have none, even with a few spikes on them. Each sample
    is compared with those ``lag`` places away; noise with memory seems larger at a larger lag.
    """
    sizes, typical = [], []
    for signal in signals:
        values = signal.astype(np.float64, copy=False)
        found, telling = _sift(*_deviations(values, weights, grid, lag))
        sizes.append(found)
        typical.append(telling)
        if lag == 1 and grid is not None and len(grid.nodes) < len(signal):
            sizes.append(np.abs(_tied_deviations(values, weights, grid)))
            typical.append(sizes[-1])
    if len(sizes) == 1:
        return _trimmed_std(sizes[0], typical[0])
    return _trimmed_std(np.concatenate(sizes), np.concatenate(typical))


def run_lengths(marks: Mask) -> Indices:
    """Return, for each entry, the length of the run of equal marks that it lies in."""
    lengths = np.diff(np.flatnonzero(np.concatenate([[True], marks[1:] != marks[:-1], [True]])))
    return np.repeat(lengths, lengths)[: len(marks)]


def _sift(bends: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the deviations that count, and those of them that show the noise's scale.

    Ties cut the deviations into bursts. Zeros count, but a scale can come only from bursts that
    no step or corner explains.
    """
    if sizes.all():
        return sizes, sizes
    calm = sizes == 0
    lengths = run_lengths(calm)
    noisy = ~calm & (lengths > _CLEAN_BURST)
    if not _is_noise(bends, calm, noisy, lengths):
        return sizes[:0], sizes[:0]
    n_zeros = round(float(np.minimum(1, _LONGEST_CALM / lengths[calm]).sum()))
    return np.concatenate([sizes[~calm], np.zeros(n_zeros)]), sizes[noisy]


def _is_noise(bends: Floats, calm: Mask, noisy: Mask, lengths: Indices) -> bool:
    """Tell noise from spikes on a clean signal: it is common, or lasts, or repeats its sizes."""
    if not noisy.any():
        return False
    if calm.mean() < 0.5 or np.median(lengths[noisy]) > _STRETCH:
        return True
    sizes = np.sort(np.abs(bends[noisy]))
    n_sizes = 1 + np.count_nonzero(np.diff(sizes) > 1e-6 * sizes[1:])
    return bool(np.sum(1 / lengths[noisy]) > _FEWEST_BLIPS - 0.5 and 3 * n_sizes <= len(sizes))


def _tied_deviations(signal: Floats, weights: Floats | None, grid: Grid) -> Floats:
    """Return each tied sample's distance from its node's mean, in noise units.

    These hold no signal at all. Mere copies of one value say nothing, and are left out.
    """
    weights = np.where(np.isnan(signal), 0.0, 1.0 if weights is None else weights)
    means, totals, _ = grid.merge(signal, weights)
    distance, share = signal - grid.spread(means), weights / np.maximum(grid.spread(totals), _TINY)
    tied = (share > 0) & (share < 1) & (np.abs(distance) > _ROUNDING * np.abs(signal))
    return distance[tied] * np.sqrt(weights[tied] / (1 - share[tied]))


def _deviations(
    signal: Floats, weights: Floats | None, grid: Grid | None, lag: int
) -> tuple[Floats, Floats]:
    """Return second differences, and each sample's distance from the line through its neighbours.

    The distances are in noise units.
    """
    is_plain = weights is None and grid is None and not np.isnan(signal).any()
    f, x, variance = (signal, None, None) if is_plain else known_samples(signal, weights, grid)
    steps = f[lag:] - f[:-lag]
    bends = steps[lag:] - steps[:-lag]
    if x is None or variance is None:
        distance, deviation = np.abs(bends) / 2, np.sqrt(1.5)
    else:
        (before, own, after), variances = _triples(x, lag), _triples(variance, lag)
        left = (after - own) / (after - before)
        distance = np.abs((1 - left) * steps[lag:] - left * steps[:-lag])
        deviation = np.sqrt(left**2 * variances[0] + variances[1] + (1 - left) ** 2 * variances[2])
    if distance.size and distance.min() <= _ROUNDING * max(f.max(), -f.min()):
        distance[distance <= _rounding(f, lag)] = 0
    return bends, distance / deviation


def _triples(values: Floats, lag: int) -> tuple[Floats, Floats, Floats]:
    return values[: -2 * lag], values[lag:-lag], values[2 * lag :]


def _rounding(f: Floats, lag: int) -> Floats:
    """Bound the rounding of each three neighbours, whatever far values lie elsewhere.

    Values near 0 are often differences of typical ones, and carry the rounding of those.
    """
    sizes = np.abs(f)
    typical = 4 * np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    return np.asarray(_ROUNDING * np.maximum(np.maximum.reduce(_triples(sizes, lag)), typical))


def known_samples(
    signal: Floats, weights: Floats | None, grid: Grid | None
) -> tuple[Floats, Floats, Floats]:
    """Return the values, positions and relative variances of the nodes that have data."""
    weights = np.where(np.isnan(signal), 0.0, 1.0 if weights is None else weights)
    if grid is not None:
        signal, weights, _ = grid.merge(signal, weights)
    known = np.flatnonzero(weights)
    x = known.astype(np.float64) if grid is None else grid.nodes[known]
    return signal[known], x, 1 / weights[known]
