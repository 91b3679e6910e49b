"""Newton's equations for a signal: ``(A' W A + sum D' T D) x = f``, with diagonal ``W`` and ``T``.

The matrix is banded if the rows of ``A`` are short, and is then factorised. Rows that are too long
for that, or that cannot be seen, are lumped into the diagonal, and conjugate gradients make up the
difference: the band still holds ``T``, which is what makes the equations stiff.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dpbtrf, dpbtrs

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.forward import Forward

# The most products in one factorisation, and the most values in a matrix or band.
_MAX_WORK, _MAX_VALUES = 4e9, 25_000_000
_STRIP = 96  # The fewest rows in a dense block.
_NEGLIGIBLE = 1e-16  # Entries below it, as in the tails of a bell, do not widen the band.
_RIDGE = 1e-14  # Relative to the largest curvature of the misfit.
_CG_TOL, _CG_STEPS = 1e-4, 500

Stiffness = Sequence[tuple[int, Floats]]  # Orders of differences, each with its diagonal `T`.


_prepared: WeakKeyDictionary[Forward, "NormalEquations"] = WeakKeyDictionary()


def equations_of(forward: Forward) -> "NormalEquations":
    """Prepare a blur once, for all the rows and betas that are solved with it."""
    if forward not in _prepared:
        _prepared[forward] = NormalEquations(proxy(forward))
    return _prepared[forward]


class NormalEquations:
    """What depends on the blur alone: its rows, as dense blocks along the diagonal."""

    def __init__(self, forward: Forward) -> None:
        self.forward, (self.n,) = forward, forward.shape
        self.lumped = np.ones(np.prod(forward.operator.data_shape), bool)
        self.strips: list[tuple[Any, int, Floats]] = []
        self.width = 3  # Second differences need as much.
        longest = min((_MAX_WORK / self.n) ** 0.5, _MAX_VALUES / self.n)
        if forward.n_entries <= _MAX_VALUES:
            self._cut(scipy.sparse.csr_array(forward.entries()), longest)

    def _cut(self, matrix: Any, longest: float) -> None:
        matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0
        matrix.eliminate_zeros()
        matrix.sort_indices()
        rows = np.flatnonzero(np.diff(matrix.indptr))
        first, last = (
            matrix.indices[matrix.indptr[rows]],
            matrix.indices[matrix.indptr[rows + 1] - 1],
        )
        spans = last - first + 1
        # A few long rows, as where a periodic blur wraps around, are not worth a wide band.
        short = spans <= min(longest, max(4 * np.median(spans), (1e8 / self.n) ** 0.5))
        self.lumped[:] = False
        self.lumped[rows[~short]] = True
        self.width = int(spans.max(where=short, initial=self.width))
        ranked = np.flatnonzero(short)[np.argsort(first[short], kind="stable")]
        matrix, rows, first, last = matrix[rows[ranked]], rows[ranked], first[ranked], last[ranked]
        row_of = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
        groups = np.flatnonzero(np.diff(first // max(_STRIP, self.width), prepend=-1, append=-1))
        for start, stop in pairwise(groups):
            part, left = slice(matrix.indptr[start], matrix.indptr[stop]), int(first[start])
            block = np.zeros((stop - start, last[start:stop].max() + 1 - left))
            block[row_of[part] - start, matrix.indices[part] - left] = matrix.data[part]
            self.strips.append((rows[start:stop], left, block))

    def gram(self, curvature: Any) -> Floats:
        """Return ``A' W A`` as a band, whose row ``j`` runs down column ``j`` from the diagonal."""
        shape = (1, *self.forward.operator.data_shape)
        weights, band = np.broadcast_to(curvature, shape).ravel(), np.zeros((self.n, self.width))
        roots = np.sqrt(weights)[:, None]
        for rows, left, block in self.strips:
            scaled, span = roots[rows] * block, block.shape[1]
            square = np.zeros((span, span + self.width))
            square[:, :span] = scaled.T @ scaled
            down, across = square.strides
            band[left : left + span] += as_strided(
                square, (span, self.width), (down + across, across)
            )
        if self.lumped.any():
            sums = self.forward.apply(np.ones((1, self.n)))
            lumps = self.forward.adjoint((weights * self.lumped).reshape(shape) * sums)[0]
            band[:, 0] += np.abs(lumps)
            if not self.strips:  # The sums of a row that changes sign say little.
                band[:, 0] += 1e-3 * np.median(weights[weights > 0]) if weights.any() else 1.0
        return band

    def solver(
        self, gram: Floats, curvature: Any, stiffness: Stiffness
    ) -> Callable[[Floats], Floats]:
        """Factorise the equations, and return what solves them."""
        ridge = _RIDGE * (float(gram[:, 0].max()) or 1.0)
        while True:
            band = gram.copy()
            band[:, 0] += ridge
            for order, diagonal in stiffness:
                _add_differences(band, order, diagonal)
            factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not failed or not np.isfinite(ridge := 100 * ridge):
                break

        def divide(force: Floats) -> Floats:
            return dpbtrs(factor, force, lower=1)[0]

        def multiply(x: Floats) -> Floats:
            product = self.forward.adjoint(curvature * self.forward.apply(x[None]))[0] + ridge * x
            for order, diagonal in stiffness:
                product += np.convolve(diagonal * np.diff(x, order), _stencil(order))
            return product

        if self.lumped.any():
            return lambda force: _conjugate_gradients(multiply, divide, force)
        return divide


def _stencil(order: int) -> Floats:
    return np.diff(np.eye(order + 1), order)[:, 0]


def _add_differences(band: Floats, order: int, diagonal: Floats) -> None:
    stencil = _stencil(order)
    for i in range(order + 1):
        for k in range(i, order + 1):
            band[i : i + len(diagonal), k - i] += stencil[i] * stencil[k] * diagonal


def _conjugate_gradients(
    multiply: Callable[[Floats], Floats], divide: Callable[[Floats], Floats], force: Floats
) -> Floats:
    """Solve in the norm of the band; SciPy's test of the plain residual is blind to soft modes."""
    x, residual = np.zeros_like(force), force.copy()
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
