"""Polynomials, which differences do not see, and how much of one there is in blurred data."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from skdiffreg._core.typing import Floats

# The data does not show a polynomial that the blur damps below this share of its gain.
_HIDDEN = 1e-8


def polynomials(shape: tuple[int, ...], order: int) -> Floats:
    """Return orthonormal rows that span the flattened arrays with no differences of ``order``."""
    if order == 0:
        return np.zeros((0, math.prod(shape)))
    powers = [np.vander(np.linspace(-1, 1, n), min(order, n), True) for n in shape]
    return reduce(np.kron, [np.linalg.qr(matrix)[0].T for matrix in powers])


def fit_polynomial(
    blur: Callable[[Floats], Floats], gain: float, shape: tuple[int, ...], order: int, data: Floats
) -> Floats:
    """Return the one of `polynomials` whose blur is nearest to ``data``.

    ``gain`` is about the norm of the blur.
    """
    free = polynomials(shape, order)
    blurred = np.array([blur(row.reshape(shape)).ravel() / gain for row in free])
    mixtures, sizes, directions = np.linalg.svd(blurred, full_matrices=False)
    amounts = directions @ data.ravel() / np.where(sizes > _HIDDEN, sizes, np.inf)
    return (mixtures @ amounts @ free).reshape(shape) / gain
