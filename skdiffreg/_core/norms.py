"""Sizes of whole arrays that neither overflow nor underflow."""

import math

import scipy.linalg

from skdiffreg._core.typing import Floats


def norm(values: Floats) -> float:
    """Return the 2-norm of all entries, even where their squares would overflow."""
    return float(scipy.linalg.norm(values.ravel(), check_finite=False))


def rms(values: Floats) -> float:
    """Return the root of the mean square of all entries."""
    return norm(values) / math.sqrt(values.size)
