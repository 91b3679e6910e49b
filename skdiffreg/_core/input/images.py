"""Which axes of an image or volume are spatial, and how far apart its samples lie."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import as_floats, check_weights
from skdiffreg._core.input.parameters import check_integer, check_number
from skdiffreg._core.typing import Floats

_COLOUR_COUNTS = (3, 4)  # RGB and RGBA.
# Order 2 divides by a step twice, and a norm squares that, which must stay within float64.
_STEP_RANGE, _STEP_RATIO = 1e50, 1e6


@dataclass(frozen=True)
class ImageAxes:
    """The meaning of each axis of an image or volume.

    Attributes
    ----------
    spatial : tuple of int
        Two or three axes, increasing.
    channel : int or None
        The axis of the colours, counted from the front.
    spacing : tuple of float
        The step along each spatial axis.
    """

    spatial: tuple[int, ...]
    channel: int | None
    spacing: tuple[float, ...]

    @property
    def is_volume(self) -> bool:
        """Whether there are three spatial axes."""
        return len(self.spatial) == 3


def is_signal(data: Floats, positions: Any, channel_axis: Any) -> bool:
    """Tell a signal from an image, and refuse the arguments that belong to the other."""
    if data.ndim == 1 and channel_axis is not None:
        raise ValueError(
            "channel_axis is for colour images, but the data is a signal. Leave it out, or "
            "give an estimator image_shape."
        )
    if data.ndim > 1 and positions is not None:
        raise ValueError(
            f"positions is for signals, but the data is an image of shape {data.shape}. "
            "Leave it out, or flatten a single column with ravel()."
        )
    return data.ndim == 1


def check_image_weights(weights: Any, shape: tuple[int, ...], channel: int | None) -> Floats | None:
    """Return one weight for each value, given one for each value, pixel or channel."""
    if weights is None:
        return None
    weights = as_floats(weights, "weights")
    if channel is not None and weights.shape == tuple(np.delete(shape, channel)):
        weights = np.broadcast_to(np.expand_dims(weights, channel), shape)
    elif channel is not None and weights.shape == (shape[channel],):
        weights = np.broadcast_to(weights.reshape(-1, *[1] * (len(shape) - 1 - channel)), shape)
    elif weights.shape == (math.prod(shape),):
        weights = weights.reshape(shape)
    return check_weights(weights, np.broadcast_to(0.0, shape))


def check_image_axes(shape: tuple[int, ...], channel_axis: Any, spacing: Any) -> ImageAxes:
    """Check that ``shape`` is that of an image or a volume, grey or in colour."""
    shape, colour = tuple(shape), channel_axis is not None
    n_spatial = len(shape) - colour
    if n_spatial not in (2, 3):
        remedy = "For a grey image, leave channel_axis out."
        if n_spatial > 3:
            remedy = "Name the colours with channel_axis, or give an estimator one in each row."
        raise ValueError(
            "An image is 2-D and a volume 3-D, with one more axis if channel_axis names colours, "
            f"got shape {shape} with channel_axis={channel_axis!r}. {remedy}"
        )
    if len(shape) == 3 and shape[-1] in _COLOUR_COUNTS and not colour and spacing is None:
        raise ValueError(
            f"An array of shape {shape} is probably a colour image. If the colours come last, "
            "pass channel_axis=-1. If it is a volume, pass spacing=(1, 1, 1)."
        )
    channel = None
    if colour:
        channel = check_integer(channel_axis, "channel_axis", -len(shape), n_spatial) % len(shape)
    spatial = tuple(axis for axis in range(len(shape)) if axis != channel)
    return ImageAxes(spatial, channel, check_spacing(spacing, n_spatial))


def check_spacing(spacing: Any, n_axes: int) -> tuple[float, ...]:
    """Require one positive step for each spatial axis; None stands for steps of 1."""
    if spacing is None:
        return (1.0,) * n_axes
    if not isinstance(spacing, tuple | list | np.ndarray) or np.array(spacing, object).ndim != 1:
        raise TypeError(
            f"spacing must hold one step for each spatial axis, such as {(1.0,) * n_axes}, got "
            f"{spacing!r}."
        )
    if len(spacing) != n_axes:
        raise ValueError(
            f"spacing has {len(spacing)} steps, but the data has {n_axes} spatial axes. Give one "
            "for each axis, and none for an axis of colours, which channel_axis names."
        )
    steps = tuple(check_number(step, "each step of spacing", positive=True) for step in spacing)
    least, most = min(steps), max(steps)
    if least < 1 / _STEP_RANGE or most > _STEP_RANGE or most > _STEP_RATIO * least:
        raise ValueError(
            f"The steps of spacing must lie from {1 / _STEP_RANGE:g} to {_STEP_RANGE:g}, and "
            f"within a factor of {_STEP_RATIO:g} of each other, got {steps}. Give all in one unit."
        )
    return steps
