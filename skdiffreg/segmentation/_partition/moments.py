"""The fits of long pieces, put together from those of short ones."""

import numpy as np

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.problem import ChangeProblem

_TINY = float(np.finfo(np.float64).tiny)


def join(left: Floats, right: Floats, order: int) -> Floats:
    """Return the moments of two neighbouring pieces as one; nothing is subtracted."""
    weight_l, mean_l, centre_l, spread_l, slope_l, squares_l = left
    weight_r, mean_r, centre_r, spread_r, slope_r, squares_r = right
    weight = weight_l + weight_r
    part = weight_r / np.maximum(weight, _TINY)
    harmonic, rise, run = weight_l * part, mean_r - mean_l, centre_r - centre_l
    if order == 1:
        spread, slope, added = spread_l, slope_l, harmonic * rise**2
    else:
        # Three slopes disagree: that of each piece, and that from centre to centre.
        spread = spread_l + spread_r + harmonic * run**2
        part_l, part_r, part_between = np.array([spread_l, spread_r, harmonic]) / (spread + _TINY)
        slope = part_l * slope_l + part_r * slope_r + part_between * run * rise
        added = part_l * spread_r * (slope_l - slope_r) ** 2
        added += harmonic * part_l * (rise - slope_l * run) ** 2
        added += harmonic * part_r * (rise - slope_r * run) ** 2
    mean, centre = mean_l + part * rise, centre_l + part * run
    return np.array([weight, mean, centre, spread, slope, squares_l + squares_r + added])


def window_moments(problem: ChangeProblem, length: int) -> Floats:
    """Return the moments of every run of ``length`` nodes, by doubling."""
    windows = single = problem.moments(np.arange(len(problem) + 1))
    size = 1
    for bit in f"{length:b}"[1:]:
        checkpoint()
        windows = join(windows[..., :-size], windows[..., size:], problem.cost.order)
        size = 2 * size
        if bit == "1":
            windows = join(windows[..., :-1], single[..., size:], problem.cost.order)
            size = size + 1
    return windows


def cost_table(problem: ChangeProblem, places: Indices, width: int) -> Floats:
    """Return, at ``[i, j]``, the cost of one piece from ``places[i - j - 1]`` to ``places[i]``.

    It is infinite where there is no such piece, or it is too short.
    """
    table = np.full((len(places), width), np.inf)
    pieces = blocks = problem.moments(places)
    for span in range(1, width + 1):
        checkpoint()
        long_enough = places[span:] - places[:-span] >= problem.min_length
        table[span:, span - 1] = np.where(long_enough, problem.piece_costs(pieces), np.inf)
        pieces = join(pieces[..., :-1], blocks[..., span:], problem.cost.order)
    return table
