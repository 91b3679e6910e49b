"""The noise level against which the automatic number of knots is judged."""

import math

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.signals import robust_std, signal_noise
from skdiffreg._core.typing import Floats

_FEW = 10  # An estimate from this many samples has its variance doubled.
_CHANCE = 5.0  # The log of an estimate from n samples strays by less than this over sqrt(n).
_COARSE = 10  # Values are coarse, as counts are, if their noise is less than this many steps.
_STRETCHES, _SHORTEST_STRETCH = 8, 24
_LOUDEST_BY_CHANCE = 1.5  # As `_CHANCE`, for how far the loudest stretch usually strays.


def cautious_noise(
    estimate: float, rows: Floats, weights: Floats | None, grid: Grid | None
) -> float:
    """Raise an estimated noise level, where it would let chance pass for knots.

    - An estimate from few samples is often far too low.
    - Counts are noisier where they are high, and false knots would gather there.
    - Noise of less than half a step is rare blips, each many deviations out. Their sums are bounded
      as those of normal noise are, but with a greater variance (Kearns and Saul, 1998).
    """
    if estimate == 0:
        return 0.0
    known = ~np.isnan(rows) if weights is None else weights > 0
    doubt = math.sqrt(1 + (_FEW / np.count_nonzero(known)) ** 2.5)
    ordered = (rows if grid is None else rows[:, grid.sample_of_node]).astype(
        np.float64, copy=False
    )
    if not (step := _coarse_step(ordered, estimate)):
        return doubt * estimate
    level = max(estimate, _loudest_stretch(ordered, weights, grid))
    if 2 * level < step and (skew := math.sqrt(1 - (2 * level / step) ** 2)) < 1:
        level = step * math.sqrt(skew / math.atanh(skew)) / 2
    return doubt * level


def relative_noise(rows: Floats, pooled: float, grid: Grid | None) -> Floats:
    """Return each row's noise level over the ``pooled`` one, or 1 if chance explains the rest."""
    if len(rows) == 1 or pooled == 0:
        return np.ones(len(rows))
    ratios = np.array([signal_noise([row], None, grid) or pooled for row in rows]) / pooled
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.where(np.abs(np.log(ratios)) * np.sqrt(counts) > _CHANCE, ratios, 1.0)


def _coarse_step(rows: Floats, noise_std: float) -> float:
    """Return the step in whose multiples the values move, or 0 if there is no coarse one."""
    moves = np.abs(np.diff(rows))
    step = float(moves.min(where=moves > 0, initial=math.inf))
    if not noise_std / _COARSE < step < math.inf:
        return 0.0
    multiples = moves[moves < 100 * step] / step
    is_lattice = np.abs(multiples - multiples.round()).max() < 0.05 * min(noise_std / step, 1)
    return step if is_lattice and np.count_nonzero(moves <= 4 * step) > 1 else 0.0


def _loudest_stretch(ordered: Floats, weights: Floats | None, grid: Grid | None) -> float:
    """Return the noise level of the noisiest stretch, less what chance adds to the greatest."""
    steps = np.diff(ordered)
    ratios = 1.0 if grid is None else np.diff(grid.nodes[1:]) / np.diff(grid.nodes[:-1])
    bends = (steps[:, 1:] - ratios * steps[:, :-1]) / np.sqrt(1 + (1 + ratios) ** 2 + ratios**2)
    if weights is not None:
        own = weights if grid is None else weights[grid.sample_of_node]
        least = np.minimum(np.minimum(own[:-2], own[2:]), own[1:-1])
        bends = (bends * np.sqrt(least))[:, least > 0]
    sizes = np.abs(bends.T[~np.isnan(bends.T)])
    if (count := min(_STRETCHES, len(sizes) // _SHORTEST_STRETCH)) < 2:
        return 0.0
    stretches = np.sort(sizes[: len(sizes) // count * count].reshape(count, -1))
    length = stretches.shape[1]
    loudest = stretches[stretches[:, : 3 * length // 4].sum(axis=1).argmax()]
    return robust_std(loudest) * math.exp(-_LOUDEST_BY_CHANCE / math.sqrt(length))
