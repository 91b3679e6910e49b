"""Steps and broken lines with few corners that stay inside a tube.

    minimise the number of corners of u,  subject to  low_i <= u(x_i) <= high_i  for all i.

A line that leaves the corner ``(x_0, u_0)`` stays inside up to sample ``j`` if its slope lies in
the *cone*

    max (low_i - u_0) / (x_i - x_0)  <=  slope  <=  min (high_i - u_0) / (x_i - x_0),  0 < i <= j.

The search is breadth first: a *level* holds corners that the same number of lines can reach. It
keeps only a few of them, mostly near the farthest sample that the level reaches. Each level lies
beyond the one before it, so a sample is visited a fixed number of times, however long a line is.
"""

from typing import NamedTuple

import numpy as np

from skdiffreg._core.running.jit import inlined_step, kernel, kernel_step
from skdiffreg._core.typing import Floats, Indices

X, DATA, LOW, HIGH = range(4)  # The rows of ``tube``.
N_SITES = 10  # A level has corners at up to so many samples,
N_HEIGHTS = 7  # and at so many heights of each. More of either save few corners, and cost time.

# The columns of a cone: its slopes, and the sums that give the squared error of any of its lines.
_LEAST, _MOST, _XX, _XY, _YY = range(5)
CONE_SIZE = 5
_SAME_HEIGHT = 1e-6  # Heights within this share of the range in reach are as good as each other.


class Corners(NamedTuple):
    """The corners of all levels, one level after another."""

    sites: Indices
    levels: Indices
    parents: Indices  # The corner before, or -1.
    heights: Floats
    misfits: Floats  # The squared error of the path so far, which decides among parents.


@kernel
def cover_by_steps(low: Floats, high: Floats, starts: Indices) -> int:
    """Fill ``starts`` with the first sample of each step, and return how many there are.

    Each step goes on while one level fits all of its samples. No cover has fewer steps.
    """
    count = 0
    floor, ceiling = np.inf, -np.inf
    for i in range(len(low)):
        floor, ceiling = max(floor, low[i]), min(ceiling, high[i])
        if floor > ceiling:
            floor, ceiling = low[i], high[i]
            starts[count] = i
            count += 1
    return count


@kernel
def add_levels(
    tube: Floats, corners: Corners, first: int, stop: int, goal: int, sites: Indices, cones: Floats
) -> tuple[int, int]:
    """Go on from the level ``first:stop`` until one reaches the sample ``goal``; return that level.

    ``sites`` and ``cones`` are scratch space.
    """
    while corners.sites[stop - 1] < goal:
        # Find how far the level reaches, and then its cones at some samples up to there.
        behind = corners.sites[stop - 1]
        farthest = behind + 1
        sites[0] = tube.shape[1] - 1
        for corner in range(first, stop):
            farthest = max(farthest, _follow(tube, corners, corner, sites[:1], cones[0]))
        n_sites = space_sites(behind, farthest, sites)
        for corner in range(first, stop):
            _follow(tube, corners, corner, sites[:n_sites], cones[corner - first])

        count = stop
        for k in range(n_sites):
            count = _add_corners(tube, corners, first, cones[: stop - first, k], sites[k], count)
        first, stop = stop, count
    return first, stop


@kernel_step
def space_sites(behind: int, farthest: int, sites: Indices) -> int:
    """List samples after ``behind`` up to ``farthest``, ever closer, and return how many."""
    span = farthest - behind
    count = min(span, N_SITES)
    for k in range(count):
        sites[count - 1 - k] = farthest - max(k, int(span ** (k / N_SITES)) - 1)
    return count


@inlined_step
def _follow(tube: Floats, corners: Corners, corner: int, sites: Indices, cones: Floats) -> int:
    """Record a corner's cone at each of some later samples. Return the last sample in reach."""
    i = corners.sites[corner]
    origin, height = tube[X, i], corners.heights[corner]
    least, most = -np.inf, np.inf
    xx = xy = yy = 0.0
    for k in range(len(sites)):
        while i < sites[k] and least <= most:
            i += 1
            x, y = tube[X, i] - origin, tube[DATA, i] - height
            least = max(least, (tube[LOW, i] - height) / x)
            most = min(most, (tube[HIGH, i] - height) / x)
            xx += x * x
            xy += x * y
            yy += y * y
        cones[k, _LEAST], cones[k, _MOST] = least, most
        cones[k, _XX], cones[k, _XY], cones[k, _YY] = xx, xy, yy
    return i if least <= most else i - 1


@inlined_step
def _add_corners(
    tube: Floats, corners: Corners, first: int, cones: Floats, site: int, count: int
) -> int:
    """Append corners at one sample, evenly over the heights in reach. Return the new count."""
    bottom, top = np.inf, -np.inf
    for c in range(len(cones)):
        if cones[c, _LEAST] <= cones[c, _MOST]:
            run = tube[X, site] - tube[X, corners.sites[first + c]]
            bottom = min(bottom, corners.heights[first + c] + cones[c, _LEAST] * run)
            top = max(top, corners.heights[first + c] + cones[c, _MOST] * run)

    for h in range(N_HEIGHTS if bottom < top else 1):
        wanted = bottom + (top - bottom) * h / (N_HEIGHTS - 1)
        # Each cone offers its nearest height. The nearest offer wins, and then the least misfit.
        least_miss = np.inf
        for c in range(len(cones)):
            if cones[c, _LEAST] > cones[c, _MOST]:
                continue
            parent = first + c
            run = tube[X, site] - tube[X, corners.sites[parent]]
            exact = (wanted - corners.heights[parent]) / run
            slope = min(max(exact, cones[c, _LEAST]), cones[c, _MOST])
            miss = max(abs(slope - exact) * run, _SAME_HEIGHT * (top - bottom))
            misfit = corners.misfits[parent] + cones[c, _YY]
            misfit += slope * (slope * cones[c, _XX] - 2 * cones[c, _XY])
            if miss < least_miss or (miss == least_miss and misfit < corners.misfits[count]):
                least_miss = miss
                corners.sites[count] = site
                corners.heights[count] = corners.heights[parent] + slope * run
                corners.levels[count] = corners.levels[parent] + 1
                corners.parents[count] = parent
                corners.misfits[count] = misfit
        count += least_miss < np.inf
    return count
