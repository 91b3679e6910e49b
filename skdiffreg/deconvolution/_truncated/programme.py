"""PP-TSVD of a signal, eq. (5), as a linear programme in its differences.

Write ``z`` as a polynomial plus running sums of ``x = D z``. Combinations of the constraints
that no polynomial affects leave ``min |x|_1`` subject to ``M x = d``, with ``k - order`` rows.
A vertex has no more non-zeros than that, which is the paper's bound on the knots.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.banded import orthonormal_rest
from skdiffreg.deconvolution._truncated.constraint import UNSEEN
from skdiffreg.deconvolution._truncated.kernels.simplex import eliminate
from skdiffreg.deconvolution._truncated.penalty import Penalty, undo_adjoint

# Large factorisations go by blocks of rows, of about this many multiplications, so that Ctrl-C
# is heard between them.
_WORK_PER_BLOCK = 10**9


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
        return replace(self, start=complete_support(self.matrix, np.zeros(0, np.int64)))


def make_programme(vectors: Floats, penalty: Penalty, known: Programme | None = None) -> Programme:
    """Eliminate the polynomial from ``V_k' z = c``, and orthonormalise what is left.

    ``known`` is the programme of the vectors that come before ``vectors``, whose rows are kept.
    """
    if known is not None:
        vectors = np.vstack([known.vectors, vectors])
    (k, n), free = vectors.shape, penalty.polynomials
    tableau, cleared = np.hstack([vectors @ free.T, np.eye(k)]), np.zeros(k, bool)
    eliminate(kernel_input(tableau), len(free), UNSEEN, cleared)
    combinations, needs = tableau[cleared, len(free) :], np.flatnonzero(cleared) + 1
    matrix, reduction = np.empty((len(needs), n - penalty.order)), np.zeros((len(needs), k))
    first = 0 if known is None else len(known.matrix)
    if known is not None:
        matrix[:first], reduction[:first, : len(known.vectors)] = known.matrix, known.reduction
    for start, stop in _blocks(first, len(needs), n):
        used = needs[stop - 1]
        rows = undo_adjoint(combinations[start:stop, :used] @ vectors[:used], penalty.order, 1)
        matrix[start:stop], on_known, on_new = orthonormal_rest(matrix[:start], rows)
        rest = combinations[start:stop] - on_known @ reduction[:start]
        reduction[start:stop] = scipy.linalg.solve_triangular(on_new, rest, lower=True)
    return Programme(vectors=vectors, matrix=matrix, reduction=reduction, needs=needs)


def complete_support(matrix: Floats, support: Indices) -> Indices:
    """Add columns to a basis of the leading rows, until it is a basis of all the rows."""
    support = support.copy()
    for start, stop in _blocks(len(support), len(matrix), matrix.shape[1]):
        rest = matrix[start:stop]
        if start:  # The Schur complement: what the new rows say beyond the old ones.
            weights = np.linalg.solve(matrix[:start, support].T, rest[:, support].T)
            rest = rest - weights.T @ matrix[:start]
        _, columns = scipy.linalg.qr(rest, mode="r", pivoting=True, check_finite=False)
        support = np.concatenate([support, columns[: len(rest)]], dtype=np.int64)
    return support


def _blocks(first: int, n_rows: int, length: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of each block of the rows from ``first`` on."""
    size = max(1, math.isqrt(_WORK_PER_BLOCK // (4 * length)))
    for start in range(first, n_rows, size):
        checkpoint()
        yield start, min(start + size, n_rows)
