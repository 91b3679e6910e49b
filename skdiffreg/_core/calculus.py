"""Differences of whole arrays, and the cosine basis in which their Laplacian is diagonal.

``D1`` stacks the forward differences along ``axes``, each divided by its step in ``spacing``.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from skdiffreg._core.typing import Floats, Indices, Mask


def difference(u: Floats, axis: int) -> Floats:
    """Return the forward differences, followed by a zero."""
    return np.diff(u, axis=axis, append=u.take([-1], axis))


def periodic_laplacian(shape: tuple[int, ...], spacing: Sequence[float]) -> Floats:
    """Return the real FFT of ``D1' D1`` on a periodic grid."""
    frequencies = np.ix_(*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1]))
    pairs = zip(frequencies, spacing, strict=True)
    return np.asarray(sum((2 * np.sin(np.pi * f) / step) ** 2 for f, step in pairs))


def laplace_spectrum(
    shape: tuple[int, ...], axes: Sequence[int], spacing: Sequence[float] | None = None
) -> Floats:
    """Return the eigenvalues of ``D1' D1``, to broadcast against ``shape``; eq. (31) of Didas."""
    spectrum = np.zeros((1,) * len(shape))
    for axis, step in zip(axes, spacing or [1.0] * len(axes), strict=True):
        n = shape[axis]
        line = (2 / step * np.sin(np.arange(n) * (np.pi / (2 * n)))) ** 2
        spectrum = spectrum + line.reshape(n, *[1] * (len(shape) - 1 - axis % len(shape)))
    return spectrum


def divide_spectrum(u: Floats, spectrum: Floats, axes: Sequence[int]) -> Floats:
    """Solve a system that is diagonal in the cosine basis."""
    coefficients = scipy.fft.dctn(u, axes=axes)
    coefficients /= spectrum
    return scipy.fft.idctn(coefficients, axes=axes, overwrite_x=True)


def solve_poisson(
    source: Floats, axes: Sequence[int], spacing: Sequence[float] | None = None
) -> Floats:
    """Return the ``z`` of mean 0 for which ``D1' D1 z`` is ``source`` less its mean."""
    spectrum = laplace_spectrum(source.shape, axes, spacing)
    spectrum.flat[0] = np.inf
    return divide_spectrum(source, spectrum, axes)


def run_lengths(marks: Mask) -> Indices:
    """Return, for each entry, the length of the run of equal marks that it lies in."""
    lengths = np.diff(np.flatnonzero(np.concatenate([[True], marks[1:] != marks[:-1], [True]])))
    return np.repeat(lengths, lengths)[: len(marks)]
