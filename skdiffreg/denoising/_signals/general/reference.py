"""The reference for any loss, shape and bounds: the problem as it is stated, handed to cvxpy."""

import math

import numpy as np

from skdiffreg._core.solving.reference import solve_reference
from skdiffreg.denoising._signals.general.problem import (
    GeneralProblem,
    GeneralSolution,
    infeasibility_price,
)
from skdiffreg.operators._differences import difference_matrix


def general_reference(
    problem: GeneralProblem, beta: float, tol: float | None, max_iter: int | None
) -> GeneralSolution:
    """Solve with cvxpy. The duality gap of its multipliers says whether it succeeded."""
    import cvxpy as cp

    n, limits = len(problem.nodes), problem.limits
    D = difference_matrix(n, problem.order, positions=problem.nodes)
    beta = min(beta, _idle_beta(problem)) if D.shape[0] else 0.0
    u = cp.Variable(n)
    cost, ties = problem.loss.cvxpy(problem.data, u[problem.node], problem.weights), []
    if problem.edge_weights is not None:
        cost += problem.edge_weights @ cp.square(cp.diff(u - problem.at_nodes(problem.data))) / 2
    # Each limit reads `matrix @ u >= edge`.
    identity = difference_matrix(n, 0)
    sides = [(identity, limits.low), (-identity, -limits.high)]
    if 0 < limits.level < n:
        sides.append((limits.sign * difference_matrix(n, limits.level, positions=problem.nodes), 0))
    sides = [(matrix, edge) for matrix, edge in sides if edge > -math.inf]
    rules = [matrix @ u >= edge for matrix, edge in sides]
    if beta:
        differences = cp.Variable(D.shape[0])
        cost, ties = cost + beta * cp.norm1(differences), [D @ u == differences]
    n_iter, _ = solve_reference(cp.Problem(cp.Minimize(cost), rules + ties), tol, max_iter)

    values = np.asarray(u.value)
    jumps, force, gap = D @ values, np.zeros(n), 0.0
    if beta:
        dual = np.clip(ties[0].dual_value, -beta, beta)
        force, gap = D.T @ dual, float(np.sum(beta * np.abs(jumps) - dual * jumps))
    for (matrix, edge), rule in zip(sides, rules, strict=True):
        multiplier = np.maximum(rule.dual_value, 0)
        force -= matrix.T @ multiplier
        gap += float(multiplier @ np.abs(matrix @ values - edge))
    if problem.edge_weights is not None:
        flux = problem.edge_weights * np.diff(values - problem.at_nodes(problem.data))
        force -= np.diff(flux, prepend=0, append=0)
    pull = _balance(problem, values, force)
    unbalanced = infeasibility_price(np.abs(problem.at_nodes(pull) + force).sum(), values)
    gap += problem.loss_gap(values, pull) + unbalanced
    return GeneralSolution(values, jumps, pull, gap, n_iter)


def _balance(problem: GeneralProblem, values: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Return pulls that cancel ``force``: the loss's slopes, and the rest where it costs least."""
    data, weights, fit = problem.data, problem.weights, values[problem.node]
    pull = problem.loss.derivative(data, fit, weights)
    ease = problem.loss.curvature(data, fit, weights) + 1e-12 * weights
    if not problem.loss.is_smooth:
        ease = weights / (np.abs(data - fit) + 1e-7) ** 2
        pull = np.where(np.abs(data - fit) < 1e-7, 0, pull)
    missing = -force - problem.at_nodes(pull)
    return pull + missing[problem.node] * ease / problem.at_nodes(ease)[problem.node]


def _idle_beta(problem: GeneralProblem) -> float:
    """Return a beta that leaves no knot; a larger one only magnifies the rounding of D u."""
    data, limits = problem.data, problem.limits
    reach = 1 + np.abs(data).max() + max(limits.low, -limits.high, 0)
    mass = problem.weights.sum() + (
        0 if problem.edge_weights is None else problem.edge_weights.sum()
    )
    return float(4 * mass * reach * np.ptp(problem.nodes) ** (problem.order - 1))
