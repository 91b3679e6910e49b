"""The blur as solvers see it: of norm 1, on every channel, with the margin that it reaches."""

import math
from abc import ABC, abstractmethod
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.deconvolution._blur.convolution import PAD_MODES, Convolution
from skdiffreg.deconvolution._blur.operators import Kronecker, Matrix, Operator, as_dense

Window = tuple[slice, ...]

_ROUNDING = 1e-12
_NEGLIGIBLE = 1e-16  # Smaller entries, as in the tails of a bell, would only widen a band.
_SHORT = 300
_POWER_STEPS = 30
_POWER_SAFETY = 1.05  # The power method approaches a norm from below.


def make_forward(operator: Operator) -> "Forward":
    """Prepare a checked operator for the solvers."""
    return FramedBlur(operator) if isinstance(operator, Convolution) else PlainBlur(operator)


def _window(corner: Shape, shape: Shape) -> Window:
    return slice(None), *(slice(at, at + side) for at, side in zip(corner, shape, strict=True))


def _fast_shape(shape: Shape) -> Shape:
    return tuple(scipy.fft.next_fast_len(side, real=True) for side in shape)


class Forward(ABC):
    """``A / gain``, from unknowns of ``shape`` to data.

    Attributes
    ----------
    shape, frame : tuple of int
        The sides of the unknowns, and of a periodic array that has room for them.
    place : tuple of slice
        Where the unknowns lie in the frame.
    inside : tuple of slice
        The part of the unknowns that is returned.
    tied : bool
        Whether a boundary condition ties the frame around ``place`` to the unknowns.
    is_identity : bool
        Whether there is known to be no blur.
    """

    operator: Operator
    gain: float
    shape: Shape
    frame: Shape
    place: Window
    inside: Window
    tied = is_identity = False

    @abstractmethod
    def apply(self, z: Floats) -> Floats:
        """Return ``A z``."""

    @abstractmethod
    def adjoint(self, y: Floats) -> Floats:
        """Return ``A' y``."""

    @cached_property
    def psf(self) -> Floats | None:
        """The kernel, if the operator is a convolution however it was given."""
        return self.operator.kernel()

    @cached_property
    def rows(self) -> Any:
        """The matrix of one channel, as compressed rows with sorted columns."""
        matrix = scipy.sparse.csr_array(self._entries())
        matrix.sum_duplicates()
        matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0
        matrix.eliminate_zeros()
        return matrix

    @abstractmethod
    def _entries(self) -> Any:
        """Return a new matrix, sparse or dense."""

    @property
    @abstractmethod
    def n_entries(self) -> int:
        """How many values `rows` may store."""

    @abstractmethod
    def has_negative_entry(self) -> bool:
        """Tell whether the blur is seen to have an entry below 0, beyond rounding."""

    def spectrum(self, framed: Floats) -> np.ndarray:
        """Return the real FFT of each channel of a frame."""
        return scipy.fft.rfftn(framed, axes=range(1, framed.ndim))

    def framed(self, spectrum: np.ndarray) -> Floats:
        """Invert `spectrum`, which is overwritten."""
        return scipy.fft.irfftn(spectrum, self.frame, range(1, spectrum.ndim), overwrite_x=True)

    def embed(self, array: Floats, window: Window) -> Floats:
        """Put an array into a frame of zeros."""
        framed = np.zeros((len(array), *self.frame), array.dtype)
        framed[window] = array
        return framed


class PlainBlur(Forward):
    """An operator of which only the action is used."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.shape = operator, operator.shape
        self.frame = _fast_shape(self.shape)
        self.place = self.inside = _window((0,) * len(self.shape), self.shape)
        self.gain = _POWER_SAFETY * _largest_singular_value(operator)

    def apply(self, z: Floats) -> Floats:
        return np.array([self.operator.apply(channel) for channel in z], np.float64) / self.gain

    def adjoint(self, y: Floats) -> Floats:
        return np.array([self.operator.adjoint(channel) for channel in y], np.float64) / self.gain

    def _entries(self) -> Any:
        if isinstance(self.operator, Kronecker):
            return scipy.sparse.kron(*self.operator.factors, format="csr") / self.gain
        assert isinstance(self.operator, Matrix)
        stored = self._sparse
        return (as_dense(self.operator.matrix) if stored is None else stored) / self.gain

    @property
    def n_entries(self) -> int:
        if self._sparse is not None:
            return int(self._sparse.nnz)
        return math.prod(self.shape) * math.prod(self.operator.data_shape)

    def has_negative_entry(self) -> bool:
        if self._sparse is not None:
            return bool(self._sparse.min() < -_ROUNDING * self.gain)
        # Few spikes at a time, so that they cannot cover each other's dips.
        draws = np.random.default_rng(0).permutation(math.prod(self.shape)).reshape(1, *self.shape)
        return any(self.apply(1.0 * (draws % 32 == k)).min() < -_ROUNDING for k in range(32))

    @property
    def _sparse(self) -> Any:
        """The operator's matrix if that is sparse, or None."""
        matrix = getattr(self.operator, "matrix", None)
        return matrix if scipy.sparse.issparse(matrix) else None


