"""The baseline at a given width and stiffness: a spline through the samples outside the peaks.

A low quantile of the data comes first, since peaks hardly move it. Then two steps take turns.
Samples lose weight where the residual forms a peak, and near a high one. A penalised spline is
fitted with those weights, which removes the quantile's bias.

All lengths are shares of the span of the positions. Peaks point up, unless they are two-sided.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.signal import lfilter

from skdiffreg._core.norms import NORMAL_MEDIAN
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._baselines.smoother import Smoothed
from skdiffreg.denoising._baselines.spectra import Spectra, known_quantiles

# These were set on `benchmarks/harm_instruments.py`, and checked on fresh seeds.
_QUANTILE = 0.1
_QUANTILE_STEPS = 15
_START_STIFFNESS = 0.25  # Of the width: that of the first quantile.
LEAST_START_STIFFNESS = 0.025
_END_STIFFNESS = 0.125  # Of the width: that of the quantile which shows the baseline's ends.
_LEAST_END_STIFFNESS = 0.02
N_ROUNDS = 5
_WINDOW = 0.17  # Of the width: residuals are summed over so long, which shows faint peaks.
_THRESHOLD = 3.0  # In deviations of those sums: from here on, a sample belongs to a peak.
_SHARPNESS = 6  # The power with which the weight falls beyond the threshold.
_TAIL_LENGTH = 0.125  # Of the width.
_TAIL_SHARE = 0.3
_WIDEST_CLUSTER = 0.3  # What stays above the fit for longer is baseline, and no group of peaks.


class Weighting(NamedTuple):
    """The weights of one round, the peaks, and the spread of the residuals beside those."""

    weights: Floats
    peaks: Mask
    spread: Floats


class Envelope(NamedTuple):
    """The last fit, and the weighting that gave it."""

    fit: Smoothed
    weighting: Weighting


def fit_quantile(spectra: Spectra, stiffness: float, *, is_two_sided: bool) -> Floats:
    """Return a low quantile, or the median, by iteratively reweighted least squares."""
    values, weights = spectra.values, spectra.weights
    smoother = spectra.smoother
    quantile = 0.5 if is_two_sided else _QUANTILE
    roots = np.sqrt(weights)
    curve = smoother.smooth(values, weights, stiffness)
    for _ in range(_QUANTILE_STEPS):
        residuals = roots * (values - curve)
        slopes = np.where(residuals > 0, quantile, 1 - quantile)
        reweighted = weights * slopes / np.maximum(np.abs(residuals), 1)
        curve = smoother.smooth(values, reweighted / reweighted.mean(1, keepdims=True), stiffness)
    return curve


def fit_envelope(
    spectra: Spectra,
    width: float,
    stiffness_for: Callable[[Weighting], float],
    *,
    is_two_sided: bool,
) -> Envelope:
    """Weigh and fit in turns. ``stiffness_for`` gives the stiffness of each round."""
    stiff = max(_START_STIFFNESS * width, LEAST_START_STIFFNESS)
    curve = fit_quantile(spectra, stiff, is_two_sided=is_two_sided)
    supple = max(_END_STIFFNESS * width, _LEAST_END_STIFFNESS)
    quantile = fit_quantile(spectra, supple, is_two_sided=is_two_sided)
    for _ in range(N_ROUNDS):
        weighting = _weigh(spectra, curve, quantile, width, is_two_sided)
        fit = spectra.smoother.rate(spectra.values, weighting.weights, stiffness_for(weighting))
        curve = fit.values
    return Envelope(fit, weighting)


def _weigh(
    spectra: Spectra, curve: Floats, quantile: Floats, width: float, is_two_sided: bool
) -> Weighting:
    """Take weight from the samples of the peaks that stand above a curve, and from their tails."""
    n_samples = curve.shape[1]
    length = min(width, 1) * n_samples
    window = 2 * int(_WINDOW * length / 2) + 1
    scores = _window_scores(spectra.values - curve, spectra.weights, window)
    spread = _spread(scores, spectra.weights, is_two_sided)
    scores = scores / spread
    ends = _window_scores(quantile - curve, spectra.weights, window)[:, [0, -1]] / spread
    if is_two_sided:
        scores, ends = np.abs(scores), np.abs(ends)
    # A rise at an end is baseline as far as the supple quantile follows it, and else a cut peak.
    ends = np.minimum(ends, scores[:, [0, -1]])
    heights = np.maximum(scores - _plateaus(scores, ends), 0)
    tails = _decay(np.maximum(heights - _THRESHOLD, 0), _TAIL_LENGTH * length)
    excess = np.minimum(heights / _THRESHOLD, 1e9) ** _SHARPNESS
    discounts = (1 + excess) * (1 + _TAIL_SHARE * tails)
    return Weighting(spectra.weights / discounts, heights > _THRESHOLD, spread)


def _window_scores(residuals: Floats, weights: Floats, window: int) -> Floats:
    """Return the weighted sum of the residuals around each sample, over its deviation."""
    sums = ndimage.uniform_filter1d(weights * residuals, window, mode="constant")
    totals = ndimage.uniform_filter1d(weights, window, mode="constant")
    return np.asarray(sums * np.sqrt(window / np.maximum(totals, 1e-9)))


def _spread(scores: Floats, weights: Floats, is_two_sided: bool) -> Floats:
    """Return the deviation of the scores outside the peaks, which is at least the noise's.

    It is larger where the noise is correlated, and while the curve is still far from the baseline.
    """
    if is_two_sided:
        sizes = np.where(weights > 0, np.abs(scores), np.nan)
        spread = known_quantiles(sizes, [0.5]).ravel() / NORMAL_MEDIAN
    else:
        is_below = (scores < 0) & (weights > 0)
        spread = np.sqrt(np.sum(is_below * scores**2, axis=1) / np.maximum(is_below.sum(axis=1), 1))
    return np.asarray(np.maximum(spread, 1)[:, None])


def _plateaus(scores: Floats, ends: Floats) -> Floats:
    """Return the part of the scores that is too wide for peaks, by a morphological opening.

    Beyond the data the scores go on at ``ends``, so that a baseline which rises there is no peak.
    """
    half = int(_WIDEST_CLUSTER * scores.shape[1] / 2)
    margins = np.repeat(ends, half, axis=1)
    padded = np.hstack([margins[:, :half], scores, margins[:, half:]])
    opened = ndimage.grey_opening(padded, (1, 2 * half + 1), mode="nearest")
    return np.asarray(np.maximum(opened[:, half : half + scores.shape[1]], 0))


def _decay(values: Floats, length: float) -> Floats:
    """Spread values to both sides, with tails that fall exponentially over ``length`` samples."""
    ratio = math.exp(-1 / length)
    forwards = lfilter([1 - ratio], [1, -ratio], values)
    backwards = lfilter([1 - ratio], [1, -ratio], values[:, ::-1])[:, ::-1]
    return np.asarray((forwards + backwards) / 2)
