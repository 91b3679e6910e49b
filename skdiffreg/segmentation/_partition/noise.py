"""What a series shows of its noise before it is cut: its size, and how it varies."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.signals import robust_std, signal_noise
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.series import WIDEST, Series

_EPS = float(np.finfo(np.float64).eps)
_MOST_STEPS = 1024  # Enough to measure the correlation of channels.
_RATE_WINDOW = 15
_RATE_FLOOR = 3 / 8  # Anscombe's, which tames the variance of low counts.
_DISPERSION = 0.1, 5.0  # The variance of counts, over their mean.
_BLOCK = 32  # Samples that share one estimate of the local noise.
_LOUD = 4.0  # Times the noise of the quiet stretches: chance comes nowhere near it.
_MOSTLY = 0.9  # Of the blocks bend more than they rise, if it is noise and no curve that varies.
_LEAST_WEIGHT = 1e-8


@dataclass(frozen=True, eq=False)
class RoughNoise:
    """Each channel's noise at a weight of 1, in the units of the series.

    The deviation ``bends`` comes from second differences, and ``steps`` from first differences,
    which a trend inflates. ``quantum`` is the unit of counts or rounded readings, and
    ``rounding`` the least that floating point can show.
    """

    bends: Floats
    steps: Floats
    quantum: Floats
    rounding: Floats


def rough_noise(series: Series) -> RoughNoise:
    """Estimate the noise from differences of neighbours."""
    found = np.array([_channel_noise(series, channel) for channel in range(len(series.values))])
    bends, steps, quantum, rounding = found.T
    return RoughNoise(np.maximum(bends, rounding), np.maximum(steps, rounding), quantum, rounding)


def _channel_noise(series: Series, channel: int) -> tuple[float, ...]:
    x, values, weights = series.known(channel)
    grid = None
    if series.samples is not None or len(x) < len(series):
        nodes, firsts, inverse = np.unique(x, return_index=True, return_inverse=True)
        grid = Grid(nodes, inverse, firsts)
    plain = grid is None and (weights == 1).all()
    bends = signal_noise([values], None if plain else weights, grid)
    rises, unit = np.abs(np.diff(values)), math.sqrt(np.median(weights))
    steps = robust_std(unit_steps(values, weights)) or bends
    quantum = rises[rises > 0].min() if bends and not rises.all() else 0.0
    rounding = unit * _rounding(values + series.offsets[channel] / series.scales[channel])
    rounding = max(rounding, unit * np.abs(values).max() / WIDEST)
    if bends < 8 * rounding:  # Without noise to stir them, the errors of a long sum pile up.
        rounding = max(rounding, unit * _typical(values) * _EPS * len(values) ** 1.5 / 8)
    # A few rare ticks in a row are likelier than normal noise of their variance would make them.
    return bends, max(steps, unit * quantum / 3), quantum, rounding


def unit_steps(values: Floats, weights: Floats) -> Floats:
    """Return the first differences, scaled to the noise of one sample of weight 1."""
    return np.diff(values) / np.sqrt(1 / weights[1:] + 1 / weights[:-1])


def _rounding(values: Floats) -> float:
    """Return the rounding of a typical value; fractions that float32 holds may come from it."""
    single = not (np.ldexp(np.frexp(values)[0], 24) % 1).any() and (values % 1).any()
    return (_typical(values) or 1.0) * (float(np.finfo(np.float32).eps) / 2 if single else _EPS)


def _typical(values: Floats) -> float:
    return float(np.median(np.abs(values[values != 0]))) if values.any() else 0.0


def channel_spectrum(series: Series, noise: RoughNoise) -> Floats:
    """Return the eigenvalues of the correlation between the channels' noise, largest first."""
    if len(series.values) == 1 or len(series) == 1:
        return np.ones(1)
    stride = 1 + len(series) // _MOST_STEPS
    before, after = np.s_[:, :-1:stride], np.s_[:, 1::stride]
    known = np.sqrt(np.minimum(series.weights[before], series.weights[after]))
    steps = known * (series.values[after] - series.values[before]) / noise.steps[:, None]
    steps = steps.clip(-3, 3)  # Shared changes are no shared noise.
    if not (lengths := np.linalg.norm(steps, axis=1)).any():
        return np.ones(1)
    return np.linalg.svd(steps[lengths > 0] / lengths[lengths > 0, None], compute_uv=False) ** 2


def weigh_uneven_noise(series: Series) -> Series:
    """Return the series with the weights under which the default rule judges it."""
    return _weigh_loud_stretches(_weigh_counts(series))


def _weigh_counts(series: Series) -> Series:
    """Weigh each channel of counts by its inverse local rate, to even out its noise."""
    weights = series.weights.copy()
    for channel, row in enumerate(weights):
        _, values, given = series.known(channel)
        counts = values + series.offsets[channel]
        if series.scales[channel] != 1 or counts.min() < 0 or np.ptp(given) or len(counts) < 8:
            continue
        if (counts != counts.round()).any():
            continue
        variances = uniform_filter1d(counts, _RATE_WINDOW).clip(0) + _RATE_FLOOR
        dispersion = signal_noise([counts], 1 / variances) ** 2
        if _DISPERSION[0] < dispersion < _DISPERSION[1]:
            row[row > 0] /= variances * np.mean(1 / variances)
    return replace(series, weights=weights)


def _weigh_loud_stretches(series: Series) -> Series:
    """Weigh down the stretches whose noise would drown clear changes in the quiet ones."""
    weights = series.weights.copy()
    for channel, row in enumerate(weights):
        _, values, given = series.known(channel)
        if (n_blocks := (len(values) - 2) // _BLOCK) < 5:
            continue
        steps = unit_steps(values, given)
        rises, bends = (
            np.median(np.abs(each[: n_blocks * _BLOCK]).reshape(n_blocks, -1), axis=1)
            for each in (steps, np.diff(steps))
        )
        # A block that is partly loud counts as loud, since its neighbour is.
        levels = maximum_filter1d(bends, 3)
        quiet, is_rough = np.quantile(levels, 0.1), np.mean(bends > rises) > _MOSTLY
        if is_rough and 0 < _LOUD * quiet < levels.max():
            shares = (quiet / np.where(levels > _LOUD / 2 * quiet, levels, quiet)) ** 2
            block = np.minimum(np.arange(len(values)) // _BLOCK, n_blocks - 1)
            row[row > 0] *= np.maximum(shares, _LEAST_WEIGHT)[block]
    return replace(series, weights=weights)
