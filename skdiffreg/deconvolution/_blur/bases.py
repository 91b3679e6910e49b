"""The singular value decomposition ``A = U diag(sigma) V'``, in one form for each structure."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.fft

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.extension import EXTENDED_CUTOFF, Extension

Shape = tuple[int, ...]
Count = int | tuple[int, int]  # A value of k; the pair belongs to the square truncation.
Projector = Callable[[Floats], Floats]

EPS = float(np.finfo(np.float64).eps)
_TIE = 1e-12


def rank_order(singular_values: Floats, cutoff: float, tie_key: Floats | None = None) -> Indices:
    """List the singular values above ``cutoff`` times the largest, from large to small.

    Values equal up to rounding go by ``tie_key`` and then by position, so that a ``k`` which
    splits a tie keeps the same vectors on every machine.
    """
    by_size = np.argsort(-singular_values, kind="stable")
    values = singular_values[by_size]
    by_size, values = (array[values > cutoff * values[0]] for array in (by_size, values))
    steps = -np.diff(values, prepend=values[:1]) > _TIE * values + 4 * EPS * values[:1]
    keys = by_size if tie_key is None else tie_key[by_size]
    return by_size[np.lexsort((by_size, keys, np.cumsum(steps)))]


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis(ABC):
    """Orthonormal right singular vectors, and the way from data to their coefficients.

    Attributes
    ----------
    shape : tuple of int
        The shape of a solution.
    singular_values : ndarray
        One for each coefficient, in the layout of `analyse` and `expand`.
    ranking : ndarray of int
        The positions of those that are not numerically zero, largest first.
    complete : bool
        False if the operator has further singular values, which were not computed.
    extension : Extension or None
        If the border is unknown, the way from the data to the periodic problem of this basis.
    """

    shape: Shape
    singular_values: Floats
    ranking: Indices
    complete: bool = True
    extension: Extension | None = None

    def expand(self, data: Floats) -> Floats:
        """Return ``U' data``."""
        return self._expand(data if self.extension is None else self.extension.fill(data))

    @abstractmethod
    def _expand(self, data: Floats) -> Floats:
        """Return ``U' data`` for data that has any margin it needs."""

    @abstractmethod
    def analyse(self, z: Floats) -> Floats:
        """Return ``V' z``."""

    @abstractmethod
    def synthesise(self, coefficients: Floats) -> Floats:
        """Return ``V coefficients``, in the shape of a solution."""

    @property
    def max_k(self) -> int:
        """The numerical rank: no larger ``k`` keeps more."""
        return len(self.ranking)

    @property
    def is_full_svd(self) -> bool:
        """Whether these are singular vectors, and all of them."""
        return self.complete

    @property
    def share(self) -> float:
        """The part of the problem's data that was measured, the rest being an extension."""
        return 1.0 if self.extension is None else self.extension.share

    @property
    def dof_per_component(self) -> float:
        """More than `share`, as a margin that is made from the data fits its noise too."""
        return min(1.0, 1.5 * self.share)

    def cap(self, k: Count) -> Count:
        """Return ``k``, or the numerical rank if that is smaller."""
        assert isinstance(k, int)
        return min(k, self.max_k)

    def kept(self, k: Count) -> Indices:
        """Return the positions of the coefficients that the data fixes."""
        assert isinstance(k, int)
        return self.ranking[:k]

    def coefficients(self, expanded: Floats, k: Count) -> Floats:
        """Return the kept coefficients of the TSVD solution, ``u_i' b / sigma_i``."""
        kept = self.kept(k)
        return expanded[kept] / self.singular_values[kept]

    def dof(self, k: Count) -> float:
        """Return how many dimensions of the noise a solution reproduces."""
        return self.dof_per_component * len(self.kept(k))

    def combine(self, kept: Indices, coefficients: Floats) -> Floats:
        """Return ``V_k coefficients``."""
        padded = np.zeros(len(self.singular_values))
        padded[kept] = coefficients
        return self.synthesise(padded)

    def vectors(self, kept: Indices) -> Floats:
        """Return ``V_k'`` as a dense matrix."""
        rows = np.empty((len(kept), math.prod(self.shape)))
        for i in range(len(kept)):
            rows[i] = self.combine(kept[i : i + 1], np.ones(1)).ravel()
        return rows

    def projector(self, kept: Indices) -> Projector:
        """Return the map ``z -> V_k V_k' z``."""
        mask = self.mask(kept)
        return lambda z: self.synthesise(mask * self.analyse(z))

    def mask(self, kept: Indices) -> Floats:
        """Return 1 for each kept coefficient, and 0 for the others."""
        return np.bincount(kept, minlength=len(self.singular_values)).astype(np.float64)

    def window(self) -> tuple[slice, ...]:
        """Return the part of a solution that the caller asked for."""
        if self.extension is not None:
            return self.extension.window
        return tuple(slice(0, side) for side in self.shape)

    def extended(self, extension: Extension) -> Self:
        """Return this basis of a periodic problem, for the data in a window on it."""
        sizes = self.singular_values[self.ranking]
        ranking = self.ranking[sizes > EXTENDED_CUTOFF * sizes.max(initial=0)]
        return replace(self, ranking=ranking, extension=extension)

    def trimmed(self, k: Count) -> "Basis":
        """Return a basis that serves up to ``k``, and may be smaller and faster for it."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixBasis(Basis):
    """Singular vectors stored as the rows of ``left`` and ``right``: all, or the leading ones."""

    left: Floats
    right: Floats

    def _expand(self, data: Floats) -> Floats:
        return self.left @ data.ravel()

    def analyse(self, z: Floats) -> Floats:
        return self.right @ z.ravel()

    def synthesise(self, coefficients: Floats) -> Floats:
        return (coefficients @ self.right).reshape(self.shape)

    def vectors(self, kept: Indices) -> Floats:
        return self.right[kept]

    def projector(self, kept: Indices) -> Projector:
        rows = self.vectors(kept)
        return lambda z: ((rows @ z.ravel()) @ rows).reshape(self.shape)

    def trimmed(self, k: Count) -> Basis:
        kept = self.kept(k)
        return replace(
            self,
            left=self.left[kept],
            right=self.right[kept],
            singular_values=self.singular_values[kept],
            ranking=np.arange(len(kept)),
            complete=self.complete and len(kept) == self.max_k,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class KroneckerBasis(Basis):
    """Products of the singular vectors of two factors, eq. (16); each factor's are in rows.

    ``ranks`` holds the factors' numerical ranks if ``k`` counts per axis, as in eq. (17).
    """

    left: tuple[Floats, Floats]
    right: tuple[Floats, Floats]
    ranks: tuple[int, int] | None = None

    def _expand(self, data: Floats) -> Floats:
        return (self.left[0] @ data @ self.left[1].T).ravel()

    def analyse(self, z: Floats) -> Floats:
        return (self.right[0] @ z @ self.right[1].T).ravel()

    def synthesise(self, coefficients: Floats) -> Floats:
        return self.right[0].T @ coefficients.reshape(len(self.right[0]), -1) @ self.right[1]

    @property
    def max_k(self) -> int:
        return len(self.ranking) if self.ranks is None else max(self.ranks)

    def cap(self, k: Count) -> Count:
        if isinstance(k, int) or self.ranks is None:
            return super().cap(k)
        return min(k[0], self.ranks[0]), min(k[1], self.ranks[1])

    def kept(self, k: Count) -> Indices:
        if self.ranks is None:
            return super().kept(k)
        height, width = (k, k) if isinstance(k, int) else k
        i, j = np.divmod(self.ranking, len(self.right[1]))
        return self.ranking[(i < height) & (j < width)]

    def thin_factors(self, kept: Indices) -> tuple[Floats, Floats, Floats]:
        """Return the leading vectors of each factor that ``kept`` uses, and its mask on them."""
        height, width = (int(index.max()) + 1 for index in np.divmod(kept, len(self.right[1])))
        mask = self.mask(kept).reshape(len(self.right[0]), -1)
        return self.right[0][:height], self.right[1][:width], mask[:height, :width]

    def projector(self, kept: Indices) -> Projector:
        first, second, mask = self.thin_factors(kept)
        return lambda z: first.T @ (mask * (first @ z @ second.T)) @ second


@dataclass(frozen=True, eq=False, kw_only=True)
class CosineBasis(Basis):
    """The cosine transform, which diagonalises a symmetric blur with reflecting borders."""

    signs: Floats

    def _expand(self, data: Floats) -> Floats:
        return self.signs * self.analyse(data)

    def analyse(self, z: Floats) -> Floats:
        return scipy.fft.dctn(z, norm="ortho").ravel()

    def synthesise(self, coefficients: Floats) -> Floats:
        return scipy.fft.idctn(coefficients.reshape(self.shape), norm="ortho")


@dataclass(frozen=True, eq=False, kw_only=True)
class FourierBasis(Basis):
    """The real Fourier (Hartley) vectors ``cos + sin``, for a periodic blur.

    ``transfer`` is the blur's real FFT.
    """

    transfer: np.ndarray

    def _expand(self, data: Floats) -> Floats:
        # U is V shifted by the blur's phase.
        unshifted = scipy.fft.rfftn(data) * np.exp(-1j * np.angle(self.transfer))
        return self.analyse(scipy.fft.irfftn(unshifted, self.shape))

    def analyse(self, z: Floats) -> Floats:
        spectrum = scipy.fft.fftn(z, norm="ortho").ravel()
        return spectrum.real - spectrum.imag

    def synthesise(self, coefficients: Floats) -> Floats:
        return self.analyse(coefficients.reshape(self.shape)).reshape(self.shape)

    def projector(self, kept: Indices) -> Projector:
        # On the half spectrum Z, masking frequencies f and -f gives even Z - i odd conj(Z),
        # where the odd part of the mask is zero unless k splits such a pair.
        mask = self.mask(kept).reshape(self.shape)
        mirrored = np.roll(np.flip(mask), 1, range(mask.ndim))
        half = (..., slice(self.shape[-1] // 2 + 1))
        even, odd = (mask + mirrored)[half] / 2, (mask - mirrored)[half] / 2
        split = np.nonzero(odd)
        turn = -1j * odd[split]

        def project(z: Floats) -> Floats:
            spectrum = scipy.fft.rfftn(z)
            crossed = turn * spectrum[split].conj()
            spectrum *= even
            spectrum[split] += crossed
            return scipy.fft.irfftn(spectrum, self.shape, overwrite_x=True)

        return project
