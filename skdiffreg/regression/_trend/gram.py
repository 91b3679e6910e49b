"""Symmetric matrices with a dense block and a diagonal one, and their block Cholesky factors.

The levels of one feature exclude each other, so their block is diagonal. The feature with the most
levels is eliminated by a Schur complement, which lets it have thousands.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from skdiffreg._core.typing import Floats

_RIDGE = 1e-14  # Only Newton's matrix gets it, so it slows the steps at worst, and biases nothing.


class Gram(NamedTuple):
    """The matrix ``[[square, cross'], [cross, diag(diagonal)]]``."""

    square: Floats
    cross: Floats
    diagonal: Floats

    def plus(self, other: "Gram") -> "Gram":
        """Return the sum with another."""
        return Gram._make(map(np.add, self, other))

    def plus_diagonal(self, entries: Floats) -> "Gram":
        """Return the sum with a diagonal matrix."""
        square, size = self.square.copy(), len(self.square)
        square.flat[:: size + 1] += entries[:size]
        return Gram(square, self.cross, self.diagonal + entries[size:])

    def multiply(self, x: Floats) -> Floats:
        """Return the product with a vector."""
        head, tail = x[: len(self.square)], x[len(self.square) :]
        top = self.square @ head + tail @ self.cross
        return np.concatenate([top, self.cross @ head + self.diagonal * tail])


class BlockCholesky:
    """The factors of a `Gram`, which copies of a feature, or rounding, may leave singular."""

    def __init__(self, matrix: Gram) -> None:
        self._diagonal, self._eliminated = matrix.diagonal, matrix.cross / matrix.diagonal[:, None]
        schur, sizes = matrix.square, matrix.square.diagonal() + 1e-200
        if len(matrix.diagonal):
            schur = schur - matrix.cross.T @ self._eliminated
        ridge = _RIDGE
        for _ in range(8):
            self._factor, failed = dpotrf(schur + np.diag(ridge * sizes))
            if not failed:
                break
            ridge *= 100

    def solve(self, right: Floats) -> Floats:
        """Divide a vector by the matrix."""
        size = len(self._factor)
        if not len(self._diagonal):
            return np.asarray(dpotrs(self._factor, right)[0])
        head = dpotrs(self._factor, right[:size] - right[size:] @ self._eliminated)[0]
        return np.concatenate([head, right[size:] / self._diagonal - self._eliminated @ head])

    def inverse(self) -> Gram:
        """Return the inverse, without what lies off the diagonal of its last block."""
        square = dpotrs(self._factor, np.eye(len(self._factor)))[0]
        cross = -self._eliminated @ square
        return Gram(square, cross, 1 / self._diagonal - np.sum(cross * self._eliminated, axis=1))

    def trace_with(self, other: Gram) -> float:
        """Return the trace of the matrix's inverse times ``other``."""
        eliminated, reduced = self._eliminated, other.square
        if len(eliminated):
            mixed = eliminated.T @ (other.diagonal[:, None] * eliminated / 2 - other.cross)
            reduced = reduced + mixed + mixed.T
        total = np.trace(dpotrs(self._factor, reduced)[0]) + np.sum(other.diagonal / self._diagonal)
        return float(np.nan_to_num(total))
