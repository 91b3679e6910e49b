"""Sizes of whole arrays, which neither overflow nor underflow."""

import math

import numpy as np
import scipy.fft
import scipy.linalg

from skdiffreg._core.typing import Floats

NORMAL_MEDIAN = 0.6744897501960817  # The median of |z| for a standard normal z.
_CUTOFF, _CUT_NORMAL_STD = 3.0, 0.9865783925581086  # The deviation of z, given |z| < 3.


def norm(values: Floats) -> float:
    """Return the 2-norm of all entries, even where their squares would overflow."""
    return float(scipy.linalg.norm(values.ravel(), check_finite=False))


def rms(values: Floats) -> float:
    """Return the root of the mean square of all entries."""
    return norm(values) / math.sqrt(values.size)


def robust_std(deviations: Floats) -> float:
    """Estimate the standard deviation of centred normal values with outliers among them.

    The median finds the scale; the mean square of what lies within three times that scale is
    then about twice as precise. Zeros count in the mean, but would hide the scale.
    """
    sizes = np.abs(deviations).ravel()
    typical = sizes if sizes.all() else sizes[sizes > 0]
    if not len(typical):
        return 0.0
    half = len(typical) // 2
    ordered = np.partition(typical, half)  # One partition, where numpy.median takes three.
    middle = ordered[half] if len(typical) % 2 else ordered[:half].max() / 2 + ordered[half] / 2
    inliers = sizes[sizes / _CUTOFF <= (scale := float(middle) / NORMAL_MEDIAN)] / scale
    return scale * math.sqrt(inliers @ inliers / len(inliers)) / _CUT_NORMAL_STD
