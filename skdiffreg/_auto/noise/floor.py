"""The noise floor: the least that any short filter leaves of the data.

Independent noise passes every filter of unit length alike, so each filter bounds it from above.
Fixed differences cancel only what is smooth. The least principal axis of the data's own patches
also cancels a cycle, a steep start or a texture, as in Pisarenko's method, and short patches fit
between dense jumps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.linalg
from scipy import ndimage

from skdiffreg._auto.noise.contrasts import Contrasts, known_nodes
from skdiffreg._auto.noise.variance import fit_variance_function
from skdiffreg._core.noise.model import NoiseModel, VarianceFunction, is_even
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats, Indices, Mask

_SIGNAL_PATCHES = [(length,) for length in (2, 3, 4, 5, 6, 8, 12, 16)]
_IMAGE_PATCHES = [(1, 2), (1, 3), (3, 3), (5, 5)]
_MAX_PATCHES = 4096  # So many give the deviation to 2%.
_MIN_PATCHES_PER_TAP = 1.6
_ROUNDS = 3  # Of fitting a filter, and dropping the patches that it does not cancel.
_INLIER = 2.7  # In standard deviations.
_CONFIDENCE = 2.5  # The bound lies so many standard errors above the estimate.
_LOUD_SHARE = 0.15
_FAR_LESS = 0.6
_FEW_GAPS = 0.8  # The share of known pixels.
_QUIET_SIDE = 15
_QUIET_SHARE = 0.3
_MAX_RANGE = 1e6  # In units of the noise. The squares of wider patches would hide the others.


def hold_to_floor(examples: Sequence[Readings], rough: NoiseModel) -> NoiseModel:
    """Lower an estimate that the data's own detail has inflated."""
    if rough.family != "normal" or rough.std < rough.step / 2:
        return rough
    examples = [*map(_quiet_part, examples)]
    contrasts = _quietest_contrasts(examples, rough.std)
    if contrasts is None:
        return rough
    std, variance = fit_variance_function(contrasts, _trimmed_std)
    noise = replace(rough, std=std, _variance=variance) if std < rough.std else rough
    if not is_even(noise) and _is_raised_by_peaks(examples, noise, contrasts.levels):
        noise = replace(rough, std=_trimmed_std(contrasts.sizes), _variance=VarianceFunction())
    return replace(noise, std=max(noise.std, rough.step / math.sqrt(12)))


def _is_raised_by_peaks(examples: Sequence[Readings], noise: NoiseModel, levels: Floats) -> bool:
    """Tell whether a filter that is fitted where the noise seems largest finds far less of it."""
    threshold = np.quantile(noise.variance(levels), 1 - _LOUD_SHARE)
    loud = _quietest_contrasts(examples, noise.std, lambda at: noise.variance(at) >= threshold)
    if loud is None:
        return False
    return _trimmed_std(loud.sizes[:, 0] / np.sqrt(noise.variance(loud.levels))) < _FAR_LESS


def _quietest_contrasts(
    examples: Sequence[Readings], rough_std: float, at_level: Callable[[Floats], Mask] = np.isfinite
) -> Contrasts | None:
    """Return the output of the quietest filter, scaled up to a confidence bound on the noise.

    The least of many estimates is too low, and the more so the fewer patches a filter was fitted
    to. Return None if the data has too few patches.
    """
    best, least = None, math.inf
    for shape in _SIGNAL_PATCHES if examples[0].is_signal else _IMAGE_PATCHES:
        patches, variances = _cut_patches(examples, shape)
        offsets = (patches - patches[0]) / rough_std
        ranges = np.abs(offsets).max(axis=0)
        usable = (ranges > 0) & (ranges < _MAX_RANGE)  # A flat patch is clipped or blank.
        levels = patches.mean(axis=0)
        usable &= at_level(levels)
        n_taps = len(patches)
        if np.count_nonzero(usable) < _MIN_PATCHES_PER_TAP * n_taps:
            continue
        if not usable.all():
            offsets = offsets[:, usable]
            variances = None if variances is None else variances[:, usable]
        outputs, inliers = _apply_least_axis(offsets, variances)
        margin = _confidence_factor(n_taps, int(inliers.sum()))
        if (bound := margin * robust_std(outputs[inliers])) < least:
            sizes = margin * rough_std * np.abs(outputs)
            best, least = Contrasts(sizes[:, None], levels[usable]), bound
    return best


