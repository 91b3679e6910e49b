"""The simplex method on a signal's linear programme, and the way from its vertex to the signal."""

import numpy as np

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._truncated.constraint import Constraint, TruncatedSolution
from skdiffreg.deconvolution._truncated.kernels.simplex import pivot
from skdiffreg.deconvolution._truncated.penalty import Penalty
from skdiffreg.deconvolution._truncated.programme import Programme, complete_support

MAX_SIMPLEX_K = 4096

# With tol=None the solver aims for the first gap, and is content with the second.
_EXACT, _ROUNDING = 1e-11, 1e-7
# Moving d a little in a random direction leaves no vertex degenerate, so every pivot lowers
# the objective and none can cycle. Smaller moves follow only if the true d needs them.
_PERTURBATIONS = (1e-10, 1e-12, 1e-14, 1e-15)
_PIVOTS_PER_ROW = 500
_WORK_PER_CALL = 500_000_000  # In multiplications, after which Ctrl-C is heard.


def solve_signal(
    programme: Programme,
    constraint: Constraint,
    penalty: Penalty,
    coefficients: Floats,
    tol: float | None,
    max_iter: int | None,
    warm: tuple[np.ndarray, ...] | None,
    rounding: Floats,
) -> TruncatedSolution:
    """Return an optimal vertex, starting from the knots of a smaller ``k`` if there are some.

    ``rounding`` bounds the error in each of ``coefficients``.
    """
    matrix = kernel_input(programme.matrix)
    if warm is None and programme.start is not None:
        support = programme.start.copy()
    else:
        support = complete_support(matrix, np.zeros(0, np.int64) if warm is None else warm[0])
    budget = max_iter or _PIVOTS_PER_ROW * (len(matrix) + 10)
    rhs = programme.reduction @ coefficients
    x, inverse, lower, n_iter = _simplex(matrix, rhs, support, tol or _EXACT, budget)

    # Sum the differences, and add the polynomial that completes the constraint.
    values = np.zeros(programme.vectors.shape[1])
    values[support + penalty.order] = x
    for _ in range(penalty.order):
        np.cumsum(values, out=values)
    if len(constraint.polynomials) < penalty.order:  # Of the equal optima, take the smallest.
        free = penalty.polynomials
        values -= (free @ values) @ free
    missing = coefficients - programme.vectors @ values
    amounts = constraint.footprints @ missing
    values += amounts @ constraint.polynomials
    violation = np.abs(missing - amounts @ constraint.footprints).max()

    objective = float(np.abs(x).sum())
    gap = max(objective - lower, 0.0)
    optimal = gap <= (tol or _ROUNDING) * objective
    feasible = violation <= 10 * _ROUNDING * np.abs(coefficients).max()
    return TruncatedSolution(
        values=values,
        objective=objective,
        dual_gap=gap,
        n_iter=n_iter,
        converged=bool(optimal and feasible),
        knots=penalty.knots(support, x, np.abs(inverse) @ (np.abs(programme.reduction) @ rounding)),
        warm=(support,),
    )


def _simplex(
    matrix: Floats, rhs: Floats, support: Indices, tol: float, max_iter: int
) -> tuple[Floats, Floats, float, int]:
    """Move ``support`` to an optimal vertex; return ``x``, ``B^-1``, a bound and the pivots."""
    k, n = matrix.shape
    nudge = np.abs(rhs).max() * np.sin(np.arange(1.0, k + 1) ** 2)
    lifetime = 100 + 10 * k  # The updated inverse drifts, so it is rebuilt after this many pivots.
    stretch = max(1, min(lifetime, _WORK_PER_CALL // (k * (n // 4 + 4 * k))))
    basis = _Factorisation(matrix, support)
    lower, n_iter = 0.0, 0
    for size in _PERTURBATIONS:
        x = basis.solve(rhs + size * nudge)
        signs, optimal, stale = np.copysign(1.0, x), False, 0
        while not optimal and n_iter < max_iter:
            allowed = min(stretch, max_iter - n_iter)
            checkpoint()
            count, optimal = pivot(matrix, support, basis.inverse, x, signs, tol / 2, allowed)
            n_iter, stale = n_iter + count, stale + count
            if stale >= lifetime or (stale and (optimal or n_iter == max_iter)):
                basis, stale = _Factorisation(matrix, support), 0
                x = signs * np.abs(basis.solve(rhs + size * nudge))
        x = basis.solve(rhs)
        multipliers = basis.solve_transposed(signs)
        lower = max(lower, float(multipliers @ rhs / np.abs(multipliers @ matrix).max()))
        if (1 - tol) * np.abs(x).sum() <= lower or n_iter == max_iter:
            break
    return x, basis.inverse, lower, n_iter


class _Factorisation:
    """The basis matrix ``B`` and its inverse; a step of refinement makes solves accurate."""

    def __init__(self, matrix: Floats, support: Indices) -> None:
        self._columns = matrix[:, support]
        self.inverse = kernel_input(np.linalg.inv(self._columns))

    def solve(self, rhs: Floats) -> Floats:
        x = self.inverse @ rhs
        return x + self.inverse @ (rhs - self._columns @ x)

    def solve_transposed(self, rhs: Floats) -> Floats:
        y = rhs @ self.inverse
        return y + (rhs - y @ self._columns) @ self.inverse
