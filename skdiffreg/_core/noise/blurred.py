"""The noise level of blurred data, from the high frequencies that a blur leaves to the noise."""

import math

import numpy as np
import scipy.linalg

from skdiffreg._core.typing import Floats

_ORDER = 4


def high_differences(data: Floats) -> Floats:
    """Return high differences along every axis, scaled so that white noise keeps its level."""
    for axis, side in enumerate(data.shape):
        order = min(_ORDER, side // 2)
        data = np.diff(data, order, axis) / math.sqrt(math.comb(2 * order, order))
    return data


def blurred_noise_std(data: Floats) -> float:
    """Estimate the deviation of white noise in blurred data with any number of axes.

    A mean square, unlike a median, gives the average variance of uneven noise, and counts the
    rounding of readings that are mostly equal.
    """
    return rms(high_differences(data))


def norm(values: Floats) -> float:
    """Return the 2-norm of all entries, even where their squares would overflow."""
    return float(scipy.linalg.norm(values.ravel(), check_finite=False))


def rms(values: Floats) -> float:
    """Return the root of the mean square of all entries."""
    return norm(values) / math.sqrt(values.size)
