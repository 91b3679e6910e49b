"""Functional pruning for one channel of levels (Maidstone, Hocking, Rigaill and Fearnhead, 2017).

As a function of the last piece's level, the least cost so far is the lower envelope of one
parabola, ``cost + weight * (level - mean) ** 2``, for each start of that piece. A start that
is lowest at no level never will be again, which leaves about ``log(n)`` of them.
"""

import math

from skdiffreg._core.running.jit import inlined_step, kernel_step, unsigned, workspace_kernel
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.kernels.growth import Nodes
from skdiffreg.segmentation._partition.kernels.pelt import Recursion

# An arc is the part of a parabola that lies on the envelope, from the previous arc's RIGHT end.
RIGHT, START, WEIGHT, MEAN, COST = range(5)
FIELDS = 5

_Run = tuple[float, float, float]  # The weight, mean and cost of consecutive nodes.
_EMPTY = 0.0, 0.0, 0.0
_LOOK_AHEAD = 32


@workspace_kernel
def advance_envelope(
    nodes: Nodes,
    tails: Floats,
    recursion: Recursion,
    room: Floats,
    n_arcs: int,
    first: int,
    stop: int,
) -> int:
    """Take in the nodes from ``first`` to ``stop``; return the number of arcs, or 0 if too many.

    ``room`` has the arcs, and as much scratch. The envelope lags ``min_length - 1`` nodes behind,
    which every piece must still take in: ``tails[:, i]`` is the weight, mean and sum of squares of
    as many from node ``i`` on.
    """
    values, weights, arcs, spare = nodes.values[0], nodes.weights[0], room[0], room[1]
    penalty, min_length, costs, starts = recursion
    leader, pending, start, lead = _EMPTY, _EMPTY, 0, -1.0
    current = leader
    for node in range(first, stop):
        value = values[unsigned(node)]
        unscreened = node == first or min_length > 1 or penalty <= 0
        if unscreened or _may_start(values, weights, node, current, penalty):
            if 2 * n_arcs + 1 > len(arcs):
                return 0
            if pending[0] > 0:
                _catch_up(arcs, n_arcs, pending, _EMPTY)
            entry = costs[node] + penalty if node else 0.0
            n_arcs = _cap(arcs, spare, n_arcs, (float(node), 0.0, value, entry))
            pending, lead = _EMPTY, -1.0
        # The other arcs can wait, until the nodes since have cost the leader its lead over them.
        pending = _join(pending, (weights[unsigned(node)], value, 0.0))
        current = _join(leader, pending)
        if lead < 0 or current[2] - leader[2] - pending[2] >= lead or node == stop - 1:
            tail = _EMPTY
            if min_length > 1:
                tail = tails[0, node + 1], tails[1, node + 1], tails[2, node + 1]
            leader, start, lead = _catch_up(arcs, n_arcs, pending, tail)
            current, pending = leader, _EMPTY
        end = unsigned(node + min_length)
        costs[end], starts[end] = current[2], start
    return n_arcs


@inlined_step
def _join(left: _Run, right: _Run) -> _Run:
    """Return two runs of nodes as one."""
    weight, distance = left[0] + right[0], right[1] - left[1]
    shift = right[0] / weight * distance
    mean = left[1] + shift if left[0] > 0 else right[1]
    return weight, mean, left[2] + right[2] + left[0] * shift * distance


@kernel_step
def _catch_up(arcs: Floats, n_arcs: int, pending: _Run, tail: _Run) -> tuple[_Run, int, float]:
    """Add ``pending`` to each arc. Return the cheapest with ``tail``, its start and its lead."""
    leader, start, second = (0.0, 0.0, math.inf), -1.0, math.inf
    for i in range(n_arcs):
        run = _join((arcs[i, WEIGHT], arcs[i, MEAN], arcs[i, COST]), pending)
        arcs[i, WEIGHT], arcs[i, MEAN], arcs[i, COST] = run
        if tail[0] > 0:
            run = _join(run, tail)
        if arcs[i, START] != start:  # One parabola can make several arcs.
            second = min(second, max(run[2], leader[2]))
            if run[2] < leader[2]:
                leader, start = run, arcs[i, START]
    return leader, int(start), second - leader[2]


@kernel_step
def _may_start(values: Floats, weights: Floats, node: int, last: _Run, penalty: float) -> bool:
    """Tell whether a piece may start at ``node``, after the ``last`` one. Few may.

    A rise earns its penalty only if it exceeds ``sqrt(penalty / weight)``. At its best place, its
    midpoint lies above the node before, and below the mean of every run of nodes from ``node``
    on. A piece that ends before a run breaks this rule must earn the penalty by then. A fall is
    the mirror image.
    """
    weight, level, _ = last
    sign = math.copysign(1.0, values[node] - level)
    midpoint = max(sign * (values[node - 1] - level), math.sqrt(penalty / weight) / 2)
    excess, total = 0.0, 0.0
    for i in range(unsigned(node), unsigned(min(node + _LOOK_AHEAD, len(values)))):
        excess += sign * weights[i] * (values[i] - level)
        total += weights[i]
        if excess <= midpoint * total:
            return False
        if excess * excess >= penalty * total:
            return True
    return True


@kernel_step
def _cap(arcs: Floats, spare: Floats, n_arcs: int, fresh: tuple[float, ...]) -> int:
    """Cap the envelope by the flat parabola of a ``fresh`` start; return the number of arcs."""
    count, left, uncovered, entry = 0, -math.inf, n_arcs == 0, fresh[-1]
    for i in range(n_arcs):
        right, weight, mean, cost = arcs[i, RIGHT], arcs[i, WEIGHT], arcs[i, MEAN], arcs[i, COST]
        reach = math.sqrt(max(entry - cost, 0.0) / weight)
        low, high = max(left, mean - reach), min(right, mean + reach)
        # Around a huge mean, rounding leaves an arc no width; it must live on.
        if cost < entry and low <= high:
            if uncovered or low > left:
                count = _put(spare, count, low, fresh)
            count = _put(spare, count, high, (arcs[i, START], weight, mean, cost))
            uncovered = high < right
        else:
            uncovered = True
        left = right
    if uncovered:
        count = _put(spare, count, math.inf, fresh)
    for i in range(count):
        _put(arcs, i, spare[i, RIGHT], (spare[i, 1], spare[i, 2], spare[i, 3], spare[i, 4]))
    return count


@kernel_step
def _put(arcs: Floats, count: int, right: float, parabola: tuple[float, ...]) -> int:
    i = unsigned(count)
    arcs[i, RIGHT] = right
    arcs[i, START], arcs[i, WEIGHT], arcs[i, MEAN], arcs[i, COST] = parabola
    return count + 1
