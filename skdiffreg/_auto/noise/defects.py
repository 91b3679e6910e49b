"""Values that cannot be signal: hot pixels, lone spikes, and readings stuck at a sensor's limit."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from skdiffreg._auto.noise.rounding import find_limits
from skdiffreg._core.noise.model import NoiseModel, variance_map
from skdiffreg._core.noise.outliers import GROSS, find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats, Indices, Mask

# The sharpest star, a Gaussian of half a pixel, lifts its neighbours by 0.135 of its height.
_LEAST_LIFT = 0.1
_LIFT_MARGIN = 1.5  # In deviations of the noise: 2.5 standard errors of a measured lift.
_MAX_SHARE = 0.25  # A neighbour with more of its height makes a pixel part of a line or a corner.
_EDGE_QUANTILE = 0.995
_SAMPLE = 2**17
_MANY = 8
_RARE = 1e-3  # Hot pixels do not make a cluster that chance makes so seldom. That is a shape.


def find_defects(readings: Readings, noise: NoiseModel, psf: Floats | None) -> Mask:
    """Mark the lone values that are sharper than ``psf``, or than any detail of an image.

    In a signal that no blur has smoothed, such a value may be an event, and is no defect.
    """
    defects = np.zeros(readings.values.shape, bool)
    if noise.std == 0:
        return defects
    if not readings.is_signal:
        defects.flat[_find_hot_pixels(readings, noise)] = True
    elif psf is not None and not _passes_spikes(psf):
        defects.flat[find_spikes(readings, noise)] = True
    return defects


def _passes_spikes(psf: Floats) -> bool:
    """Tell whether a blur is so slight that it leaves a point of the scene looking like a spike."""
    _, heights, roughness = _spike_shapes(np.pad(psf, 3))
    peak = 3 + np.abs(psf).argmax()
    return bool(heights[peak] > GROSS * roughness[peak])


def _spike_shapes(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the bends, each sample's height above the lines on its sides, and their roughness."""
    bends = np.diff(np.pad(values, 3, "reflect"), 2)
    above_left, above_right = bends[1:-3], bends[3:-1]
    heights = np.minimum(np.abs(above_left), np.abs(above_right))
    # A spike on a straight line bends it by h, -2 h and h, and nowhere else.
    total = above_left + bends[2:-2] + above_right
    roughness = np.abs([above_left - above_right, total, bends[:-4], bends[4:]]).max(axis=0)
    return bends, heights, roughness


def find_spikes(signal: Readings, noise: NoiseModel) -> Indices:
    """Return the samples that lie far from the lines on both sides, which agree with each other."""
    known = np.flatnonzero(~np.isnan(signal.values[0]))
    if len(known) < 7:
        return known[:0]
    with np.errstate(over="ignore", invalid="ignore"):
        bends, heights, roughness = _spike_shapes(signal.values[0, known])
        least = max(noise.std + noise.step, robust_std(bends))  # A given noise may be far less.
        candidates = np.flatnonzero(heights > GROSS * np.maximum(roughness, least))
    if not len(candidates):
        return candidates
    stds = noise.std * np.sqrt(variance_map(noise, signal)[0, known[candidates]])
    if signal.weights is not None:
        stds /= np.sqrt(signal.weights[0, known[candidates]])
    return known[candidates[heights[candidates] > 2 * GROSS * stds]]


def _find_hot_pixels(image: Readings, noise: NoiseModel) -> Indices:
    """Return the outliers that lift none of their neighbours, by their flat indices."""
    found = find_outliers(image, noise, _LIFT_MARGIN / _LEAST_LIFT)
    if not len(found.places):
        return found.places
    shape = image.values.shape
    is_outlier = np.zeros(shape, bool)
    is_outlier.flat[found.places] = True
    touching = _touching(len(shape))
    clusters = ndimage.label(is_outlier, touching)[0].flat[found.places]

    # The values of the neighbours that are no outliers, as shares of the outlier's height.
    inliers = np.pad(np.where(is_outlier, np.nan, image.values), 1, constant_values=np.nan)
    places = np.transpose(np.unravel_index(found.places, shape))
    offsets = np.argwhere(touching)
    around = inliers[tuple(np.moveaxis(places[:, None] + offsets, -1, 0))]
    heights = image.values.flat[found.places] - found.medians
    shares = np.ma.masked_invalid((around - found.medians[:, None]) / heights[:, None])

    is_side = np.abs(offsets - 1).sum(axis=1) == 1
    lifts = np.ma.filled(shares[:, is_side].mean(axis=1) - shares[:, ~is_side].mean(axis=1), 0)
    is_peak = lifts + _LIFT_MARGIN / found.sizes > _LEAST_LIFT
    is_attached = shares.max(axis=1).filled(0) > _MAX_SHARE
    is_glint = np.abs(heights) < _edge_height(inliers)
    is_detail = np.bincount(clusters, is_peak | is_attached | is_glint) > 0
    sizes = np.bincount(clusters)
    n_lone = np.count_nonzero(sizes[~is_detail] == 1)
    chance_of_touching = min(len(offsets) * n_lone / len(image.known), 1)
    is_by_chance = n_lone * chance_of_touching ** np.maximum(sizes - 1, 0) > _RARE
    is_defect = (is_by_chance & ~is_detail)[clusters]
    # Beside an edge a defect can pass for detail, but not if many others are stuck at its value.
    values = image.values.flat[found.places]
    stuck, counts = np.unique(values[is_defect], return_counts=True)
    is_stuck = np.isin(values, stuck[counts >= _MANY]) & is_by_chance[clusters]
    return found.places[is_defect | is_stuck]


def _edge_height(values: Floats) -> float:
    """Return how far neighbours differ at the sharp edges of a scene, and so at its own glints."""
    steps = np.abs(np.diff(values / 2)).ravel()[:: 1 + values.size // _SAMPLE]
    return 2 * float(np.quantile(np.nan_to_num(steps), _EDGE_QUANTILE))


def _touching(n_axes: int) -> Mask:
    """Return the neighbourhood of a pixel, corners included, within its own channel."""
    return np.pad(np.ones((1, *[3] * (n_axes - 1)), bool), [(1, 1)] + [(0, 0)] * (n_axes - 1))


def find_saturation(examples: Sequence[Readings], noise: NoiseModel) -> float | None:
    """Return the greatest value, if the readings are clipped there.

    Rounding holds a quiet plateau at one value too. Then only a sensor's full scale counts.
    """
    top = max(float(each.known.max()) for each in examples)
    is_stuck = any(top in find_limits(each) for each in examples)
    if not is_stuck or noise.std == 0 or noise.family != "normal":
        return None
    if noise.std > noise.step:
        return top
    n_levels = round(top / noise.step) + 1
    return top if n_levels >= 256 and n_levels.bit_count() == 1 else None


def is_at_zero(examples: Sequence[Readings], noise: NoiseModel) -> bool:
    """Tell whether the data comes so near to 0, so often, that it can only be bounded there."""
    if noise.std == 0 or any(each.known.min() < 0 for each in examples):
        return False
    # Unbounded, about half of the values within the noise of 0 would be negative.
    std_at_zero = float(np.sqrt(noise.variance(0.0)))
    return bool(sum(np.count_nonzero(each.known <= std_at_zero) for each in examples) >= 10)
