"""PP-TSVD of a signal, as a linear programme in its differences.

Write ``z`` as a polynomial plus running sums of ``x = D z``. Combinations of the constraints
that no polynomial affects leave ``min |x|_1`` subject to ``M x = d``, with ``k - order`` rows.
A vertex has no more non-zeros than that, which is the paper's bound on the knots.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._truncated.constraint import UNSEEN, Constraint, TruncatedSolution
from skdiffreg.deconvolution._truncated.kernels.simplex import eliminate, pivot
from skdiffreg.deconvolution._truncated.penalty import Penalty, undo_adjoint

MAX_SIMPLEX_K = 4096

# With tol=None the solver aims for the first gap, and is content with the second.
_EXACT, _ROUNDING = 1e-11, 1e-7
# Moving d a little in a random direction leaves no vertex degenerate, so every pivot lowers
# the objective and none can cycle. Smaller moves follow only if the true d needs them.
_PERTURBATIONS = (1e-10, 1e-12, 1e-14, 1e-15)
_PIVOTS_PER_ROW = 500
_WORK_PER_CALL = 500_000_000  # In multiplications, after which Ctrl-C is heard.


@dataclass(frozen=True, eq=False, kw_only=True)
class Programme:
    """All of the linear programme but its right-hand side. Its rows are nested in ``k``.

    Attributes
    ----------
    vectors : ndarray of shape (k, n)
        ``V_k'``.
    matrix : ndarray of shape (rows, n - order)
        ``M``, with orthonormal rows.
    reduction : ndarray of shape (rows, k)
        The map from the coefficients ``c`` to ``d``.
    needs : ndarray of shape (rows,)
        The smallest ``k`` that includes each row.
    start : ndarray of shape (rows,), or None
        Well-conditioned columns for a first vertex, if they have been chosen.
    """

    vectors: Floats
    matrix: Floats
    reduction: Floats
    needs: Indices
    start: Indices | None = None

    def head(self, k: int) -> "Programme":
        """Return the programme of a smaller ``k``, without copying."""
        rows = int(np.searchsorted(self.needs, k, side="right"))
        return Programme(
            vectors=self.vectors[:k],
            matrix=self.matrix[:rows],
            reduction=self.reduction[:rows, :k],
            needs=self.needs[:rows],
        )

    def with_start(self) -> "Programme":
        """Choose the first vertex once, for all the rows of data to come."""
        return replace(self, start=_complete(self.matrix, np.zeros(0, np.int64)))


def make_programme(vectors: Floats, penalty: Penalty) -> Programme:
    """Eliminate the polynomial from ``V_k' z = c``, and orthonormalise what is left."""
    k, free = len(vectors), penalty.polynomials()
    tableau, cleared = np.hstack([vectors @ free.T, np.eye(k)]), np.zeros(k, bool)
    eliminate(kernel_input(tableau), len(free), UNSEEN, cleared)
    combinations = tableau[cleared, len(free) :]
    q, r = np.linalg.qr(undo_adjoint(combinations @ vectors, penalty.order, 1).T)
    reduction = combinations
    if len(r):
        reduction = scipy.linalg.solve_triangular(r, combinations, trans="T")
    return Programme(
        vectors=vectors,
        matrix=kernel_input(q.T),
        reduction=reduction,
        needs=np.flatnonzero(cleared) + 1,
    )


def solve_signal(
    programme: Programme,
    constraint: Constraint,
    penalty: Penalty,
    coefficients: Floats,
    tol: float | None,
    max_iter: int | None,
    warm: tuple[np.ndarray, ...] | None,
) -> TruncatedSolution:
    """Return an optimal vertex, starting from the knots of a smaller ``k`` if there are some."""
    matrix = kernel_input(programme.matrix)
    if warm is None and programme.start is not None:
        support = programme.start.copy()
    else:
        support = _complete(matrix, np.zeros(0, np.int64) if warm is None else warm[0])
    budget = max_iter or _PIVOTS_PER_ROW * (len(matrix) + 10)
    rhs = programme.reduction @ coefficients
    x, lower, n_iter = _simplex(matrix, rhs, support, tol or _EXACT, budget)

    # Sum the differences, and add the polynomial that completes the constraint.
    values = np.zeros(programme.vectors.shape[1])
    values[support + penalty.order] = x
    for _ in range(penalty.order):
        np.cumsum(values, out=values)
    if len(constraint.polynomials) < penalty.order:  # Of the equal optima, take the smallest.
        free = penalty.polynomials()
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
        knots=penalty.knots(support, x),
        warm=(support,),
    )


def _complete(matrix: Floats, support: Indices) -> Indices:
    """Add columns to a basis of the leading rows, until it is a basis of all the rows."""
    known = len(support)
    if known == len(matrix):
        return support.copy()
    rest = matrix[known:]
    if known:  # The Schur complement: what the new rows say beyond the old ones.
        weights = np.linalg.solve(matrix[:known, support].T, rest[:, support].T)
        rest = rest - weights.T @ matrix[:known]
    _, columns = scipy.linalg.qr(rest, mode="r", pivoting=True, check_finite=False)
    return np.concatenate([support, columns[: len(rest)]], dtype=np.int64)


def _simplex(
    matrix: Floats, rhs: Floats, support: Indices, tol: float, max_iter: int
) -> tuple[Floats, float, int]:
    """Move ``support`` to an optimal vertex; return ``x`` on it, a lower bound and the pivots."""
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
    return x, lower, n_iter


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
