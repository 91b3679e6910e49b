"""Steps and broken lines inside a tube, where the largest error matters and no sum of squares."""

import math
from typing import NamedTuple

import numpy as np

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.kernels.cones import (
    CONE_SIZE,
    DATA,
    HIGH,
    LOW,
    N_HEIGHTS,
    N_SITES,
    Corners,
    add_levels,
    cover_by_steps,
    space_sites,
)

_CALL_SAMPLES = 2**16  # How many samples the kernel passes before Ctrl-C gets its turn.


class Draft(NamedTuple):
    """A spline as its knots, and its values at the known nodes in the user's units."""

    sites: Indices
    values: Floats


def fewest_steps(data: Floats, weights: Floats, low: Floats, high: Floats) -> Draft:
    """Return the fewest steps between ``low`` and ``high``, each as near its mean as it may be."""
    starts = np.empty(len(data), np.intp)
    starts = starts[: cover_by_steps(kernel_input(low), kernel_input(high), starts)]
    lengths = np.diff(starts, append=len(data))
    shares = weights / np.repeat(np.add.reduceat(weights, starts), lengths)
    means = np.add.reduceat(shares * data, starts)
    levels = np.clip(means, np.maximum.reduceat(low, starts), np.minimum.reduceat(high, starts))
    return Draft(starts[1:], np.repeat(levels, lengths))


def shortest_line(x: Floats, data: Floats, low: Floats, high: Floats, boundary: str) -> Draft:
    """Return a broken line with few knots between ``low`` and ``high``, and near ``data``.

    With a periodic boundary, the two outermost samples are knots, and a line joins them.
    """
    largest = max(-low.min(), high.max())
    scale = 2.0 ** (math.frexp(largest)[1] - 1)  # Dividing by it rounds nothing.
    tube = np.array([x, data / scale, low / scale, high / scale])
    has_flat_ends = boundary == "neumann"

    # Levels share no sample, so this is room for all of them.
    room = N_HEIGHTS * len(x)
    corners = Corners(*np.empty((3, room), np.intp), *np.empty((2, room)))
    first, stop = 0, _add_first_level(tube if has_flat_ends else tube[:, :1], corners)
    sites = np.empty(N_SITES, np.intp)
    cones = np.empty((N_SITES * N_HEIGHTS, N_SITES, CONE_SIZE))
    while (reached := corners.sites[stop - 1]) < len(x) - 1:
        checkpoint()
        goal = min(int(reached) + _CALL_SAMPLES, len(x) - 1)
        first, stop = add_levels(tube, corners, first, stop, goal, sites, cones)

    path = _best_path(tube, corners, stop, has_flat_ends)
    knots = corners.sites[path]
    values = scale * np.interp(x, x[knots], corners.heights[path])
    return Draft(knots[1:-1] if boundary == "free" else knots, values)


def _flat_run(tube: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest level that fit up to each sample, as long as any does."""
    floors = np.maximum.accumulate(tube[LOW])
    ceilings = np.minimum.accumulate(tube[HIGH])
    length = np.count_nonzero(floors <= ceilings)
    return floors[:length], ceilings[:length]


def _flat_misfits(data: Floats, sites: Indices, heights: Floats) -> Floats:
    """Return the squared error of flat lines at ``heights``, from the first sample to ``sites``."""
    data, heights = data - data[0], heights - data[0]
    sums, squares = np.cumsum(data)[sites], np.cumsum(data**2)[sites]
    return squares - 2 * heights * sums + (sites + 1) * heights**2


def _add_first_level(tube: Floats, corners: Corners) -> int:
    """Add corners that a flat line reaches from the first sample, and return how many."""
    floors, ceilings = _flat_run(tube)
    sites = np.empty(N_SITES, np.intp)
    sites = sites[: space_sites(-1, len(floors) - 1, sites)]
    heights = np.linspace(floors[sites], ceilings[sites], N_HEIGHTS, axis=1).ravel()
    sites = np.repeat(sites, N_HEIGHTS)

    count = len(sites)
    corners.sites[:count] = sites
    corners.heights[:count] = heights
    corners.levels[:count] = 0
    corners.parents[:count] = -1
    corners.misfits[:count] = _flat_misfits(tube[DATA, : len(floors)], sites, heights)
    return count


def _best_path(tube: Floats, corners: Corners, count: int, has_flat_ends: bool) -> list[int]:
    """Return the corners of the shortest path to the last sample, or of the closest of those."""
    backwards = tube[:, ::-1] if has_flat_ends else tube[:, -1:]
    floors, ceilings = _flat_run(backwards)
    last = tube.shape[1] - 1
    near_end = np.flatnonzero(corners.sites[:count] > last - len(floors))
    distances = last - corners.sites[near_end]
    heights = corners.heights[near_end]
    can_end = (distances == 0) | ((floors[distances] <= heights) & (heights <= ceilings[distances]))
    tails = _flat_misfits(backwards[DATA, : len(floors)], distances, heights)
    ends = near_end[can_end]
    misfits = corners.misfits[ends] + tails[can_end]

    path = [int(ends[np.lexsort((misfits, corners.levels[ends]))[0]])]
    while corners.parents[path[-1]] >= 0:
        path.append(int(corners.parents[path[-1]]))
    return path[::-1]
