"""The reference for any loss, shape and bounds: the problem as it is stated, handed to cvxpy."""

import math

import numpy as np

from skdiffreg._core.solving.reference import solve_reference
from skdiffreg.denoising._signals.general.problem import (
    GeneralProblem,
    GeneralSolution,
    infeasibility_cost,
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
    waves = np.zeros((0, n)) if problem.waves is None else problem.waves.columns()
    season = cp.Variable(len(waves)) @ waves if len(waves) else cp.Constant(np.zeros(n))
    fit = u + season if len(waves) else u
    cost, ties = problem.loss.cvxpy(problem.data, fit[problem.node], problem.weights), []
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

    values, fitted = np.asarray(u.value), np.asarray(fit.value)
    jumps, stationarity, gap = D @ values, np.zeros(n), 0.0
    if beta:
        dual = np.clip(ties[0].dual_value, -beta, beta)
        stationarity, gap = D.T @ dual, float(np.sum(beta * np.abs(jumps) - dual * jumps))
    for (matrix, edge), rule in zip(sides, rules, strict=True):
        multiplier = np.maximum(rule.dual_value, 0)
        stationarity -= matrix.T @ multiplier
        gap += float(multiplier @ np.abs(matrix @ values - edge))
    if problem.edge_weights is not None:
        flux = problem.edge_weights * np.diff(values - problem.at_nodes(problem.data))
        stationarity -= np.diff(flux, prepend=0, append=0)
    dual = _balance(problem, fitted, stationarity)
    unbalanced = (
        np.abs(problem.at_nodes(dual) + stationarity).sum() + np.abs(waves @ stationarity).sum()
    )
    gap += problem.loss_gap(fitted, dual) + infeasibility_cost(unbalanced, values)
    return GeneralSolution(
        values, jumps, dual, gap, n_iter, fitted - values if len(waves) else None
    )


def _balance(problem: GeneralProblem, values: np.ndarray, stationarity: np.ndarray) -> np.ndarray:
    """Return duals that restore stationarity: the loss's slopes, changed where that costs least."""
    data, weights, fit = problem.data, problem.weights, values[problem.node]
    dual = problem.loss.derivative(data, fit, weights)
    leeway = problem.loss.curvature(data, fit, weights) + 1e-12 * weights
    if not problem.loss.is_smooth:
        leeway = weights / (np.abs(data - fit) + 1e-7) ** 2
        dual = np.where(np.abs(data - fit) < 1e-7, 0, dual)
    missing = -stationarity - problem.at_nodes(dual)
    return dual + missing[problem.node] * leeway / problem.at_nodes(leeway)[problem.node]


def _idle_beta(problem: GeneralProblem) -> float:
    """Return a beta that leaves no knot; a larger one only magnifies the rounding of D u."""
    data, limits = problem.data, problem.limits
    reach = 1 + np.abs(data).max() + max(limits.low, -limits.high, 0)
    mass = problem.weights.sum() + (
        0 if problem.edge_weights is None else problem.edge_weights.sum()
    )
    return float(4 * mass * reach * np.ptp(problem.nodes) ** (problem.order - 1))
