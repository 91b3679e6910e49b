"""What a pixel's eight neighbours tell of its noise: ties, and gross outliers.

Planes are an array of shape (plane, row, column), with NaN in the gaps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skdiffreg._core.noise.signals import robust_std
from skdiffreg._core.norms import rms
from skdiffreg._core.typing import Floats, Indices, Mask

Places = tuple[Indices, ...]

# The four neighbours across a side come first, then the four across a corner.
_RING = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))
_AROUND = np.arange(3)[:, None]
_SAMPLE, _SEED = 2**14, 0x5A3B_1E
# With more neighbours equal than this, the noise is smaller than the step between two values.
_MANY_TIES = 0.3
# Of the pixels that differ from a neighbour, noise leaves at least this share standing alone.
_FEWEST_SPECKS = 0.01
# A value at which this share of all pixels is stuck is a limit of the sensor, or a background.
_STUCK = 0.005
_MEDIAN_INFLATION = 1.08  # The deviation of normal noise from the median of eight more.


@dataclass(frozen=True)
class Ties:
    """How equal neighbours bear on an image's noise.

    Attributes
    ----------
    speckled : bool
        Whether single pixels stand out, as with noise but not with clean shapes.
    common : bool
        Whether many neighbours are equal.
    quantum : float
        The step between values where that exceeds the noise, as in sparse counts; otherwise 0.
    stuck : ndarray
        The values of saturated and blank areas, which hold no noise.
    """

    speckled: bool
    common: bool
    quantum: float
    stuck: Floats


def as_planes(image: Floats, weights: Floats | None = None) -> Floats:
    """Stack the planes of an array of shape ([slice,] row, channel, column)."""
    if weights is not None:
        image = np.where(weights > 0, image, np.nan)
    planes = plane_view(image)
    return planes.reshape(-1, *planes.shape[2:])


def plane_view(image: NDArray[Any]) -> NDArray[Any]:
    """Return a view as (channel, plane, row, column); planes lie across the shortest axis."""
    volume = np.moveaxis(image if image.ndim == 4 else image[None], 2, 0)
    return np.moveaxis(volume, 1 + int(np.argmin(volume.shape[1:])), 1)


def find_ties(stacks: Sequence[Floats]) -> Ties:
    """Judge the ties in some stacks of planes, from a sample of their pixels."""
    return _judge_ties(*_sample(stacks))


def _judge_ties(own: Floats, ring: Floats) -> Ties:
    equal = ring == own[:, None]
    flat, sides = equal.all(axis=1), ring[:, :4] - own[:, None]
    # A thin diagonal line has two equal corners, and is no speck.
    specks = ((sides > 0).all(axis=1) | (sides < 0).all(axis=1)) & (equal[:, 4:].sum(axis=1) < 2)
    speckled = bool(specks.sum() > max(3, _FEWEST_SPECKS * np.sum(~flat)))
    common = bool(equal[:, :4].sum() > _MANY_TIES * sides.size)
    if not equal.any() or flat.all():
        return Ties(speckled, common, 0.0, own[:0])
    sizes = np.abs(sides[~flat])
    if np.mean(sizes == 0) > _MANY_TIES and sizes.any():
        least, usual = np.quantile(sizes[sizes > 0], [0.02, 0.25], method="lower")
        if usual < 1.5 * least:
            return Ties(speckled, common, float(least), own[:0])
    at_limit = (own == own.min()) | (own == own.max())
    values, counts = np.unique(own[flat | at_limit], return_counts=True)
    return Ties(speckled, common, 0.0, values[counts > max(8, _STUCK * len(own))])


def rough_noise(stacks: Sequence[Floats]) -> float:
    """Estimate the noise whatever outliers there are. Texture counts for a little."""
    own, ring = _sample(stacks)
    return robust_std(own - _middle(ring)) / _MEDIAN_INFLATION


def repair_outliers(planes: Floats, noise_std: float | Floats) -> Floats:
    """Return a copy in which the median of its neighbours replaces each pixel far from it."""
    repaired, limits = planes.astype(np.float64), np.broadcast_to(4 * noise_std, planes.shape)
    suspects = np.zeros(planes.shape, bool)
    for axis in (1, 2):
        jumps = np.abs(np.diff(repaired, axis=axis, prepend=np.nan, append=np.nan))
        suspects |= (np.delete(jumps, 0, axis) > limits) | (np.delete(jumps, -1, axis) > limits)
    places = np.nonzero(suspects)
    for _ in range(2):  # Where outliers crowd, the first round clears the view.
        ring = _ring(repaired, places, fill=True)
        middle = _middle(ring)
        spread = _middle(np.abs(ring - middle[:, None]))
        far = np.abs(planes[places] - middle) > np.maximum(limits[places], 6 * spread)
        repaired[places] = np.where(far, middle, planes[places])
    return repaired


def without_outliers(image: Floats, weights: NDArray[Any], noise_std: float) -> Floats:
    """Apply `repair_outliers` to the known values of an array, in its own arrangement."""
    weights, repaired = np.broadcast_to(weights, image.shape), np.empty(image.shape)
    levels = noise_std / np.sqrt(np.maximum(as_planes(weights), 1e-300))
    view = plane_view(repaired)
    view[...] = repair_outliers(as_planes(image, weights), levels).reshape(view.shape)
    return np.where(weights > 0, repaired, image)


def farthest_outlier(planes: Floats) -> int | None:
    """Return the flat index of the worst lone pixel among calm ones, if such spoil the image."""
    own, ring = _sample([planes])
    sizes = np.abs(own - _middle(ring))
    noise = max(robust_std(sizes), _judge_ties(own, ring).quantum)
    steep = np.abs(np.diff(planes)) > 4 * noise
    suspects: Mask = np.pad(steep[..., 1:] & steep[..., :-1], [(0, 0), (0, 0), (1, 1)])
    places = np.nonzero(suspects)
    stride = max(1, len(places[0]) // _SAMPLE)
    places = tuple(index[::stride] for index in places)
    around = np.sort(_ring(planes, places, fill=True), axis=1)
    distance = np.abs(planes[places] - around[:, 4])
    # The neighbours' range leaves out its ends, where a second outlier may lie.
    lone = distance > np.maximum(6 * noise, 6 * (around[:, 6] - around[:, 1]))
    lone &= np.sum(np.abs(around - planes[places][:, None]) < distance[:, None] / 2, axis=1) == 0
    usual = np.minimum(sizes, np.quantile(sizes, 0.99)) if sizes.size else np.zeros(1)
    harm = math.hypot(*distance[lone]) * math.sqrt(stride / planes.size)
    if harm <= 0.25 * max(rms(usual), noise):
        return None
    return int(np.ravel_multi_index(places, planes.shape)[np.argmax(np.where(lone, distance, 0))])


def _sample(stacks: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return some pixels that have no gap around them, and their neighbours."""
    rng, found = np.random.default_rng(_SEED), []
    for planes in stacks:
        count = max(_SAMPLE // len(stacks), 1)
        chosen = (
            np.arange(planes.size)
            if planes.size <= count
            else rng.integers(planes.size, size=count)
        )
        places = np.unravel_index(chosen, planes.shape)
        found.append(np.vstack([planes[places], _ring(planes, places).T]))
    pixels = np.hstack(found)
    if (gaps := np.isnan(pixels).any(axis=0)).any():
        pixels = pixels[:, ~gaps]
    return pixels[0], pixels[1:].T


def _middle(ring: Floats) -> Floats:
    """Return the median of each pixel's neighbours."""
    return np.sort(np.ascontiguousarray(ring), axis=1)[:, 3:5] @ [0.5, 0.5]


def _ring(planes: Floats, places: Places, *, fill: bool = False) -> Floats:
    """Return the neighbours of some pixels, mirrored at the border.

    With ``fill``, a gap among them takes the pixel's known neighbours in turn.
    """
    plane, row, column = places
    rows, columns = (np.pad(np.arange(n), 1, "reflect") for n in planes.shape[1:])
    near_rows, near_columns = rows[row + _AROUND], columns[column + _AROUND]
    # With each neighbour's values together in memory, sums over the ring run several times faster.
    ring = np.empty((len(row), 8), order="F")
    for k, (dy, dx) in enumerate(_RING):
        ring[:, k] = planes[plane, near_rows[1 + dy], near_columns[1 + dx]]
    if fill and (gaps := np.isnan(ring)).any():
        turns = np.arange(8) % np.maximum(8 - gaps.sum(axis=1, keepdims=True), 1)
        return np.take_along_axis(np.sort(ring, axis=1), turns, axis=1)
    return ring
