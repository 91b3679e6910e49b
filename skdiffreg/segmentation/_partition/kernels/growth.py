"""Least-squares levels and lines that grow by one node at a time: recursive least squares.

Each piece keeps its own centred moments and its sum of squared residuals. Nothing is ever
subtracted from a long sum, so a far value spoils only the pieces that hold it.
"""

import math
from typing import NamedTuple

from skdiffreg._core.running.jit import inlined_step, kernel, kernel_step, unsigned
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.kernels.costs import SegmentCost, of_piece

Moments = tuple[float, float, float, float, float]
WEIGHT, MEAN, CENTRE, SPREAD, SLOPE, SQUARES = range(6)  # SPREAD is sum(w (x - CENTRE)^2).

_TINY = 1e-200  # It makes 0 / 0 come out right for empty pieces and tied positions.
_COVERAGE = 0.95
_NEGLIGIBLE = 30.0  # Minus twice the logarithm of a probability that changes no interval.


class Nodes(NamedTuple):
    """A series at increasing ``x``. The next three have the shape (channels, nodes)."""

    x: Floats
    values: Floats
    weights: Floats
    scatter: Floats  # The squares among a node's tied samples; empty if no cost needs them.
    shares: Floats  # What each channel's cost is multiplied by.


@inlined_step
def grow(fit: Moments, x: float, value: float, weight: float, order: int) -> tuple[Moments, float]:
    """Return the moments with one more node, and the rise of the sum of squares."""
    total, mean, centre, spread, slope = fit
    part, distance = weight / (total + weight + _TINY), value - mean
    harmonic = total * part  # The weight of the distance between the piece and the node.
    if order == 1:
        grown = total + weight, mean + part * distance, 0.0, 0.0, 0.0
        return grown, harmonic * distance * distance
    lever = x - centre
    error, wider = distance - slope * lever, spread + harmonic * lever * lever
    gain = harmonic * error / (wider + _TINY)
    grown = (
        total + weight,
        mean + part * distance,
        centre + part * lever,
        wider,
        slope + gain * lever,
    )
    return grown, gain * error * (spread + _TINY)


@kernel
def fit_pieces(nodes: Nodes, order: int, edges: Indices, moments: Floats) -> None:
    """Write ``moments[:, channel, piece]`` for the pieces between ``edges``."""
    x, values, weights, scatter, _ = nodes
    for channel in range(len(values)):
        for piece in range(len(edges) - 1):
            fit, squares = (0.0, 0.0, 0.0, 0.0, 0.0), 0.0
            for i in range(unsigned(edges[piece]), unsigned(edges[piece + 1])):
                fit, rise = grow(fit, x[i], values[channel, i], weights[channel, i], order)
                squares += rise + scatter[channel, i] if scatter.size else rise
            for field in range(SQUARES):
                moments[field, channel, piece] = fit[field]
            moments[SQUARES, channel, piece] = squares


@kernel
def slide_knots(
    nodes: Nodes,
    cost: SegmentCost,
    min_length: int,
    edges: Indices,
    profile: Floats,
    intervals: Indices,
) -> None:
    """Try each inner edge at every place between its neighbours, with ``profile`` as scratch.

    Write the ``intervals`` that hold 95% of ``exp(-cost / 2)``, which is the place's posterior.
    If there is no room for intervals, move the edge to its place of least cost instead.
    """
    x, values, weights, scatter, shares = nodes
    for knot in range(1, len(edges) - 1):
        before, after = edges[knot - 1], edges[knot + 1]
        for place in range(before, after + 1):
            profile[place] = 0.0
        for c in range(len(values)):
            left = right = (0.0, 0.0, 0.0, 0.0, 0.0)
            share, left_squares, right_squares = shares[c], 0.0, 0.0
            for step in range(after - before):  # One piece grows from each end.
                i, j = unsigned(before + step), unsigned(after - 1 - step)
                left, rise = grow(left, x[i], values[c, i], weights[c, i], cost.order)
                left_squares += rise + scatter[c, i] if scatter.size else rise
                right, rise = grow(right, x[j], values[c, j], weights[c, j], cost.order)
                right_squares += rise + scatter[c, j] if scatter.size else rise
                profile[i + unsigned(1)] += share * of_piece(cost, left[0], left[1], left_squares)
                profile[j] += share * of_piece(cost, right[0], right[1], right_squares)
        low, high, best = before + min_length, after - min_length, edges[knot]
        least = profile[best]
        for place in range(low, high + 1):
            if profile[place] < least:
                best, least = place, profile[place]
        if len(intervals):
            intervals[knot - 1, 0], intervals[knot - 1, 1] = _shortest_interval(
                profile, least, low, high, edges[knot]
            )
        else:
            edges[knot] = best


@kernel_step
def _shortest_interval(
    profile: Floats, least: float, low: int, high: int, knot: int
) -> tuple[int, int]:
    """Return the shortest run of places around ``knot`` that holds 95%; ``profile`` is spent."""
    while low < knot and profile[low] - least > _NEGLIGIBLE:
        low += 1
    while high > knot and profile[high] - least > _NEGLIGIBLE:
        high -= 1
    mass = profile[low - 1] = 0.0
    for place in range(low, high + 1):
        mass += math.exp((least - profile[place]) / 2)
        profile[place] = mass
    best, last = (low, high), knot
    for first in range(low, knot + 1):
        while last <= high and profile[last] - profile[first - 1] < _COVERAGE * mass:
            last += 1
        if last <= high and last - first < best[1] - best[0]:
            best = first, last
    return best
