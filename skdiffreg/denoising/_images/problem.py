"""An image as the solvers see it: in the kernels' layout, centred, and free of units."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import DTypeLike

from skdiffreg._core.input.arrays import as_floats, check_weights
from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.typing import Floats, Mask

# Kernels vectorise along rows, so an image with rows shorter than this is turned on its side.
_SHORT_ROW = 64
# A weight this far below the median holds its pixel so loosely that it is treated like a gap.
LOOSE_WEIGHT = 1e-2
_WEIGHT_RANGE = 1e100


def inside(padded: Floats) -> Floats:
    """Return a view of an array without its two columns of padding."""
    return padded[..., 1:-1]


def pad(array: Floats, dtype: DTypeLike = np.float64) -> Floats:
    """Copy an array between two columns of zeros."""
    padded = np.empty((*array.shape[:-1], array.shape[-1] + 2), dtype)
    padded[..., 0] = padded[..., -1] = 0
    inside(padded)[...] = array
    return padded


@dataclass(frozen=True)
class Layout:
    """The map between the caller's axes and (row, channel, column)."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # Where the three lie in the caller's image; a grey one gains an axis.

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: Any) -> "Layout":
        """Check that ``shape`` is that of a grey or a colour image."""
        shape = tuple(shape)
        if len(shape) != (2 if channel_axis is None else 3):
            remedy = "For a grey image, leave channel_axis out."
            if len(shape) > 2:
                remedy = (
                    "If the colours come last, pass channel_axis=-1. Volumes are not offered: "
                    "give their slices to an estimator, one in each row."
                )
            raise ValueError(
                f"An image is 2-D, or 3-D with channel_axis naming its axis of colours, got shape "
                f"{shape} with channel_axis={channel_axis!r}. {remedy}"
            )
        channel = 2 if channel_axis is None else check_integer(channel_axis, "channel_axis", -3, 2)
        rows, columns = (axis for axis in range(3) if axis != channel % 3)
        if shape[columns] < min(shape[rows], _SHORT_ROW):
            rows, columns = columns, rows
        return cls(shape, (rows, channel % 3, columns))

    def arrange(self, image: Floats) -> Floats:
        """Return a view of an image as (row, channel, column)."""
        if image.shape != self.shape:
            raise ValueError(f"The image has shape {image.shape}, but {self.shape} is expected.")
        return np.atleast_3d(image).transpose(self.axes)

    def check_weights(self, weights: Any) -> Floats | None:
        """Return a copy of the caller's weights, with one for each value of the image."""
        if weights is None:
            return None
        weights = as_floats(weights, "weights")
        channel = self.axes[1]
        if len(self.shape) == 3 and weights.shape == tuple(np.delete(self.shape, channel)):
            weights = np.broadcast_to(np.expand_dims(weights, channel), self.shape)
        return check_weights(weights, np.broadcast_to(0.0, self.shape))


