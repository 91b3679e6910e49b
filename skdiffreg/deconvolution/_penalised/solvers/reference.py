"""The problem as a cvxpy model."""

import math
from typing import Any

import numpy as np

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.solving.reference import check_reference_size, solve_reference
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.forward import Forward
from skdiffreg.deconvolution._penalised.problem import Multipliers, PenalisedProblem

_MAX_IMAGE_VALUES, _MAX_ENTRIES = 256 * 256, 20_000_000


def check_reference(forward: Forward, n_channels: int) -> None:
    """Refuse a problem that is too large for cvxpy."""
    count = n_channels * math.prod(forward.shape)
    check_reference_size(count, *[_MAX_IMAGE_VALUES] * (len(forward.shape) > 1))
    what = "The number of the blur's entries for solver='cvxpy'"
    check_size(n_channels * forward.n_entries, _MAX_ENTRIES, what, "Use solver='fast'.")


def solve_with_cvxpy(
    problem: PenalisedProblem, beta: float, tol: float | None, max_iter: int | None
) -> tuple[Floats, Multipliers, int]:
    """Return the solution, its multipliers and the number of steps."""
    import cvxpy as cp

    shape, misfit = problem.shape, problem.misfit
    b, w = _columns(misfit.data, misfit.data.shape), _columns(misfit.weights, misfit.data.shape)
    # The blurred values and the differences get variables, for the multipliers that define them.
    z, u = cp.Variable((math.prod(shape[1:]), shape[0])), cp.Variable(b.shape)
    definitions: list[Any] = [
        problem.forward.rows @ z + _columns(problem.background, misfit.data.shape) == u
    ]
    seen = u
    if misfit.censored is not None:  # Light beyond the saturation is lost.
        seen = u - cp.multiply(
            _columns(misfit.censored, misfit.data.shape), cp.Variable(b.shape, nonneg=True)
        )
    objective = problem.loss.cvxpy(b, seen, w)
    shapes = [penalty.apply(np.zeros(shape)).shape for penalty in problem.penalties]
    for penalty, radius, sides in zip(problem.penalties, problem.radii(beta), shapes, strict=True):
        n = math.prod(sides[2:])
        differences = cp.Variable((sides[0] * n, shape[0]))
        definitions.append(penalty.matrix(shape[1:]) @ z == differences)
        each = cp.hstack([differences[k * n : (k + 1) * n] for k in range(sides[0])])
        objective += radius * cp.sum(cp.abs(each) if each.shape[1] == 1 else cp.norm(each, 2, 1))
    limits = {
        sign: sign * (z - _columns(side, shape)) <= 0
        for sign, side in ((-1, problem.low), (1, problem.high))
        if side is not None
    }
    model = cp.Problem(cp.Minimize(objective), [*definitions, *limits.values()])
    # The caller judges the result by its duality gap, which is a proof; cvxpy's status is not.
    n_iter, _ = solve_reference(model, tol, max_iter)

    y = (definitions[0].dual_value * (w > 0)).T.reshape(misfit.data.shape)
    p = [
        np.reshape(definition.dual_value, (sides[0], -1, shape[0])).swapaxes(1, 2).reshape(sides)
        for definition, sides in zip(definitions[1:], shapes, strict=True)
    ]
    pushes = [sign * np.maximum(limit.dual_value, 0) for sign, limit in limits.items()]
    s = np.sum(pushes, axis=0).T.reshape(shape) if limits else None
    return problem.clip(np.asarray(z.value).T.reshape(shape)), Multipliers(y, p, s), n_iter


def _columns(array: Any, shape: tuple[int, ...]) -> Floats:
    """Return one row for each sample, and one column for each channel."""
    return np.broadcast_to(array, shape).reshape(shape[0], -1).T
