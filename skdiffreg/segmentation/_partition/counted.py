"""The least cost with a given number of changes, by way of the penalised problem.

A penalised optimum is also the best for its own count. Some counts are the optimum of no
penalty, but the nearest penalty bounds their cost from below, for each place that a knot may
take. That rules out all but a few places, among which the plain recursion chooses.
"""

import math

import numpy as np

from skdiffreg._core.typing import Indices
from skdiffreg.segmentation._partition.moments import join
from skdiffreg.segmentation._partition.penalised import FULL, QUICK, Effort, sweep
from skdiffreg.segmentation._partition.problem import ChangeProblem, ChangeSolution
from skdiffreg.segmentation._partition.tables import best_among

_ROUNDING = 1e-12
_FEW_PLACES, _MANY_PLACES, _MAX_STEPS = 32, 2048, 2**28


def solve_counted(problem: ChangeProblem, n_changes: int) -> ChangeSolution:
    """Find the optimum or, if its proof takes too long, something close to it."""
    n, length = len(problem), problem.min_length
    fewer, more = np.array([0, n]), np.append(np.arange(n // length) * length, n)
    if n_changes == 0:
        return ChangeSolution(fewer, exact=True)
    if n_changes == 1:  # Sliding one knot tries every place.
        start = ChangeSolution(np.array([0, length, n]), exact=False)
        return ChangeSolution(problem.polish(start).edges, exact=True)
    for effort in (QUICK, FULL):
        penalty, fewer, more, found = _bracket(problem, n_changes, fewer, more, effort)
        if found.exact:
            break
    if found.n_changes != n_changes:
        found = _fill_in(problem, n_changes, penalty, more)
    return problem.polish(found)


def _bracket(
    problem: ChangeProblem, n_changes: int, fewer: Indices, more: Indices, effort: Effort
) -> tuple[float, Indices, Indices, ChangeSolution]:
    """Close in on the count, trying the penalty at which ``fewer`` and ``more`` edges tie."""
    high, low = problem.total_cost(fewer), problem.total_cost(more)
    while True:
        penalty = (high - low) / (len(more) - len(fewer))
        found = sweep(problem, penalty, effort).solution()
        cost = problem.total_cost(found.edges)
        gain = high - cost - penalty * (len(found.edges) - len(fewer))
        inside = len(fewer) <= len(found.edges) <= len(more)
        if gain <= _ROUNDING * max(abs(high), abs(low)) or not inside:
            return penalty, fewer, more, found
        if found.n_changes < n_changes:
            fewer, high = found.edges, cost
        else:
            more, low = found.edges, cost
        if found.n_changes == n_changes or (effort is FULL and not found.exact):
            return penalty, fewer, more, found


def _fill_in(
    problem: ChangeProblem, n_changes: int, penalty: float, more: Indices
) -> ChangeSolution:
    """Solve for a count that ``penalty`` skips, among the places that it cannot rule out."""
    forward, backward = sweep(problem, penalty, FULL), sweep(problem.mirrored(), penalty, FULL)
    # No solution with a knot at a place has a cost below that place's bound.
    bounds = forward.costs + backward.costs[::-1] + penalty * (1 - n_changes)
    edges = _strongest(problem, more, n_changes)
    most = min(_MANY_PLACES, math.isqrt(_MAX_STEPS // (n_changes + 32 * len(problem.nodes.values))))
    for spare in (min(_FEW_PLACES, most), most):
        possible = _possible_places(problem, bounds, penalty, edges)
        others = np.setdiff1d(possible, edges, assume_unique=True)
        tried = others[np.argsort(bounds[others], kind="stable")[:spare]]
        places = np.union1d(edges, tried)
        edges = best_among(problem, places, n_changes)
        if np.isin(_possible_places(problem, bounds, penalty, edges), places).all():
            return ChangeSolution(edges, forward.exact and backward.exact)
    return ChangeSolution(edges, exact=False)


def _possible_places(
    problem: ChangeProblem, bounds: np.ndarray, penalty: float, edges: Indices
) -> Indices:
    """Return the places at which a solution better than ``edges`` could have a knot."""
    cost = problem.total_cost(edges)
    rounding = _ROUNDING * (abs(cost) + abs(penalty) * len(edges))
    if (cost == 0 and problem.cost.is_squared) or bounds.min() >= cost - rounding:
        return edges
    return np.flatnonzero(bounds <= cost + rounding)


def _strongest(problem: ChangeProblem, edges: Indices, n_changes: int) -> Indices:
    """Keep the ``n_changes`` knots whose removal, each alone, would cost most."""
    pieces = problem.moments(edges)
    left, right = pieces[..., :-1], pieces[..., 1:]
    joined, apart = (
        problem.piece_costs(each) for each in (join(left, right, problem.cost.order), pieces)
    )
    losses = joined - apart[:-1] - apart[1:]
    return np.delete(edges, 1 + np.argsort(losses)[: len(losses) - n_changes])
