"""Eq. (4) and (35) written out with dense matrices, sharing nothing with the package."""

import warnings

import numpy as np


def matrices(n, order, alpha=0.0, weights=None, positions=None):
    x = np.arange(n, dtype=float) if positions is None else np.asarray(positions, float)
    w = np.ones(n) if weights is None else np.asarray(weights, float)
    D1 = D = np.diff(np.eye(n), axis=0)
    for m in range(1, order):
        D = np.diff((m / (x[m:] - x[:-m]))[:, None] * D, axis=0)
    edges = alpha * np.minimum(w[1:], w[:-1]) / np.diff(x)
    return np.diag(w) + D1.T @ (edges[:, None] * D1), D


def objective(f, u, beta, **model):
    A, D = matrices(len(f), **model)
    residual = np.nan_to_num(f - u)
    return residual @ A @ residual / 2 + beta * np.abs(D @ u).sum()


def _solve(cost):
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(cost))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return cost.value


def optimum(f, beta, **model):
    """The objective at cvxpy's solution, which is at least the true optimum."""
    import cvxpy as cp

    A, D = matrices(len(f), **model)
    u = cp.Variable(len(f))
    return _solve(cp.quad_form(np.nan_to_num(f) - u, A, True) / 2 + beta * cp.norm1(D @ u))


def inf_optimum(f, beta1, beta2, weights=None, positions=None):
    import cvxpy as cp

    W, D2 = matrices(len(f), 2, 0, weights, positions)
    u1, u2 = cp.Variable(len(f)), cp.Variable(len(f))
    misfit = cp.quad_form(np.nan_to_num(f) - u1 - u2, W, True) / 2
    return _solve(misfit + beta1 * cp.norm1(cp.diff(u1)) + beta2 * cp.norm1(D2 @ u2))


def assert_optimal(f, u, beta, **model):
    """Check (9): A(f - u) = D'V with |V| <= beta, and V = beta sign(Du) wherever Du is not 0."""
    A, D = matrices(len(f), **model)
    force, size = A @ np.nan_to_num(f - u), np.nanmax(np.abs(f)) + np.abs(u).max()
    inverse = np.linalg.pinv(D.T, rcond=1e-15)
    dual, jumps = inverse @ force, D @ u
    rounding = 1e-11 * size * np.abs(A).sum(axis=1).max() * np.abs(inverse).sum(axis=1).max()
    np.testing.assert_allclose(D.T @ dual, force, atol=1e-8 * size * np.abs(A).max() + rounding)
    assert np.abs(dual).max() <= beta * (1 + 1e-6) + rounding
    knots = np.abs(jumps) > 1e-7 * size * np.abs(D).max(axis=1)
    np.testing.assert_allclose(dual[knots], beta * np.sign(jumps[knots]), rtol=1e-6, atol=rounding)
