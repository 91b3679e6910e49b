"""The blur of the PP-TSVD paper's test problems."""

import math

import numpy as np
import scipy.linalg

from skdiffreg._core.input.parameters import check_integer, check_number, check_size
from skdiffreg._core.typing import Floats

MAX_BLUR_SIZE = 16_384


def gaussian_blur(n: int, sigma: float, band: int | None = None) -> Floats:
    """Build the matrix that blurs ``n`` samples with a Gaussian, taking zeros beyond the ends.

    Entry ``(i, j)`` is ``exp(-(i - j)**2 / (2 sigma**2)) / (sqrt(2 pi) sigma)``. With ``A`` this
    matrix, the pair ``(A, A)`` is the ``blur`` problem of Hansen's Regularization Tools.

    Parameters
    ----------
    n : int
        The number of samples, at most 16,384.
    sigma : float
        The standard deviation of the Gaussian, in samples.
    band : int, optional
        Entries with ``abs(i - j) >= band`` are zero. By default none is cut off.

    Returns
    -------
    ndarray of shape (n, n)
        A symmetric Toeplitz matrix.

    Examples
    --------
    >>> from skdiffreg.operators import gaussian_blur
    >>> gaussian_blur(4, sigma=0.7, band=3)[0].round(3).tolist()
    [0.57, 0.205, 0.01, 0.0]
    """
    n, sigma = check_integer(n, "n", 1), check_number(sigma, "sigma", positive=True)
    check_size(n, MAX_BLUR_SIZE, "n", "Describe a longer blur by its kernel, with psf=.")
    distance = np.arange(n if band is None else min(n, check_integer(band, "band", 1)))
    with np.errstate(over="ignore"):
        bell = np.exp(-0.5 * (distance / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)
    return scipy.linalg.toeplitz(np.pad(bell, (0, n - len(bell))))
