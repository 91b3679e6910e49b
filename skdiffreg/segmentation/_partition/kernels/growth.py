"""Least-squares levels and lines that grow by one node at a time.

Each piece keeps its own centred moments, and its misfit is a sum of squares. Nothing is ever
subtracted from a long sum, so a far value spoils only the pieces that hold it.
Values and weights have shape ``(channels, nodes)``, and ``shares`` weigh the channels.
"""

import math

from skdiffreg._core.running.jit import inlined_step, kernel, kernel_step, unsigned
from skdiffreg._core.typing import Floats, Indices

_Fit = tuple[float, float, float, float, float]
WEIGHT, MEAN, CENTRE, SPREAD, SLOPE, MISFIT = range(6)  # SPREAD is sum(w (x - CENTRE)^2).
START, EXPIRY = range(2)

_TINY = 1e-200  # It makes 0 / 0 come out right for empty pieces and tied positions.
_NEVER = 2**62
_THINNING = 4  # A thinned search keeps one start in each quarter of an age.
_COVERAGE = 0.95
_NEGLIGIBLE = 30.0  # Minus twice the logarithm of a probability that changes no interval.


@inlined_step
def _grow(fit: _Fit, x: float, value: float, weight: float, lines: bool) -> tuple[_Fit, float]:
    """Return ``fit`` with one more node, and the rise of its misfit: recursive least squares."""
    total, mean, centre, spread, slope = fit
    part, distance = weight / (total + weight + _TINY), value - mean
    pull = total * part
    if not lines:
        return (total + weight, mean + part * distance, 0.0, 0.0, 0.0), pull * distance * distance
    lever = x - centre
    error, wider = distance - slope * lever, spread + pull * lever * lever
    gain = pull * error / (wider + _TINY)
    grown = total + weight, mean + part * distance, centre + part * lever, wider
    return (*grown, slope + gain * lever), gain * error * (spread + _TINY)


@kernel
def fit_pieces(
    x: Floats, values: Floats, weights: Floats, lines: bool, edges: Indices, moments: Floats
) -> None:
    """Write ``moments[:, channel, piece]`` for the pieces between ``edges``."""
    for channel in range(len(values)):
        for piece in range(len(edges) - 1):
            fit, misfit = (0.0, 0.0, 0.0, 0.0, 0.0), 0.0
            for i in range(unsigned(edges[piece]), unsigned(edges[piece + 1])):
                fit, rise = _grow(fit, x[i], values[channel, i], weights[channel, i], lines)
                misfit += rise
            for field in range(MISFIT):
                moments[field, channel, piece] = fit[field]
            moments[MISFIT, channel, piece] = misfit


@kernel
def advance_candidates(
    x: Floats,
    values: Floats,
    weights: Floats,
    shares: Floats,
    lines: bool,
    penalty: float,
    min_length: int,
    thin: bool,
    fits: Floats,
    totals: Floats,
    lives: Indices,
    count: int,
    first: int,
    stop: int,
    costs: Floats,
    starts: Indices,
    base: float,
    entry: float,
) -> tuple[int, float, float]:
    """Take in the nodes from ``first`` to ``stop``; return the new ``count, base, entry``.

    ``costs[t]`` becomes the least cost of the first ``t`` nodes, and ``starts[t]`` the start of
    their last piece. Each of ``count`` candidates for that start has ``fits[channel, :, i]``,
    ``lives[:, i]`` and a cost ``base + totals[i]``; a new one costs ``base + entry``.
    """
    for node in range(first, stop):
        if entry < math.inf and node + min_length <= len(x):
            totals[count], lives[START, count], lives[EXPIRY, count] = entry, node, _NEVER
            for channel in range(len(values)):
                for field in range(MISFIT):
                    fits[channel, field, count] = 0.0
            count += 1
        for channel in range(len(values)):
            weight = shares[channel] * weights[channel, node]
            _grow_all(fits[channel], totals, count, x[node], values[channel, node], weight, lines)
        end, ripe = node + 1, count
        while ripe and lives[START, ripe - 1] + min_length > end:
            ripe -= 1
        best, least = 0, math.inf
        for i in range(ripe):
            if totals[i] < least:
                best, least = i, totals[i]
        costs[end], starts[end], entry = base + least, lives[START, best], least + penalty
        lowest = least
        for i in range(ripe, count):
            lowest = min(lowest, totals[i])
        if lowest > 1024 * abs(penalty):  # A cost that all share would round the penalty away.
            base, entry = base + lowest, least - lowest + penalty
            for i in range(count):
                totals[i] -= lowest
        if end % 16 == 0:
            count = _prune(fits, totals, lives, count, best, entry, end, min_length, thin)
    return count, base, entry


