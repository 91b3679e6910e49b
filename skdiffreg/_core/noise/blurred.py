"""The noise level of blurred data, from the high frequencies that a blur leaves to the noise."""

import math

import numpy as np

from skdiffreg._core.norms import rms
from skdiffreg._core.typing import Floats

_ORDER = 4
_SHORT_RUN = 6
_MIN_READINGS, _MAX_READINGS = 20, 10_000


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


def rounding_std(data: Floats) -> float:
    """Return the noise that stands for the rounding of readings in equal steps, or else 0.

    Where data changes by less than a step from sample to sample, the error is smooth, and high
    differences miss most of it. Along a signal's long runs of equal readings it gathers in few
    frequencies, and so counts for more than its variance, which is ``step**2 / 12``.
    """
    readings = data.ravel()[:: 1 + data.size // _MAX_READINGS]
    gaps = np.diff(np.unique(readings))
    if len(readings) < _MIN_READINGS or not 0 < len(gaps) < len(readings) / 2:
        return 0.0
    step = float(gaps.min())
    if (
        step * _MAX_READINGS < gaps.max()
        or np.abs(gaps / step - np.round(gaps / step)).max() > 0.05
    ):
        return 0.0
    runs = np.diff(np.flatnonzero(np.diff(data))) if data.ndim == 1 else ()
    length = min(float(np.median(runs)), data.size / 10) if len(runs) > 2 else 1.0
    return step * math.sqrt(max(length / _SHORT_RUN, 1) / 12)
