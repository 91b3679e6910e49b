"""Newton's equations for a signal: ``(A' W A + sum D' T D) x = f``, with diagonal ``W`` and ``T``.

The matrix is banded if the rows of ``A`` are short, and is then factorised. Of longer rows the band
holds only the peak, and of an operator whose entries cannot be seen only the sums. Conjugate
gradients then make up the difference: the band still holds ``T``, which makes the equations stiff.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dpbtrf, dpbtrs

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.deconvolution._penalised.forward import Forward
from skdiffreg.deconvolution._penalised.kernels import bands

# The most products in one factorisation, and the most values in a matrix or band.
_MAX_WORK, _MAX_VALUES = 4e9, 25_000_000
_CHEAP_WORK = 1e8
_NARROW = 100  # On wider bands LAPACK is the faster.
_RIDGE = 1e-14  # Relative to the largest curvature of the misfit.
_CG_TOL, _CG_STEPS = 1e-4, 500
STENCILS = ([1.0], [-1.0, 1.0], [1.0, -2.0, 1.0])

Diagonals = Sequence[tuple[int, Floats]]  # Orders of differences, with each row's diagonal `T`.
Solver = Callable[[Floats], Floats]


class NormalEquations:
    """The equations of one blur, of which the band holds all if it is ``exact``.

    Each row of a block has its own diagonals and factor.
    """

    def __init__(self, forward: Forward, n_rows: int) -> None:
        self.forward, (self.n,) = forward, forward.shape
        self.width, self.matrix, self.exact = len(STENCILS), None, False
        if forward.n_entries <= _MAX_VALUES:
            self.matrix, spans = forward.rows, _spans(forward.rows)
            # A few long rows, as where a periodic blur wraps around, are not worth a wide band.
            worthwhile = max(4 * np.median(spans), (_CHEAP_WORK / self.n) ** 0.5)
            widest = min(worthwhile, (_MAX_WORK / self.n) ** 0.5, _MAX_VALUES / self.n)
            self.exact = bool(spans.max() <= widest)
            if not self.exact:
                kept = min(widest, _NARROW)
                self.matrix = _cut_to_peaks(self.matrix, spans > kept, max(int(kept) // 2 - 1, 0))
            self.width = max(self.width, int(_spans(self.matrix).max()))
        self.factors = np.zeros((n_rows, self.n + bands.PAD, self.width + bands.PAD))

    def gram(self, curvature: Any) -> Floats:
        """Return ``A' W A`` as a band."""
        shape, n, matrix = (1, *self.forward.operator.data_shape), self.n, self.matrix
        weights, band = np.broadcast_to(curvature, shape).flatten(), np.zeros((n, self.width))
        if matrix is not None and self.width > _NARROW and 8 * matrix.nnz > len(weights) * n:
            scaled = np.sqrt(weights)[:, None] * matrix.toarray()
            square = np.pad(scaled.T @ scaled, [(0, 0), (0, self.width)])
            band += as_strided(square, band.shape, (sum(square.strides), square.strides[1]))
        elif matrix is not None:
            starts, columns = (
                kernel_input(each, np.int32) for each in (matrix.indptr, matrix.indices)
            )
            bands.add_gram(band, starts, columns, matrix.data, weights)
        else:  # Each row's sum stands in for it, though that says little if it changes sign.
            sums = self.forward.adjoint(curvature * self.forward.apply(np.ones((1, n))))[0]
            band[:, 0] += np.abs(sums) + 1e-3 * weights.mean()
        band[:, 0] += _RIDGE * (band[:, 0].max() or 1.0)
        return band

    def solvers(
        self, rows: Indices, grams: Sequence[Floats], curvatures: Floats, diagonals: Diagonals
    ) -> list[Solver]:
        """Factorise some rows' equations, and return what solves each until its next call."""
        cores = np.zeros((len(self.factors), len(STENCILS), self.n))
        for order, diagonal in diagonals:
            for i, j in combinations_with_replacement(range(order + 1), 2):
                weight = STENCILS[order][i] * STENCILS[order][j]
                cores[:, j - i, i : i + diagonal.shape[1]] += weight * diagonal
        return [
            self._solver(row, gram, cores[row], curvatures, diagonals)
            for row, gram in zip(rows.tolist(), grams, strict=True)
        ]

    def _solver(
        self, row: int, gram: Floats, core: Floats, curvatures: Floats, diagonals: Diagonals
    ) -> Solver:
        ridge = _RIDGE
        while (divide := self._factorise(gram, core, self.factors[row])) is None:
            if not np.isfinite(ridge := 100 * ridge):
                return np.zeros_like  # Nothing moves, which ends the iteration.
            core[0] += ridge * gram[:, 0].max()

        def multiply(x: Floats) -> Floats:
            product = self.forward.adjoint(curvatures[row] * self.forward.apply(x[None]))[0]
            for order, diagonal in diagonals:
                product += np.convolve(diagonal[row] * np.diff(x, order), STENCILS[order])
            return product + ridge * x

        return divide if self.exact else partial(_conjugate_gradients, multiply, divide)

    def _factorise(self, gram: Floats, core: Floats, factor: Floats) -> Solver | None:
        """Return what divides by the sum of two bands, or None if that is not definite."""
        if self.width > _NARROW:
            band = gram.copy()
            band[:, : len(core)] += core.T
            lower, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
            return None if failed else lambda right: dpbtrs(lower, right, lower=1)[0]

        def divide(right: Floats) -> Floats:
            x = right.copy()
            bands.substitute(factor[bands.PAD :], x)
            return x

        return divide if bands.factorise(gram, core, factor) else None


def _spans(matrix: Any) -> np.ndarray:
    """Count the columns from the first entry of each row to its last."""
    spans, starts = np.zeros(matrix.shape[0], int), matrix.indptr
    rows = np.flatnonzero(np.diff(starts))
    spans[rows] = matrix.indices[starts[rows + 1] - 1] - matrix.indices[starts[rows]] + 1
    return spans


def _cut_to_peaks(matrix: Any, long: Mask, reach: int) -> Any:
    """Move the weight of each ``long`` row to within ``reach`` of its largest entry."""
    cut = matrix.copy()
    for row in np.flatnonzero(long):
        part = slice(cut.indptr[row], cut.indptr[row + 1])
        entries, columns, sizes = cut.data[part], cut.indices[part], np.abs(cut.data[part])
        near = np.abs(columns - columns[sizes.argmax()]) <= reach
        entries *= near * (sizes.sum() / (sizes @ near))
    cut.eliminate_zeros()
    return cut


def _conjugate_gradients(multiply: Solver, divide: Solver, right: Floats) -> Floats:
    """Solve in the norm of the band; SciPy's test of the plain residual is blind to soft modes."""
    x, residual = np.zeros_like(right), right.copy()
    direction = divide(residual)
    first = energy = float(residual @ direction)
    for _ in range(_CG_STEPS):
        checkpoint()
        product = multiply(direction)
        if not (energy > _CG_TOL**2 * first and (bend := float(direction @ product)) > 0):
            break
        x += energy / bend * direction
        residual -= energy / bend * product
        descent = divide(residual)
        last, energy = energy, float(residual @ descent)
        direction = descent + energy / last * direction
    return x
