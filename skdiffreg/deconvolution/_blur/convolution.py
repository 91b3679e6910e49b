"""A blur given by its point-spread function, and the cheapest exact SVD that it has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.fft

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import Basis, CosineBasis, FourierBasis, Shape, rank_order
from skdiffreg.deconvolution._blur.extension import (
    Extension,
    convolve_periodic,
    extended_shape,
    window,
)
from skdiffreg.deconvolution._blur.operators import Kronecker, Matrix, Operator, check_svd_size

# Where an array that has no margin must be blurred with the border unknown, its edge continues.
PAD_MODES: dict[str, Any] = {
    "neumann": "symmetric",
    "zero": "constant",
    "periodic": "wrap",
    "unknown": "edge",
}

# Up to these sizes a blur that no transform diagonalises gets a dense SVD; past them the data
# is extended to a periodic array.
MAX_EXACT_SAMPLES = 4096
MAX_EXACT_PIXELS = 1600
_QUICK_SVD = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class Convolution(Operator):
    """Convolution with ``psf``, whose centre is at ``psf.shape // 2``, as in ``scipy.ndimage``.

    It has any number of axes. ``precision`` is the relative rounding error in ``psf``, within
    which it counts as symmetric or separable. Beyond an unknown border, polynomials with no
    differences of ``trend_order`` go on.
    """

    psf: Floats
    boundary: str
    precision: float
    trend_order: int = 1

    def apply(self, z: Floats) -> Floats:
        """Return ``A z``. A solution of the extended problem brings its own margin."""
        if z.shape != self.shape:
            return convolve_periodic(z, self.transfer(z.shape))[window(self.shape, z.shape)]
        padded = np.append(z, 0.0)[self._sources]
        return convolve_periodic(padded, self._padded_transfer)[self._interior]

    def adjoint(self, data: Floats) -> Floats:
        padded = np.zeros(self._sources.shape)
        padded[self._interior] = data
        spread = convolve_periodic(padded, self._padded_transfer.conj())
        folded = np.bincount(self._sources.ravel(), spread.ravel(), data.size + 1)
        return np.asarray(folded[:-1], np.float64).reshape(self.shape)

    def kernel(self) -> Floats:
        return self.psf

    def transfer(self, shape: Shape) -> np.ndarray:
        """Return the real FFT of the psf, wrapped around an array of ``shape``."""
        wrapped = np.zeros(shape)
        offsets = [(np.arange(w) - w // 2) % n for w, n in zip(self.psf.shape, shape, strict=True)]
        np.add.at(wrapped, np.ix_(*offsets), self.psf)
        return scipy.fft.rfftn(wrapped)

    @cached_property
    def spread(self) -> Shape:
        """The width along each axis that holds nearly all of the psf's weight."""
        widths = []
        for profile in profiles(np.abs(self.psf)):
            low, high = np.searchsorted(np.cumsum(profile) / profile.sum(), [1e-4, 1 - 1e-4])
            widths.append(int(high - low) + 1)
        return tuple(widths)

    @property
    def has_quick_svd(self) -> bool:
        """Whether `factorise` is sure to take no longer than some dozens of convolutions."""
        is_cosine = self.boundary == "neumann" and self._is_symmetric()
        return is_cosine or self.boundary == "periodic" or math.prod(self.shape) <= _QUICK_SVD

    def factorise(self, n_wanted: int | None) -> Basis:
        if self.boundary == "periodic":
            return self._fourier_basis()
        if self.psf.size == 1 or (self.boundary == "neumann" and self._is_symmetric()):
            return self._cosine_basis()
        if self.boundary != "unknown":
            if max(self.shape) <= MAX_EXACT_SAMPLES and (pair := self._separate()) is not None:
                return pair.factorise(n_wanted)
            limit = MAX_EXACT_SAMPLES if len(self.shape) == 1 else MAX_EXACT_PIXELS
            if math.prod(self.shape) <= limit:
                dense = Matrix(shape=self.shape, data_shape=self.shape, matrix=self._matrix())
                return dense.factorise(n_wanted)
        periodic, extension = self._extend()
        return periodic.factorise(n_wanted).extended(extension)

    def factorise_per_axis(self) -> Basis:
        blur, extension = self.enclose()
        pair = blur._separate()
        basis = super().factorise_per_axis() if pair is None else pair.factorise_per_axis()
        return basis if extension is None else basis.extended(extension)

    def enclose(self) -> tuple[Self, Extension | None]:
        return self._extend() if self.boundary == "unknown" and self.psf.size > 1 else (self, None)

    def _extend(self) -> tuple[Self, Extension]:
        """Return the periodic blur of a larger array, and the way to fill that from the data."""
        shape, unknown = extended_shape(self.shape, self.psf.shape), self.boundary == "unknown"
        extension = Extension(
            data_shape=self.shape,
            shape=shape,
            transfer=self.transfer(shape),
            order=self.trend_order if unknown else 1,
            measures_noise=unknown,
        )
        return replace(self, shape=shape, data_shape=shape, boundary="periodic"), extension

    @cached_property
    def _sources(self) -> Indices:
        """For each sample of the padded array, the one it copies; ``size`` stands for zero.

        The far sides get more padding than the psf reaches, up to a length that suits the FFT.
        """
        size = math.prod(self.shape)
        widths = [
            (part.start, scipy.fft.next_fast_len(part.stop + width // 2, real=True) - part.stop)
            for part, width in zip(self._interior, self.psf.shape, strict=True)
        ]
        shifted = np.pad(np.arange(-size, 0).reshape(self.shape), widths, PAD_MODES[self.boundary])
        return shifted + size

    @property
    def _interior(self) -> tuple[slice, ...]:
        reached = tuple(side + w - 1 for side, w in zip(self.shape, self.psf.shape, strict=True))
        return window(self.shape, reached)

    @cached_property
    def _padded_transfer(self) -> np.ndarray:
        return self.transfer(self._sources.shape)

    def _matrix(self) -> Floats:
        size = math.prod(self.shape)
        check_svd_size(size, size)
        matrix, rows = np.zeros((size, size + 1)), np.arange(size)
        flipped = np.flip(self.psf)
        for corner in np.argwhere(flipped):
            view = tuple(map(slice, corner, corner + self.shape))
            matrix[rows, self._sources[view].ravel()] += flipped[tuple(corner)]
        return matrix[:, :-1]

    def _is_symmetric(self) -> bool:
        centred = np.pad(self.psf, [(0, 1 - width % 2) for width in self.psf.shape])
        bound = 4 * self.precision * np.abs(centred).max()
        mirrored = (np.flip(centred, axis) for axis in range(centred.ndim))
        return all(np.abs(centred - mirror).max() <= bound for mirror in mirrored)

    def _separate(self) -> Kronecker | None:
        """Return the same blur as a Kronecker pair, if the psf is an outer product."""
        if self.psf.ndim != 2:
            return None
        i, j = np.unravel_index(np.abs(self.psf).argmax(), self.psf.shape)
        column, row, peak = self.psf[:, j], self.psf[i] / self.psf[i, j], abs(self.psf[i, j])
        if np.abs(self.psf - np.outer(column, row)).max() > 16 * self.precision * peak:
            return None
        factors = self._axis_matrix(column, self.shape[0]), self._axis_matrix(row, self.shape[1])
        return Kronecker(shape=self.shape, data_shape=self.shape, factors=factors)

    def _axis_matrix(self, psf: Floats, n: int) -> Floats:
        """Return the matrix of a 1-D blur with the same boundary."""
        return replace(self, shape=(n,), data_shape=(n,), psf=psf)._matrix()

    def _cosine_basis(self) -> Basis:
        # A reflected array is periodic with twice the length.
        doubled = self.transfer(tuple(2 * side for side in self.shape))
        eigenvalues = doubled.real[tuple(map(slice, self.shape))].ravel()
        frequencies = [np.arange(side) / side for side in self.shape]
        return CosineBasis(
            shape=self.shape,
            singular_values=np.abs(eigenvalues),
            ranking=_smooth_first(np.abs(eigenvalues), frequencies, self.cutoff),
            signs=np.copysign(1, eigenvalues),
        )

    def _fourier_basis(self) -> Basis:
        shape, transfer = self.shape, self.transfer(self.shape)
        values = np.abs(scipy.fft.fftn(scipy.fft.irfftn(transfer, shape))).ravel()
        return FourierBasis(
            shape=shape,
            singular_values=values,
            ranking=_smooth_first(values, [scipy.fft.fftfreq(side) for side in shape], self.cutoff),
            transfer=transfer,
        )


def profiles(weights: Floats) -> list[Floats]:
    """Return the sums of an array over all axes but one, for each axis."""
    axes = set(range(weights.ndim))
    return [weights.sum(axis=tuple(axes - {axis})) for axis in range(weights.ndim)]


def _smooth_first(values: Floats, frequencies: Sequence[Floats], cutoff: float) -> Indices:
    """Rank singular values, breaking ties in favour of low frequencies."""
    return rank_order(values, cutoff, np.ravel(sum(f**2 for f in np.ix_(*frequencies))))
