"""A point-spread function from the image of a bead: the light of that one bead, centred."""

import math

import numpy as np
from scipy import ndimage

from skdiffreg._auto.noise.defects import find_defects
from skdiffreg._auto.noise.measure import measure_noise
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.options import NoiseOptions
from skdiffreg._core.noise.outliers import OUTLYING
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats, Mask

_WINDOW = 3  # Means over so many samples along each axis show the bead's faint rim.
_FEWEST_SAMPLES = 32  # In a smaller crop the bead itself would pass for noise.
_FAINTEST = 1e-4  # Of the peak: where a bead without noise ends.
# Of the peak. A spot beyond a valley this deep is another source if it rises to twice that height,
# which the rings of a lens do not.
_VALLEY = 0.05


def clean_bead(readings: Readings) -> Floats:
    """Return the brightest bead without the pedestal, with its peak on the middle sample."""
    grey = Readings(readings.filled.mean(axis=0)[None])
    image = grey.values[0]
    noise = _noise_of(grey)
    defects = find_defects(grey, noise, None)[0]
    if defects.any():
        image = np.where(defects, ndimage.median_filter(image, _WINDOW), image)
    pedestal = _border_level(image)
    std = math.sqrt(noise.variance(pedestal) / _WINDOW**image.ndim)
    light = image - pedestal
    return _centre(np.where(_find_bead(ndimage.uniform_filter(light, _WINDOW), std), light, 0))


def _noise_of(grey: Readings) -> NoiseModel:
    """Return the white noise, and at least a trace of it, against which a hot pixel stands out."""
    trace = NoiseModel(_FAINTEST * float(np.ptp(grey.known)) / OUTLYING**2)
    if grey.values.size < _FEWEST_SAMPLES:
        return trace
    noise = measure_noise([grey], NoiseOptions("white")).noise
    return noise if noise.std > trace.std else trace


def _border_level(image: Floats) -> float:
    border = np.ones(image.shape, bool)
    border[tuple(slice(1, -1) if side > 2 else slice(None) for side in image.shape)] = False
    return float(np.median(image[border])) if border.any() else 0.0


def _find_bead(smooth: Floats, std: float) -> Mask:
    """Mark the patch around the peak that stands out from the noise, up to any other source."""
    peak = np.unravel_index(smooth.argmax(), smooth.shape)
    if smooth[peak] <= OUTLYING * std:
        raise ValueError(
            "data shows no bright spot above its border, apart from any lone pixels. Crop it "
            "around one bead."
        )
    patches, _ = ndimage.label(smooth > max(2 * std, _FAINTEST * smooth[peak]))
    patch = ndimage.binary_dilation(patches == patches[peak])

    valley = max(_VALLEY * smooth[peak], OUTLYING * std / 2)
    spots, _ = ndimage.label(smooth > valley)
    is_source = np.isin(spots, spots[smooth > 2 * valley])
    nearest = ndimage.distance_transform_edt(
        ~is_source, return_distances=False, return_indices=True
    )
    return np.asarray(patch & (spots[tuple(nearest)] == spots[peak]))


def _centre(light: Floats) -> Floats:
    """Move the centre of the bright core onto a sample, and crop evenly around it."""
    centre = np.array(ndimage.center_of_mass(np.maximum(light - light.max() / 4, 0)))
    middle = centre.round().astype(int)
    radii = np.abs(np.argwhere(light > 0) - middle).max(axis=0)
    padded = np.pad(light, radii[:, None].repeat(2, axis=1))
    cropped = padded[tuple(map(slice, middle, middle + 2 * radii + 1))]
    return np.maximum(ndimage.shift(cropped, middle - centre, mode="grid-constant"), 0)