def _trimmed_std(deviations: Floats) -> float:
    """Estimate the deviation of centred normal values, of which up to half may be larger."""
    sizes = np.abs(deviations).ravel()
    for _ in range(_ROUNDS - 1):
        sizes = sizes[sizes <= 3 * robust_std(sizes)]
    return robust_std(sizes)


def _quiet_part(readings: Readings) -> Readings:
    """Keep only the quiet areas of an image that has too many gaps for any but short patches."""
    if readings.is_signal or len(readings.known) > _FEW_GAPS * readings.values.size:
        return readings
    steps = np.abs(np.diff(readings.filled / 2, append=readings.filled[..., -1:] / 2))
    busyness = ndimage.uniform_filter(steps, _QUIET_SIDE, axes=(-2, -1))
    is_quiet = busyness <= np.quantile(busyness, _QUIET_SHARE)
    return readings.with_values(np.where(is_quiet, readings.values, np.nan))


def _cut_patches(
    examples: Sequence[Readings], shape: tuple[int, ...]
) -> tuple[Floats, Floats | None]:
    """Return an even sample of patches as columns, and their relative variances if those differ."""
    count = math.ceil(_MAX_PATCHES / len(examples))
    patches, variances = [], []
    for each in examples:
        values, weights = each.values, each.weights
        if each.is_signal:
            values, _, weights, _ = known_nodes(each)
        places = _window_places(values.shape, shape, count)
        patches.append(values.take(places))
        variances.append(None if weights is None else 1 / weights.take(places))
    if all(each is None for each in variances):
        return np.hstack(patches), None
    pairs = zip(patches, variances, strict=True)
    filled = [np.ones(own.shape) if each is None else each for own, each in pairs]
    return np.hstack(patches), np.hstack(filled)


def _window_places(sides: tuple[int, ...], shape: tuple[int, ...], count: int) -> Indices:
    """Return the flat indices of at most ``count`` windows along the last axes, as columns."""
    window = (1,) * (len(sides) - len(shape)) + shape
    n_corners = [max(side - width + 1, 0) for side, width in zip(sides, window, strict=True)]
    total = math.prod(n_corners)
    if not total:
        return np.empty((math.prod(shape), 0), np.intp)
    chosen = np.linspace(0, total - 1, min(total, count)).astype(np.intp)
    corners = np.ravel_multi_index(np.unravel_index(chosen, n_corners), sides)
    offsets = np.ravel_multi_index(tuple(np.indices(window).reshape(len(window), -1)), sides)
    return np.add.outer(offsets, corners)


def _apply_least_axis(patches: Floats, variances: Floats | None) -> tuple[Floats, Mask]:
    """Return each patch's standardised part along the least axis, and mark the inliers."""
    basis = _zero_sum_basis(len(patches))
    inliers = np.ones(patches.shape[1], bool)
    for _ in range(_ROUNDS):
        gram = (patches * inliers) @ patches.T
        gram = gram + gram[::-1, ::-1]  # Patches count backwards too, which halves the unknowns.
        taps = basis @ np.linalg.eigh(basis.T @ gram @ basis)[1][:, 0]
        outputs = taps @ patches
        if variances is not None:
            outputs /= np.sqrt(taps**2 @ variances)
        inliers = np.abs(outputs) <= _INLIER * robust_std(outputs[inliers])
    return outputs, inliers


@cache
def _zero_sum_basis(n_taps: int) -> Floats:
    """Return orthonormal columns that span the filters which cancel a constant."""
    return np.asarray(scipy.linalg.helmert(n_taps).T)


def _confidence_factor(n_taps: int, n_patches: int) -> float:
    """Return what turns the deviation along a fitted axis into an upper bound on the noise.

    The least eigenvalue of pure noise lies at the lower edge of Marchenko and Pastur's law.
    """
    n_unknowns = (n_taps - 2) / 2
    lower_edge = max(1 - math.sqrt(n_unknowns / n_patches), 0.1)
    return math.exp(_CONFIDENCE / math.sqrt(2 * n_patches)) / lower_edge