def _largest_singular_value(operator: Operator) -> float:
    """Estimate the largest singular value, without squaring anything that could overflow."""
    vector: Floats = 1 + np.random.default_rng(0).normal(size=operator.shape)
    for _ in range(_POWER_STEPS):
        checkpoint()
        image = operator.apply(vector / np.linalg.norm(vector))
        peak = float(np.abs(image).max())
        vector = operator.adjoint(image / peak) / peak
    return peak * math.sqrt(np.linalg.norm(vector))


class FramedBlur(Forward):
    """A convolution: extend the unknowns, convolve the frame, and cut out the data's ``window``."""

    operator: Convolution

    def __init__(self, operator: Convolution) -> None:
        self.operator, sides, psf = operator, operator.shape, operator.psf
        origin = (0,) * psf.ndim
        self.widths = [((width - 1) // 2, width // 2) for width in psf.shape]
        reach = tuple(side + width - 1 for side, width in zip(sides, psf.shape, strict=True))
        periodic, unknown = operator.boundary == "periodic", operator.boundary == "unknown"
        self.shape = reach if unknown else sides
        self.frame = sides if periodic else _fast_shape(reach)
        self.window = _window(origin if periodic else tuple(w for w, _ in self.widths), sides)
        whole = _window(origin, self.shape)
        self.place, self.inside = (whole, self.window) if unknown else (self.window, whole)
        self.reach = _window(origin, reach)
        self.is_identity = psf.size == 1
        self.tied = not (periodic or unknown or self.is_identity)
        transfer = operator.transfer(self.frame)
        self.gain = float(np.abs(transfer).max()) or float(np.abs(psf).max())
        self.transfer = transfer / self.gain

    def apply(self, z: Floats) -> Floats:
        if self._small is not None:
            return z @ self._small.T
        spectrum = self.spectrum(self.extend(z))
        spectrum *= self.transfer
        return self.framed(spectrum)[self.window]

    def adjoint(self, y: Floats) -> Floats:
        if self._small is not None:
            return y @ self._small
        spectrum = self.spectrum(self.embed(y, self.window))
        spectrum *= self.transfer.conj()
        return self.fold(self.framed(spectrum))

    @cached_property
    def _small(self) -> Floats | None:
        """The dense matrix of a short signal, whose products are faster than the FFT's calls."""
        return self.rows.toarray() if len(self.shape) == 1 and self.shape[0] <= _SHORT else None

    def has_negative_entry(self) -> bool:
        return bool(self.operator.psf.min() < -_ROUNDING * self.gain)

    def extend(self, z: Floats) -> Floats:
        """Put the unknowns into the frame, with any reflections around them."""
        if self._reflects:
            return self.embed(np.pad(z, [(0, 0), *self.widths], "symmetric"), self.reach)
        return self.embed(z, self.place)

    def fold(self, framed: Floats) -> Floats:
        """Apply the transpose of `extend`."""
        if not self._reflects:
            return framed[self.place]
        folded = framed[self.reach]
        for axis, sources in enumerate(self._sources, 1):
            lines, inner = np.moveaxis(folded, axis, 0), self.place[axis]
            kept = lines[inner].copy(order="K")
            for at in (*range(inner.start), *range(inner.stop, len(lines))):
                kept[sources[at]] += lines[at]
            folded = np.moveaxis(kept, 0, axis)
        return folded

    @cached_property
    def copies(self) -> Floats:
        """How often `extend` puts each unknown into the frame."""
        return self.fold(np.ones((1, *self.frame), np.float32))

    def _entries(self) -> Any:
        psf, sides = self.operator.psf, self.operator.shape
        size, taps = math.prod(self.shape), np.flip(psf).ravel() / self.gain
        # Each place that the psf reaches holds the index of an unknown, or -size for a zero.
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(psf.ndim)]
        lines = [np.where(s < 0, -size, s * k) for s, k in zip(self._sources, strides, strict=True)]
        places = np.lib.stride_tricks.sliding_window_view(
            reduce(np.add.outer, lines).astype(np.int32), psf.shape
        )
        columns = places.reshape(math.prod(sides), psf.size)
        values, starts = np.where(columns < 0, 0, taps), psf.size * np.arange(len(columns) + 1)
        parts = values.ravel(), np.maximum(columns, 0).ravel(), starts.astype(np.int32)
        return scipy.sparse.csr_array(parts, (len(columns), size))

    @property
    def n_entries(self) -> int:
        return math.prod(self.operator.shape) * self.operator.psf.size

    @property
    def _reflects(self) -> bool:
        return self.tied and self.operator.boundary == "neumann"

    @cached_property
    def _sources(self) -> list[Indices]:
        """For each axis, the unknown that each place within reach holds, or -1 for a zero."""
        if self.operator.boundary == "unknown":
            return [np.arange(side) for side in self.shape]
        mode = PAD_MODES[self.operator.boundary]
        pairs = zip(self.shape, self.widths, strict=True)
        return [np.pad(np.arange(1, side + 1), widths, mode) - 1 for side, widths in pairs]
