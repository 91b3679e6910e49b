"""Extending blurred data to a periodic array, so that the FFT diagonalises its blur."""

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, cg

from skdiffreg._core.typing import Floats

# The numerical rank of an extended problem ends here: components with a smaller relative gain
# would amplify the guess in the margin more than they restore.
EXTENDED_CUTOFF = 1e-3

# The assumed ratio of noise variance to the variance of the sharp image's gradient.
_NOISE_RATIO = 1e-4
_RTOL = 1e-4
_MAX_STEPS = 200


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


def extend(data: Floats, shape: tuple[int, ...], gain: Floats) -> Floats:
    """Fill the margin with the most likely continuation of a blurred image.

    ``gain`` is the modulus of the blur's real FFT. An image with a white gradient, blurred and
    with noise added, has the power ``gain**2 / laplacian + noise`` at each frequency. The margin
    minimises the energy divided by that power, so it has little of what the blur removes and
    deblurring would amplify.
    """
    level, scale = data.mean(), np.ptp(data)
    filled = np.zeros(shape)
    margin = np.ones(shape, bool)
    margin[window(data.shape, shape)] = False
    if scale == 0:
        return filled + data.flat[0]
    filled[~margin] = (data.ravel() - level) / scale

    frequencies = [*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])]
    laplacian = sum(4 * np.sin(np.pi * f) ** 2 for f in np.ix_(*frequencies)) + max(shape) ** -2.0
    power = (gain / gain.max()) ** 2 / laplacian + _NOISE_RATIO

    def on_margin(response: Floats) -> LinearOperator:
        def matvec(values: Floats) -> Floats:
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
