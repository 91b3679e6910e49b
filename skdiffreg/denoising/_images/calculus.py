"""Differences of whole arrays whose first axis is the rows and whose last is the columns."""

import numpy as np
import scipy.fft

from skdiffreg._core.typing import Floats

AXES = (0, -1)


def difference(u: Floats, axis: int) -> Floats:
    """Return the forward differences, followed by a zero."""
    return np.diff(u, axis=axis, append=u.take([-1], axis))


def transposed_difference(v: Floats, axis: int) -> Floats:
    """Apply the transpose of `difference`."""
    return -np.diff(np.delete(v, -1, axis), axis=axis, prepend=0, append=0)


def gradient(u: Floats) -> Floats:
    """Return ``D1 u``, with the components on axis 1 as in a multiplier."""
    return np.stack([difference(u, axis) for axis in AXES], axis=1)


def laplace_spectrum(shape: tuple[int, ...]) -> Floats:
    """Return the eigenvalues of ``D1' D1`` on images of shape (row, channel, column); eq. (31)."""
    down, across = (4 * np.sin(np.arange(n) * (np.pi / (2 * n))) ** 2 for n in shape[::2])
    return down[:, None, None] + across


def divide_spectrum(u: Floats, spectrum: Floats) -> Floats:
    """Solve a system that is diagonal in the cosine basis."""
    coefficients = scipy.fft.dctn(u, axes=AXES)
    coefficients /= spectrum
    return scipy.fft.idctn(coefficients, axes=AXES, overwrite_x=True)


def solve_poisson(source: Floats) -> Floats:
    """Return the ``z`` of mean 0 for which ``D1' D1 z`` is ``source`` less its mean."""
    spectrum = laplace_spectrum(source.shape)
    spectrum[0, 0, 0] = np.inf
    return divide_spectrum(source, spectrum)
