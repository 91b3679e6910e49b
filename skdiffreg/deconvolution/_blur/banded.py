"""The leading singular vectors of a banded matrix, in time linear in its size.

A long signal's blur has thousands of singular values within a hair of the largest, which products
with ``G = A'A`` cannot tell apart. Solves with ``G - shift`` spread out those near the shift, and
are cheap in a band. This is a rational Krylov method: a subspace grows by such solves, with the
shift kept just above the first eigenvalue that the subspace does not yet hold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpotrf, dtrtri

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats

_MAX_BAND_ENTRIES = 30_000_000
_MIN_SIDE_PER_WIDTH = 10
_BLOCK, _SOLVES_PER_SHIFT = 4, 6
_RESIDUAL = 1e-13  # Relative to the largest eigenvalue.
_WELL_CONDITIONED = 100
_FLAT = 1e-4  # Eigenvalues that fall by more than this are far enough apart for ARPACK.


def banded_svd(matrix: Any, count: int) -> tuple[Floats, Floats, Floats] | None:
    """Return the first rows of ``U'`` and ``V'`` with their singular values between them.

    Return None for a sparse matrix that does not suit the method.
    """
    side, room = matrix.shape[1], 3 * count + 150
    width = _gram_width(matrix)
    if not 0 < width <= min(side // _MIN_SIDE_PER_WIDTH, _MAX_BAND_ENTRIES // side) or room > side:
        return None
    right = _leading_eigenvectors(scipy.sparse.csr_array(matrix.T @ matrix), width, count, room)
    if right is None:
        return None
    left = (matrix @ right.T).T
    values = np.linalg.norm(left, axis=1)
    return left / values[:, None], values, right


def _gram_width(matrix: Any) -> int:
    """Return the diagonals of ``A'A`` on either side of the main one: the widest span of a row."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    first, last = (end.reduceat(matrix.indices, starts) for end in (np.minimum, np.maximum))
    return int((last - first).max())


def _leading_eigenvectors(gram: Any, width: int, count: int, room: int) -> Floats | None:
    """Return ``count`` eigenvectors as rows, if a subspace of ``room`` dimensions holds them."""
    side, band = gram.shape[0], _band(gram, width)
    space, projected = np.empty((room, side)), np.zeros((room, room))
    block: Floats = np.random.default_rng(0).normal(size=(_BLOCK, side))
    shift = (1 + _RESIDUAL) * abs(gram).sum(axis=1).max()  # No eigenvalue is larger.
    size = found = 0
    while size + _BLOCK * _SOLVES_PER_SHIFT <= room:
        solve, old = _shifted_solver(band, width, shift), size
        for _ in range(_SOLVES_PER_SHIFT):
            checkpoint()
            block = orthonormal_rest(space[:size], solve(block))[0]
            space[size : size + _BLOCK] = block
            size += _BLOCK
        projected[:size, old:size] = space[:size] @ (gram @ space[old:size].T)
        values, mixtures = np.linalg.eigh(projected[:size, :size], "U")
        values, mixtures = values[::-1], mixtures.T[::-1]

        # Go down the spectrum to the first pair that is not yet accurate.
        accurate = True
        while accurate and found < min(count, size - _BLOCK):
            vectors = mixtures[found : found + _BLOCK] @ space[:size]
            misses = (gram @ vectors.T).T - values[found : found + _BLOCK, None] * vectors
            residuals = np.linalg.norm(misses, axis=1)
            accurate = residuals.max() <= _RESIDUAL * values[0]
            found += _BLOCK if accurate else 0
        if found >= count:
            return mixtures[:count] @ space[:size] if values[count] > _FLAT * values[0] else None
        shift = _next_shift(values, found, residuals)
    return None


def _next_shift(values: Floats, found: int, residuals: Floats) -> float:
    """Aim among the eigenvalues that are wanted next, and never exactly at one."""
    return float(values[found : found + _BLOCK].mean() + residuals.max())


def _band(gram: Any, width: int) -> Floats:
    """Return LAPACK's layout of a band matrix, with rows to spare for pivoting."""
    band, entries = np.zeros((3 * width + 1, gram.shape[0]), order="F"), gram.tocoo()
    band[2 * width + entries.row - entries.col, entries.col] = entries.data
    return band


def _shifted_solver(band: Floats, width: int, shift: float) -> Callable[[Floats], Floats]:
    """Return the map from rows ``x`` to ``(G - shift)^-1 x``."""
    shifted = band.copy(order="F")
    shifted[2 * width] -= shift
    factors, pivots, _ = dgbtrf(shifted, width, width, overwrite_ab=True)
    return lambda rows: dgbtrs(factors, width, width, rows.T, pivots)[0].T


def orthonormal_rest(known: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Return orthonormal ``new`` rows, ``a`` and ``b``, with ``rows = a known + b new``.

    The ``known`` rows are orthonormal, and ``b`` is lower triangular.
    """
    on_known, on_new = np.zeros((len(rows), len(known))), np.eye(len(rows))
    for _ in range(2):  # One pass leaves rounding errors that would grow.
        overlap = rows @ known.T
        rows, lower = _orthonormal_rows(rows - overlap @ known if len(known) else rows)
        on_known, on_new = on_known + on_new @ overlap, on_new @ lower
    return rows, on_known, on_new


def _orthonormal_rows(rows: Floats) -> tuple[Floats, Floats]:
    """Return nearly orthonormal ``new`` rows and a triangle, with ``rows = lower new``.

    On long rows Cholesky's way is several times as fast as reflections, but it squares the
    condition number.
    """
    gram = rows @ rows.T
    lengths = np.sqrt(gram.diagonal())
    if lengths.all():
        lower, failed = dpotrf(gram / np.outer(lengths, lengths), lower=True)
        if not failed and np.abs(inverse := dtrtri(lower, lower=True)[0]).max() < _WELL_CONDITIONED:
            return (inverse / lengths) @ rows, lengths[:, None] * lower
    q, r = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    return q.T, r.T
