"""Operators given by their entries or their action: one matrix, or a Kronecker pair."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.banded import banded_svd
from skdiffreg.deconvolution._blur.bases import (
    EPS,
    Basis,
    KroneckerBasis,
    MatrixBasis,
    Shape,
    rank_order,
)
from skdiffreg.deconvolution._blur.extension import Extension

MAX_SVD_ENTRIES = 40_000_000
MAX_VECTOR_ENTRIES = 50_000_000

# A partial SVD cannot know how many vectors "auto" will want; this many are searched.
AUTO_VECTORS = 300
# ARPACK works on A'A, in which smaller singular values drown in rounding.
_PARTIAL_CUTOFF = 1e-7
_ROUGH_TOL = 1e-4  # svds squares it. That is enough to tell whether a singular value was missed.
_SAME_KERNEL = 0.1  # The relative difference within which two responses are one kernel's.


def check_vector_count(k: int, length: int, remedy: str) -> None:
    """Refuse to store more dense vectors than memory is likely to hold."""
    check_size(k * length, MAX_VECTOR_ENTRIES, "k times the length of a stored vector", remedy)


@dataclass(frozen=True, eq=False, kw_only=True)
class Operator(ABC):
    """A linear map from solutions of ``shape`` to data of ``data_shape``."""

    shape: Shape
    data_shape: Shape

    @abstractmethod
    def apply(self, z: Floats) -> Floats:
        """Return ``A z``."""

    @abstractmethod
    def adjoint(self, data: Floats) -> Floats:
        """Return ``A' data``."""

    @abstractmethod
    def factorise(self, n_wanted: int | None) -> Basis:
        """Return the SVD: at least its first ``n_wanted`` vectors, or enough to choose ``k``."""

    def factorise_per_axis(self) -> Basis:
        """Return the SVD with ``k`` counted along each axis, eq. (17)."""
        raise ValueError(
            "truncation='square' needs a separable blur: a pair (A, A_bar), or a psf that is an "
            "outer product. Use truncation='largest'."
        )

    def gain(self) -> float:
        """Return a rough size to divide by, so that squares neither overflow nor underflow."""
        return float(np.abs(self.apply(np.random.default_rng(0).normal(size=self.shape))).max())

    def kernel(self) -> Floats | None:
        """Return the psf, if the operator is a convolution away from the border."""
        if self.shape != self.data_shape:
            return None
        responses, axes = [], tuple(range(len(self.shape)))
        for shift in (0, 1 + min(self.shape) // 16):
            impulse = np.zeros(self.shape)
            impulse[tuple(min(side // 2 + shift, side - 1) for side in self.shape)] = 1
            responses.append(np.roll(self.apply(impulse), -shift, axes))
        return (
            responses[0]
            if norm(responses[1] - responses[0]) < _SAME_KERNEL * norm(responses[0])
            else None
        )

    def enclose(self) -> tuple[Self, Extension | None]:
        """Return an operator with no unknown border, and the way to its data if that is larger."""
        return self, None

    @property
    def cutoff(self) -> float:
        """The relative size below which a singular value counts as zero, as in NumPy."""
        return EPS * max(math.prod(self.shape), math.prod(self.data_shape))


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrix(Operator):
    """A dense matrix, acting on solutions flattened in C order."""

    matrix: Any

    def apply(self, z: Floats) -> Floats:
        return (self.matrix @ z.ravel()).reshape(self.data_shape)

    def adjoint(self, data: Floats) -> Floats:
        return (self.matrix.T @ data.ravel()).reshape(self.shape)

    def factorise(self, n_wanted: int | None) -> Basis:
        return self._basis(*_svd(as_dense(self.matrix)), self.cutoff, complete=True)

    def _basis(
        self, left: Floats, values: Floats, right: Floats, cutoff: float, *, complete: bool
    ) -> Basis:
        ranking = rank_order(values, cutoff)
        return MatrixBasis(
            shape=self.shape,
            singular_values=values,
            ranking=ranking,
            complete=complete or len(ranking) < len(values),
            left=left,
            right=right,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ImplicitMatrix(Matrix):
    """A sparse matrix or ``LinearOperator``, of which leading vectors are computed, eq. (21)."""

    def factorise(self, n_wanted: int | None) -> Basis:
        count = AUTO_VECTORS if n_wanted is None else n_wanted
        short, long = sorted(map(int, self.matrix.shape))
        if not self.is_partial(count):
            return super().factorise(count)
        if n_wanted is None:
            count = max(1, min(count, MAX_VECTOR_ENTRIES // long))
        check_vector_count(count, long, "Lower k, or describe the blur by psf= or (A, A_bar).")
        count = min(count, short - 1)  # The most that ARPACK finds.
        scale = self.gain()
        matrix = self.matrix * (1 / scale)
        triplets = banded_svd(matrix, count) if scipy.sparse.issparse(matrix) else None
        left, values, right = triplets or _leading_triplets(aslinearoperator(matrix), count)
        return self._basis(left, scale * values, right, _PARTIAL_CUTOFF, complete=False)

    def is_partial(self, count: int) -> bool:
        """Tell whether to find only ``count`` vectors. Past a third, a full SVD is cheaper."""
        short, long = sorted(map(int, self.matrix.shape))
        return 3 * count < short or short * long > MAX_SVD_ENTRIES


def _leading_triplets(matrix: LinearOperator, count: int) -> tuple[Floats, Floats, Floats]:
    """Return the first ``count`` rows of ``U'`` and ``V'``, with their singular values between.

    A Krylov space holds one vector of each repeated singular value, and only rounding adds the
    others. So the search is repeated, from a new start, on what the vectors found leave over.
    """
    rng = np.random.default_rng(0)

    def search(operator: LinearOperator, n_wanted: int, tol: float = 0) -> tuple[Floats, ...]:
        u, values, vt = svds(operator, n_wanted, tol=tol, v0=rng.normal(size=min(matrix.shape)))
        return u.T, values, vt

    found = search(matrix, count)
    n_missing = 1
    while True:
        largest = np.argsort(-found[1], kind="stable")[:count]
        left, values, right = (each[largest] for each in found)
        rest = matrix - aslinearoperator(left.T * values) @ aslinearoperator(right)
        least = max(values[-1] * (1 + _ROUGH_TOL**2), _PARTIAL_CUTOFF * values[0])
        if values[-1] <= _PARTIAL_CUTOFF * values[0] or search(rest, 1, _ROUGH_TOL)[1][0] <= least:
            return left, values, right
        n_missing = min(2 * n_missing, count)
        pairs = zip((left, values, right), search(rest, n_missing), strict=True)
        found = tuple(map(np.concatenate, pairs))


@dataclass(frozen=True, eq=False, kw_only=True)
class Kronecker(Operator):
    """The map ``F -> A F A_bar'`` of eq. (8), whose matrix is never formed."""

    factors: tuple[Floats, Floats]

    def apply(self, z: Floats) -> Floats:
        return self.factors[0] @ z @ self.factors[1].T

    def adjoint(self, data: Floats) -> Floats:
        return self.factors[0].T @ data @ self.factors[1]

    def factorise(self, n_wanted: int | None) -> Basis:
        return self._basis(per_axis=False)

    def factorise_per_axis(self) -> Basis:
        return self._basis(per_axis=True)

    def _basis(self, *, per_axis: bool) -> Basis:
        first = _svd(self.factors[0])
        second = first if np.array_equal(*self.factors) else _svd(self.factors[1])
        (left0, values0, right0), (left1, values1, right1) = first, second
        values = np.outer(values0, values1).ravel()
        # Products that tie go by i**2 + j**2, which for a blur puts smoother vectors first.
        roughness = np.add.outer(np.arange(len(values0)) ** 2.0, np.arange(len(values1)) ** 2.0)
        height, width = (int((s > self.cutoff * s[0]).sum()) for s in (values0, values1))
        return KroneckerBasis(
            shape=self.shape,
            singular_values=values,
            ranking=rank_order(values, self.cutoff, roughness.ravel()),
            left=(left0, left1),
            right=(right0, right1),
            ranks=(height, width) if per_axis else None,
        )


def as_dense(matrix: Any) -> Floats:
    """Return the entries of a matrix that is small enough for a full SVD."""
    check_svd_size(*matrix.shape)
    if isinstance(matrix, np.ndarray):
        return matrix
    if scipy.sparse.issparse(matrix):
        return matrix.toarray()
    m, n = matrix.shape
    return np.asarray(matrix @ np.eye(n) if n <= m else (matrix.T @ np.eye(m)).T, np.float64)


def check_svd_size(n_rows: int, n_columns: int) -> None:
    """Refuse a full SVD that would exhaust memory or patience."""
    check_size(
        n_rows * n_columns,
        MAX_SVD_ENTRIES,
        "The number of entries in a matrix for a full SVD",
        "Pass a sparse matrix or a LinearOperator, of which a partial SVD is taken, or describe "
        "the blur by psf= with truncation='largest'.",
    )


def zero_operator_error() -> ValueError:
    """Return the error for an operator that maps everything to zero."""
    return ValueError(
        "operator or psf maps everything to zero, so the data says nothing. Give one with "
        "non-zero entries."
    )


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return ``U'``, the singular values and ``V'``."""
    m, n = matrix.shape
    gain = matrix[0, 0]
    if m == n and gain != 0 and np.count_nonzero(matrix) == n and (matrix.diagonal() == gain).all():
        # Without blur any basis is singular, and the cosines put smooth vectors first.
        cosines = scipy.fft.dct(np.eye(n), axis=0, norm="ortho")
        return np.sign(gain) * cosines, np.full(n, abs(gain)), cosines
    if m == n and np.array_equal(matrix, matrix.T):  # An eigendecomposition is much faster.
        eigenvalues, vectors = np.linalg.eigh(matrix)
        by_size = np.argsort(-np.abs(eigenvalues), kind="stable")
        signs, right = np.copysign(1, eigenvalues[by_size]), vectors.T[by_size]
        return signs[:, None] * right, np.abs(eigenvalues[by_size]), right
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    return u.T, values, vt
