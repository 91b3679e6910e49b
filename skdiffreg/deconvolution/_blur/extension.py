"""Extending blurred data to a periodic array, so that the FFT diagonalises its blur."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, cg

from skdiffreg._core.calculus import periodic_laplacian
from skdiffreg._core.norms import rms
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.trends import fit_polynomial

# The numerical rank of an extended problem ends here: components with a smaller relative gain
# would amplify the guess in the margin more than they restore.
EXTENDED_CUTOFF = 1e-3

# The least ratio of noise variance to the variance of the sharp image's gradient that is assumed.
_NOISE_RATIO = 1e-4
_RTOL = 1e-4
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Extension:
    """Data of ``data_shape`` as a window on a periodic problem of ``shape``.

    Attributes
    ----------
    transfer : ndarray
        The real FFT of the blur on ``shape``.
    order : int
        Polynomials with no differences of this order go on into the margin. Constants always do.
    measures_noise : bool
        Whether the margin allows for the data's own noise, or assumes that there is little.
    """

    data_shape: tuple[int, ...]
    shape: tuple[int, ...]
    transfer: np.ndarray
    order: int = 1
    measures_noise: bool = False

    @property
    def share(self) -> float:
        """The part of the periodic problem's data that was measured."""
        return math.prod(self.data_shape) / math.prod(self.shape)

    @property
    def window(self) -> tuple[slice, ...]:
        """Where the data lies."""
        return window(self.data_shape, self.shape)

    def fill(self, data: Floats) -> Floats:
        """Return the data with its margin."""
        gain = np.abs(self.transfer)
        trend: Floats = np.zeros(self.shape)
        if self.order > 1:
            polynomial = fit_polynomial(self._observe, gain.max(), self.shape, self.order, data)
            trend = convolve_periodic(polynomial, self.transfer)
        rest = data - trend[self.window]
        ratio = self._noise_ratio(rest, gain / gain.max()) if self.measures_noise else 0.0
        return trend + extend(rest, self.shape, gain, max(ratio, _NOISE_RATIO))

    def _observe(self, z: Floats) -> Floats:
        return convolve_periodic(z, self.transfer)[self.window]

    def _noise_ratio(self, data: Floats, gain: Floats) -> float:
        """Estimate the variance of the noise over that of the sharp image's gradient.

        Blurring once more removes most of the noise, and keeps ``mean(gain**4)`` of the gradient.
        """
        sides = zip(self.window, self.shape, strict=True)
        padded = np.pad(data, [(part.start, side - part.stop) for part, side in sides], "edge")
        smoothed = convolve_periodic(padded - data.flat[0], gain)[self.window]
        axes = [axis for axis, side in enumerate(data.shape) if side > 1]
        slope = math.hypot(*(rms(np.diff(smoothed, axis=axis)) for axis in axes))
        return (_finest_detail(data) / slope) ** 2 * float(np.mean(gain**4)) if slope else 0.0


def _finest_detail(data: Floats) -> float:
    """Return the root mean square of high differences, which for white noise is its deviation.

    The margin is part of the problem at a given ``k``, so it does not depend on a `NoiseModel`.
    """
    for axis, side in enumerate(data.shape):
        order = min(4, side // 2)
        data = np.diff(data, order, axis) / math.sqrt(math.comb(2 * order, order))
    return rms(data)


def extended_shape(shape: tuple[int, ...], psf_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Leave room for the light that the blur brings in, and for opposite borders to meet."""
    return tuple(
        scipy.fft.next_fast_len(side + 2 * (width - 1), real=True)
        for side, width in zip(shape, psf_shape, strict=True)
    )


def window(inner: tuple[int, ...], outer: tuple[int, ...]) -> tuple[slice, ...]:
    """Return where an array of shape ``inner`` lies in its extension."""
    return tuple(slice((b - a) // 2, (b - a) // 2 + a) for a, b in zip(inner, outer, strict=True))


def convolve_periodic(array: Floats, transfer: np.ndarray) -> Floats:
    """Convolve a periodic array with the kernel whose real FFT is ``transfer``."""
    return scipy.fft.irfftn(transfer * scipy.fft.rfftn(array), array.shape)


def extend(
    data: Floats, shape: tuple[int, ...], gain: Floats, noise_ratio: float = _NOISE_RATIO
) -> Floats:
    """Fill the margin with the most likely continuation of a blurred image.

    ``gain`` is the modulus of the blur's real FFT. An image with a white gradient, blurred and
    with noise added, has the power ``gain**2 / laplacian + noise_ratio`` at each frequency. The
    margin minimises the energy divided by that power, so it has little of what the blur removes
    and deblurring would amplify.
    """
    level, scale = data.mean(), np.ptp(data)
    filled = np.zeros(shape)
    margin = np.ones(shape, bool)
    margin[window(data.shape, shape)] = False
    if scale == 0:
        return filled + data.flat[0]
    filled[~margin] = (data.ravel() - level) / scale

    laplacian = periodic_laplacian(shape, [1.0] * len(shape)) + max(shape) ** -2.0
    power = (gain / gain.max()) ** 2 / laplacian + noise_ratio

    def on_margin(response: Floats) -> LinearOperator:
        def matvec(values: Floats) -> Floats:
            checkpoint()
            array = np.zeros(shape)
            array[margin] = values
            return convolve_periodic(array, response)[margin]

        return LinearOperator((int(margin.sum()),) * 2, matvec, dtype=np.float64)

    # Any margin gives a valid problem, so the last iterate serves if the steps run out.
    filled[margin], _ = cg(
        on_margin(1 / power),
        -convolve_periodic(filled, 1 / power)[margin],
        rtol=_RTOL,
        maxiter=_MAX_STEPS,
        M=on_margin(power),
    )
    return level + scale * filled
