"""Optimal partitioning with pruning: PELT, of Killick, Fearnhead and Eckley (2012).

    costs[t] = min over s < t of costs[s] + penalty + cost of the piece from s to t.

Each start ``s`` that may still be the best is a candidate, with the moments of its piece. A node
pools the samples at one position, and ``scatter`` is their sum of squares about its value.
``shares`` weigh the channels. A piece is a constant at order 1, and a line at order 2.
"""

import math
from typing import NamedTuple

from skdiffreg._core.running.jit import inlined_step, kernel, kernel_step
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.kernels.costs import SegmentCost, of_piece
from skdiffreg.segmentation._partition.kernels.growth import MEAN, SQUARES, WEIGHT, Nodes, grow

COST, N_FIELDS = SQUARES + 1, SQUARES + 2

_NEVER = 2**62
_THINNING = 4  # A thinned search keeps the cheapest start from each s up to s + (t - s) / 4.
_PRUNE_EVERY = 16
_REBASE = 1024  # A cost that all share would round the penalty away, beyond so many times it.


class Recursion(NamedTuple):
    """The problem's terms, and for each ``t`` the least cost and the start of the last piece."""

    penalty: float
    min_length: int
    costs: Floats
    starts: Indices


class Candidates(NamedTuple):
    """The starts that are alive, along the last axis of each array."""

    moments: Floats  # Of shape (channels, N_FIELDS, candidates).
    totals: Floats  # The cost of the series so far with this start, less `Frontier.base`.
    starts: Indices
    expiries: Indices  # The node from which on the start is known to lose.


class Frontier(NamedTuple):
    """Where the recursion stands."""

    node: int
    n_candidates: int
    base: float  # A cost that all candidates share.
    entry: float  # The total of a candidate that starts at the next node.


@kernel
def advance_candidates(
    nodes: Nodes,
    cost: SegmentCost,
    recursion: Recursion,
    candidates: Candidates,
    frontier: Frontier,
    stop: int,
    thin: bool,
) -> tuple[int, int, float, float]:
    """Take in the nodes up to ``stop``, and return the fields of the new frontier."""
    x, values, weights, scatter, shares = nodes
    penalty, min_length, costs, best_starts = recursion
    moments, totals, starts, expiries = candidates
    first, count, base, entry = frontier
    for node in range(first, stop):
        if entry < math.inf and node + min_length <= len(x):
            totals[count], starts[count], expiries[count] = entry, node, _NEVER
            for channel in range(len(values)):
                for field in range(N_FIELDS):
                    moments[channel, field, count] = 0.0
            count += 1
        for channel in range(len(values)):
            value, weight, share = values[channel, node], weights[channel, node], shares[channel]
            if cost.is_squared:
                sample = x[node], value, share * weight
                _add_to_squares(moments[channel], totals, count, sample, cost.order)
            else:
                sample = value, weight, scatter[channel, node] if scatter.size else 0.0
                _add_to_costs(moments[channel], totals, count, sample, cost, share)
        end, admissible = node + 1, count  # So many candidates make a piece long enough.
        while admissible and starts[admissible - 1] + min_length > end:
            admissible -= 1
        best, least = 0, math.inf
        for i in range(admissible):
            if totals[i] < least:
                best, least = i, totals[i]
        costs[end], best_starts[end], entry = base + least, starts[best], least + penalty
        lowest = least
        for i in range(admissible, count):
            lowest = min(lowest, totals[i])
        if lowest > _REBASE * abs(penalty):
            base, entry = base + lowest, least - lowest + penalty
            for i in range(count):
                totals[i] -= lowest
        if end % _PRUNE_EVERY == 0:
            count = _prune(candidates, Frontier(end, count, base, entry), best, min_length, thin)
    return stop, count, base, entry


@inlined_step
def _add_to_squares(
    moments: Floats, totals: Floats, count: int, sample: tuple[float, float, float], order: int
) -> None:
    """Add a node to every candidate's piece, where the cost is the sum of squares."""
    x, value, weight = sample
    sum_w, mean, x_mean, sxx, slope = moments[0], moments[1], moments[2], moments[3], moments[4]
    if order == 2:
        for i in range(count):
            fit, increase = grow(
                (sum_w[i], mean[i], x_mean[i], sxx[i], slope[i]), x, value, weight, 2
            )
            sum_w[i], mean[i], x_mean[i], sxx[i], slope[i] = fit
            totals[i] += increase
    else:
        for i in range(count):
            fit, increase = grow((sum_w[i], mean[i], 0.0, 0.0, 0.0), x, value, weight, 1)
            sum_w[i], mean[i] = fit[WEIGHT], fit[MEAN]
            totals[i] += increase


@inlined_step
def _add_to_costs(
    moments: Floats,
    totals: Floats,
    count: int,
    sample: tuple[float, float, float],
    cost: SegmentCost,
    share: float,
) -> None:
    """Add a node to every candidate's constant fit, and evaluate its cost anew."""
    value, weight, scatter = sample
    sum_w, mean, squares, costs = moments[WEIGHT], moments[MEAN], moments[SQUARES], moments[COST]
    for i in range(count):
        fit, increase = grow((sum_w[i], mean[i], 0.0, 0.0, 0.0), 0.0, value, weight, 1)
        sum_w[i], mean[i], squares[i] = fit[WEIGHT], fit[MEAN], squares[i] + increase + scatter
    for i in range(count):
        before, costs[i] = costs[i], of_piece(cost, sum_w[i], mean[i], squares[i])
        totals[i] += share * (costs[i] - before)


@kernel_step
def _prune(
    candidates: Candidates, frontier: Frontier, best: int, min_length: int, thin: bool
) -> int:
    """Drop the candidates that cannot win, and return how many are left.

    Cutting a piece never raises its cost. So a candidate that costs more than a new one has lost,
    once that reaches ``min_length``. To ``thin`` is to keep only the cheapest of about the same
    age.
    """
    moments, totals, starts, expiries = candidates
    end, kept, group_end, best_start = frontier.node, 0, -1, starts[best]
    for i in range(frontier.n_candidates):
        start = starts[i]
        if totals[i] >= frontier.entry:
            expiries[i] = min(expiries[i], end + min_length)
        if start != best_start and expiries[i] <= end + 1:
            continue
        if thin and start < group_end and start != best_start and starts[kept - 1] != best_start:
            if totals[i] >= totals[kept - 1]:
                continue
            kept -= 1
        else:
            group_end = start + (end - start) // _THINNING
        if kept < i:
            totals[kept], starts[kept], expiries[kept] = totals[i], start, expiries[i]
            for channel in range(len(moments)):
                for field in range(N_FIELDS):
                    moments[channel, field, kept] = moments[channel, field, i]
        kept += 1
    return kept