@inlined_step
def _grow_all(
    fits: Floats, totals: Floats, count: int, x: float, value: float, weight: float, lines: bool
) -> None:
    total, mean, centre, spread, slope = fits[0], fits[1], fits[2], fits[3], fits[4]
    if lines:
        for i in range(count):
            fit = total[i], mean[i], centre[i], spread[i], slope[i]
            fit, rise = _grow(fit, x, value, weight, True)
            total[i], mean[i], centre[i], spread[i], slope[i] = fit
            totals[i] += rise
    else:
        for i in range(count):
            fit, rise = _grow((total[i], mean[i], 0.0, 0.0, 0.0), x, value, weight, False)
            total[i], mean[i] = fit[WEIGHT], fit[MEAN]
            totals[i] += rise


@kernel_step
def _prune(
    fits: Floats,
    totals: Floats,
    lives: Indices,
    count: int,
    best: int,
    entry: float,
    end: int,
    min_length: int,
    thin: bool,
) -> int:
    """Drop the candidates that cannot win, and return how many are left.

    Cutting a piece never raises its misfit. So a candidate that costs more than a new one has
    lost, once that is long enough (Killick, Fearnhead and Eckley, 2012). To ``thin`` is to keep
    only the cheapest among those of about the same age.
    """
    kept, group_end, leader = 0, -1, lives[START, best]
    for i in range(count):
        start = lives[START, i]
        if totals[i] >= entry:
            lives[EXPIRY, i] = min(lives[EXPIRY, i], end + min_length)
        if start != leader and lives[EXPIRY, i] <= end + 1:
            continue
        if thin and start < group_end and start != leader and lives[START, kept - 1] != leader:
            if totals[i] >= totals[kept - 1]:
                continue
            kept -= 1
        else:
            group_end = start + (end - start) // _THINNING
        if kept < i:
            totals[kept] = totals[i]
            lives[START, kept], lives[EXPIRY, kept] = start, lives[EXPIRY, i]
            for channel in range(len(fits)):
                for field in range(MISFIT):
                    fits[channel, field, kept] = fits[channel, field, i]
        kept += 1
    return kept


@kernel
def slide_knots(
    x: Floats,
    values: Floats,
    weights: Floats,
    shares: Floats,
    lines: bool,
    min_length: int,
    edges: Indices,
    move: bool,
    profile: Floats,
    intervals: Indices,
) -> None:
    """Try each inner edge at every place between its neighbours.

    Either ``move`` it to the place of least misfit, or write the ``intervals`` that hold 95% of
    ``exp(-misfit / 2)``: the place's posterior, if ``shares`` are inverse variances.
    """
    for knot in range(1, len(edges) - 1):
        before, after = edges[knot - 1], edges[knot + 1]
        for place in range(before, after + 1):
            profile[place] = 0.0
        for channel in range(len(values)):
            left = right = (0.0, 0.0, 0.0, 0.0, 0.0)
            share, left_misfit, right_misfit = shares[channel], 0.0, 0.0
            for step in range(after - before):  # One piece grows from each end.
                i, j = unsigned(before + step), unsigned(after - 1 - step)
                left, rise = _grow(left, x[i], values[channel, i], weights[channel, i], lines)
                left_misfit += rise
                right, rise = _grow(right, x[j], values[channel, j], weights[channel, j], lines)
                right_misfit += rise
                profile[i + unsigned(1)] += share * left_misfit
                profile[j] += share * right_misfit
        low, high, best = before + min_length, after - min_length, edges[knot]
        least = profile[best]
        for place in range(low, high + 1):
            if profile[place] < least:
                best, least = place, profile[place]
        if move:
            edges[knot] = best
        else:
            intervals[knot - 1, 0], intervals[knot - 1, 1] = _shortest_interval(
                profile, least, low, high, edges[knot]
            )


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
