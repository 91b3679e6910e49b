"""The solvers' arrangement of an image or volume: (slice, row, channel, column), padded.

An image is a volume with one row in each slice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from skdiffreg._core.input.images import ImageAxes
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.kernels.stencils import Sides
from skdiffreg.operators._images import hessian_axes
from skdiffreg.operators._penalties import IMAGE_PENALTIES, Differences

CHANNEL, SPACE = 2, (0, 1, 3)

# Kernels vectorise along the columns, so with fewer than these the array is turned on its side.
_FEW_COLUMNS = 64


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
    """The map from the caller's axes to the solvers', and the geometry of the differences.

    Attributes
    ----------
    shape : tuple of int
        The caller's shape.
    places : tuple of four ints
        Where each axis lies in the caller's array, once that has gained axes of length 1.
    channel : int or None
        The caller's axis of colours.
    axes : tuple of int
        The solvers' axes that have differences: two, or three in a volume.
    steps : tuple of float
        The spacing along these, in units of ``finest``.
    finest : float
        The least spacing.
    free : bool
        Whether the penalty is a Hessian with a free border.
    """

    shape: tuple[int, ...]
    places: tuple[int, ...]
    channel: int | None
    axes: tuple[int, ...]
    steps: tuple[float, ...]
    finest: float
    free: bool

    @classmethod
    def of(cls, shape: tuple[int, ...], meaning: ImageAxes, *, free: bool = False) -> "Layout":
        """Arrange the axes for speed."""
        shape, spatial = tuple(shape), list(meaning.spatial)
        sides, gained = shape + (1,) * (4 - len(shape)), list(range(len(shape), 4))
        # Thin slices stay in the cache, and many of them keep the threads busy.
        rows = min(spatial, key=sides.__getitem__) if meaning.is_volume else gained.pop()
        slices, columns = (axis for axis in spatial if axis != rows)
        if sides[columns] < min(sides[slices], _FEW_COLUMNS):
            slices, columns = columns, slices
        places = (
            slices,
            rows,
            gained.pop() if meaning.channel is None else meaning.channel,
            columns,
        )
        axes = SPACE if sides[rows] > 1 else (0, 3)
        steps = [meaning.spacing[spatial.index(places[axis])] for axis in axes]
        relative = tuple(step / min(steps) for step in steps)
        return cls(shape, places, meaning.channel, axes, relative, min(steps), free)

    def arrange(self, image: NDArray[Any]) -> NDArray[Any]:
        """Return a view of the caller's array with the solvers' four axes."""
        if image.shape != self.shape:
            raise ValueError(f"The image has shape {image.shape}, but {self.shape} is expected.")
        return np.expand_dims(image, tuple(range(image.ndim, 4))).transpose(self.places)

    def scales(self, order: int, real: Any = float) -> tuple[float, ...]:
        """Return one over the spacing for each component of the gradient or the Hessian."""
        if order == 1:
            return tuple(real(1 / step) for step in self.steps)
        pairs = hessian_axes(len(self.axes))
        return tuple(real(1 / (self.steps[a] * self.steps[b])) for a, b in pairs)

    def penalty(self, order: int) -> Differences:
        """Return the gradient or the paper's Hessian, for arrays without padding."""
        return IMAGE_PENALTIES[order](order, self.axes, self.steps)

    def norm(self, order: int) -> float:
        """Bound the squared norm of the gradient or the Hessian."""
        return sum(4 / step**2 for step in self.steps) ** order

    def sides(self, padded: Floats) -> Sides:
        """Describe a padded array to the kernels."""
        n_slices, n_rows, n_channels, width = padded.shape
        return Sides(n_slices, n_rows, n_channels, width, self.free)
