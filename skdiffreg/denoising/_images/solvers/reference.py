"""Eq. (28) and (35) as cvxpy models."""

from functools import partial
from typing import Any

import numpy as np

from skdiffreg._core.solving.reference import solve_reference
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import CHANNEL, inside
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.state import Betas, State
from skdiffreg.operators._images import gradient_matrix, hessian_matrix

MAX_REFERENCE_VALUES = 512 * 512
_NEWTON_STEPS = 30


def solve_with_cvxpy(
    problem: ImageProblem, alpha: float, betas: Betas, tol: float | None, max_iter: int | None
) -> tuple[State, int]:
    """Return the solution with its multipliers, and the number of steps.

    Clarabel often stalls on Poisson's exponential cones. Newton's method then finishes the work,
    with a cvxpy model for each step.
    """
    solve = partial(_solve_model, problem, alpha, betas, tol, max_iter)
    if not problem.loss.has_link or max_iter is not None:
        return solve(None)[:2]
    try:
        state, n_iter, done = solve(None)
    except RuntimeError:
        state, n_iter, done = State.at_data(problem, alpha, betas), 0, False
    for _step in range(0 if done else _NEWTON_STEPS):
        around = inside(state.last.image)
        state, more, _ = solve(around)
        n_iter += more
        if np.allclose(np.exp(inside(state.last.image)), np.exp(around), 1e-5, 1e-8):
            break
    return state, n_iter


def _solve_model(
    problem: ImageProblem,
    alpha: float,
    betas: Betas,
    tol: float | None,
    max_iter: int | None,
    around: Floats | None,
) -> tuple[State, int, bool]:
    """Solve one model, in which a parabola at ``around``, if given, replaces Poisson's loss."""
    import cvxpy as cp

    shape = inside(problem.data).shape
    f, w = _by_pixel(inside(problem.data), shape), _by_pixel(inside(problem.weights), shape)
    parts = {order: cp.Variable(f.shape) for order in betas}
    u: Any = sum(parts.values())
    matrices = {order: _matrix(problem, order) for order in {1, *betas}}
    gradient, objective = matrices[1], _loss(problem, f, u, w, around)
    edge_weights = (abs(gradient.sign()) @ w - abs(gradient.sign() @ w)) / 2  # The smaller end's.
    if alpha:
        objective += alpha / 2 * cp.sum_squares(cp.multiply(edge_weights**0.5, gradient @ (u - f)))
    definitions: dict[int, Any] = {}
    for order, part in parts.items():
        # The derivatives get a variable of their own, for the multiplier of its definition.
        derivatives = cp.Variable((matrices[order].shape[0], f.shape[1]))
        definitions[order] = matrices[order] @ part == derivatives
        starts = range(0, derivatives.shape[0], len(f))
        per_pixel = cp.hstack([derivatives[start : start + len(f)] for start in starts])
        objective += betas[order] * cp.sum(cp.norm(per_pixel, 2, axis=1))
    low, high = problem.box
    bounds = [u >= low] * (low > -np.inf) + [u <= high] * (high < np.inf)
    model = cp.Problem(cp.Minimize(objective), [*definitions.values(), *bounds])
    # The caller judges the result by its duality gap, which is a proof; cvxpy's status is not.
    n_iter, claimed = solve_reference(model, tol, max_iter)

    state = State.at_data(problem, alpha, betas)
    for order, (image, _, dual, beta) in state.parts.items():
        inside(image)[...] = _by_slice(parts[order].value, shape)[0]
        # Rows of zeros leave their multipliers arbitrary.
        used = abs(matrices[order]).sum(axis=1)[:, None] > 0
        inside(dual)[...] = _by_slice(used * definitions[order].dual_value, shape) / beta
    if state.slope is not None:
        inside(state.slope)[...] = _by_slice(
            alpha * edge_weights * (gradient @ (u.value - f)), shape
        )
    return state, n_iter, claimed


def _loss(problem: ImageProblem, f: Floats, u: Any, w: Floats, around: Floats | None) -> Any:
    import cvxpy as cp

    if around is not None:
        v = _by_pixel(around, around.shape)
        slope, curvature = problem.loss.derivative(f, v, w), problem.loss.curvature(f, v, w)
        return (
            cp.sum(cp.multiply(slope, u - v))
            + cp.sum_squares(cp.multiply(curvature**0.5, u - v)) / 2
        )
    return problem.loss.cvxpy(f, u, w)


def _matrix(problem: ImageProblem, order: int) -> Any:
    layout = problem.layout
    sides = tuple(inside(problem.data).shape[axis] for axis in layout.axes)
    if order == 1:
        return gradient_matrix(sides, spacing=layout.steps)
    return hessian_matrix(
        sides, spacing=layout.steps, boundary="free" if layout.free else "neumann"
    )


def _by_pixel(image: Floats, shape: tuple[int, ...]) -> Floats:
    """Return one row for each pixel, and one column for each channel."""
    return np.moveaxis(np.broadcast_to(image, shape), CHANNEL, -1).reshape(-1, shape[CHANNEL])


def _by_slice(stacked: Any, shape: tuple[int, ...]) -> Floats:
    """Turn stacked components of `_by_pixel`'s form into the solvers' layout."""
    n_slices, n_rows, n_channels, n_columns = shape
    return np.reshape(stacked, (-1, n_slices, n_rows, n_columns, n_channels)).swapaxes(-1, -2)
