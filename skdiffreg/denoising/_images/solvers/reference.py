"""Eq. (28) and (35) as cvxpy models."""

from typing import Any

import numpy as np

from skdiffreg._core.running.reference import solve_reference
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.problem import ImageProblem, inside
from skdiffreg.denoising._images.state import Betas, State
from skdiffreg.operators._images import gradient_matrix, hessian_matrix

MAX_REFERENCE_VALUES = 512 * 512

_OPERATORS = {1: gradient_matrix, 2: hessian_matrix}


def solve_with_cvxpy(
    problem: ImageProblem, alpha: float, betas: Betas, tol: float | None, max_iter: int | None
) -> tuple[State, int]:
    """Return the solution with its multipliers, and the number of steps."""
    import cvxpy as cp

    n, n_channels, m = shape = inside(problem.data).shape
    f, w = _by_pixel(inside(problem.data), shape), _by_pixel(inside(problem.weights), shape)
    parts = {order: cp.Variable(f.shape) for order in betas}
    misfit: Any = sum(parts.values()) - f
    gradient = gradient_matrix((n, m))
    edge_weights = (abs(gradient) @ w - abs(gradient @ w)) / 2  # The smaller of the two ends'.
    objective = cp.sum_squares(cp.multiply(np.sqrt(w), misfit)) / 2
    if alpha:
        objective += alpha / 2 * cp.sum_squares(cp.multiply(edge_weights**0.5, gradient @ misfit))
    definitions: dict[int, Any] = {}
    for order, u in parts.items():
        # The derivatives get a variable of their own, for the multiplier of its definition.
        derivatives = cp.Variable((2 * order * n * m, n_channels))
        definitions[order] = _OPERATORS[order]((n, m)) @ u == derivatives
        per_pixel = cp.hstack([derivatives[k * n * m : (k + 1) * n * m] for k in range(2 * order)])
        objective += betas[order] * cp.sum(cp.norm(per_pixel, 2, axis=1))
    model = cp.Problem(cp.Minimize(objective), list(definitions.values()))
    # The caller judges the result by its duality gap, which is a proof; cvxpy's status is not.
    n_iter, _ = solve_reference(model, tol, max_iter)

    state = State.at_data(problem, alpha, betas)
    for order, (image, _, dual, beta) in state.parts.items():
        inside(image)[...] = _by_row(parts[order].value, shape)[:, 0]
        inside(dual)[...] = _by_row(definitions[order].dual_value, shape) / beta
        if order == 1:  # Rows of zeros in the gradient leave their multipliers arbitrary.
            dual[-1, 0] = dual[:, 1, :, -2] = 0
    if state.slope is not None:
        inside(state.slope)[...] = _by_row(alpha * edge_weights * (gradient @ misfit.value), shape)
    return state, n_iter


def _by_pixel(image: Floats, shape: tuple[int, ...]) -> Floats:
    """Return one row for each pixel, and one column for each channel."""
    return np.broadcast_to(image, shape).transpose(0, 2, 1).reshape(-1, shape[1])


def _by_row(stacked: Any, shape: tuple[int, ...]) -> Floats:
    """Turn stacked components of `_by_pixel`'s form into (row, component, channel, column)."""
    n, n_channels, m = shape
    return np.reshape(stacked, (-1, n, m, n_channels)).transpose(1, 0, 3, 2)