@dataclass(frozen=True, eq=False)
class ImageProblem:
    """The data of one solve.

    Attributes
    ----------
    image : ndarray
        The caller's image.
    data : ndarray
        ``(image - offset) / scale``, from -1 to 1 and padded. A gap holds its nearest value.
    weights : ndarray
        The weights over ``unit``, padded; a single row of ones stands for equal weights.
    offset : ndarray of shape (n_channels, 1)
        The weighted mean of each channel.
    scale, unit : float
        The largest distance from ``offset``, and the median weight.
    constant : bool
        Whether ``data`` is all 0; ``scale`` is then arbitrary.
    """

    layout: Layout
    image: Floats
    data: Floats
    weights: Floats
    offset: Floats
    scale: float
    unit: float
    constant: bool

    @classmethod
    def of(cls, image: Floats, weights: Floats | None, layout: Layout) -> "ImageProblem":
        """Normalise a checked image."""
        data = pad(layout.arrange(image))
        weights = check_weights(weights, image)
        if weights is None:
            relative, unit = pad(np.ones((1, 1, data.shape[2] - 2))), 1.0
        else:
            relative, unit = _relative_weights(layout.arrange(weights))
            _fill_gaps(inside(data), inside(relative) == 0)
        # Measured from one pixel, the mean of a constant is that constant exactly.
        origin = data[0, :, 1:2].copy()
        low, high = (extreme(inside(data), axis=(0, 2))[:, None] for extreme in (np.min, np.max))
        offset = np.where(low == high, origin, _mean(data, relative))
        scale = float(max((high - offset).max(), (offset - low).max()))
        constant, scale = scale == 0, scale or float(np.abs(offset).max()) or 1.0
        data -= offset
        data /= scale
        data[..., 0] = data[..., -1] = 0
        return cls(layout, image, data, relative, offset, scale, unit, constant)

    @property
    def weighted(self) -> bool:
        """Whether there are weights or gaps."""
        return self.weights.shape == self.data.shape and bool((inside(self.weights) != 1).any())

    @cached_property
    def loose(self) -> Mask | None:
        """The gaps and the pixels of very little weight, if there are any."""
        loose = inside(self.weights) < LOOSE_WEIGHT
        return loose if loose.any() else None

    @cached_property
    def total_weight(self) -> float:
        """The sum of the relative weights."""
        return float(self.weights.sum()) * self.data.size / self.weights.size

    @property
    def mean(self) -> Floats:
        """The constant image that fits ``data`` best."""
        return _mean(self.data, self.weights)

    @property
    def resolution(self) -> float:
        """How far rounding to the caller's type can move a value of ``data``."""
        reach = 1 + float(np.abs(self.offset).max()) / self.scale
        return float(np.finfo(self.image.dtype).eps) * reach

    def reduce_beta(self, beta: float) -> float:
        """Express a beta in the units of ``data``; past the cap, every solution is constant."""
        return min(beta / self.scale / self.unit, 1e280)

    def reduce_noise(self, noise_std: float) -> float:
        """Express the noise at a weight of 1 as that of ``data`` at the median weight."""
        return min(noise_std / self.scale / math.sqrt(self.unit), 1e100)

    def restore_objective(self, objective: float) -> float:
        """Express an objective or a gap in the caller's units."""
        return objective * self.scale * self.unit * self.scale

    def restore(self, padded: Floats, *, centred: bool = False) -> Floats:
        """Return an image in the caller's units, layout and type; ``centred`` adds no offset."""
        image = np.empty(self.layout.shape, self.image.dtype)
        scaled = np.multiply(inside(padded), self.scale, dtype=np.float64)
        np.add(scaled, 0.0 if centred else self.offset, out=self.layout.arrange(image))
        return image

    def reduce(self, image: Floats, *, centred: bool = False) -> Floats:
        """Undo `restore`, keeping the rounding errors that it made."""
        padded = pad(self.layout.arrange(image))
        inside(padded)[...] -= 0.0 if centred else self.offset
        padded /= self.scale
        return padded


def _mean(data: Floats, weights: Floats) -> Floats:
    if weights.shape != data.shape:
        return inside(data).mean(axis=(0, 2))[:, None]
    return np.sum(weights / weights.sum(axis=(0, 2))[:, None] * data, axis=(0, 2))[:, None]


def _relative_weights(weights: Floats) -> tuple[Floats, float]:
    known = weights > 0
    if not (has_data := known.any(axis=(0, 2))).all():
        raise ValueError(
            f"Channel {has_data.argmin()} of the image has no known value of positive weight. "
            "Drop the channel, or give it one."
        )
    positive = weights[known]
    if math.log(positive.max()) - math.log(positive.min()) > math.log(_WEIGHT_RANGE):
        raise ValueError(
            f"weights range from {positive.min():.3g} to {positive.max():.3g}, but their ratio is "
            f"limited to {_WEIGHT_RANGE:g} for images. Set the negligible ones to 0."
        )
    unit = float(np.quantile(positive, 0.5, method="lower"))
    return pad(weights / unit), unit


def _fill_gaps(data: Floats, gaps: Mask) -> None:
    for c in np.flatnonzero(gaps.any(axis=(0, 2))):
        nearest = scipy.ndimage.distance_transform_edt(
            gaps[:, c], return_distances=False, return_indices=True
        )
        data[:, c] = data[:, c][tuple(nearest)]
