"""An image beside its restoration."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._core.input.arrays import check_array
from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.interface.results import Result
from skdiffreg._core.typing import Floats
from skdiffreg.plotting._axes import new_axes
from skdiffreg.plotting._sources import check_result, solve_row


class ImageDisplay:
    """An image, or a slice of a volume, before and after, on one scale of brightness.

    Make one with `from_result` or `from_estimator`.

    Parameters
    ----------
    before, after : array-like
        The data and its restoration.
    channel_axis : int, optional
        The axis of the colours. Three are drawn as red, green and blue, and others as their mean.
    plane : int, optional
        The slice of a volume to show, along its first spatial axis. By default the middle one.

    Attributes
    ----------
    ax_, figure_
        The two matplotlib axes, and their figure.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import denoise
    >>> from skdiffreg.plotting import ImageDisplay
    >>> display = ImageDisplay.from_result(np.eye(8), denoise(np.eye(8), beta=0.1, order=1))
    >>> [ax.get_title() for ax in display.ax_]
    ['Before', 'After']
    """

    def __init__(
        self,
        before: ArrayLike,
        after: ArrayLike,
        *,
        channel_axis: int | None = None,
        plane: int | None = None,
    ) -> None:
        self.before = _drawable(before, "before", channel_axis, plane)
        self.after = _drawable(after, "after", channel_axis, plane)

    @classmethod
    def from_result(
        cls,
        data: ArrayLike,
        result: Result,
        *,
        channel_axis: int | None = None,
        plane: int | None = None,
        ax: Any = None,
        **image_kw: Any,
    ) -> Self:
        """Draw ``data`` and the ``result`` that a function gave for it; see `plot`."""
        check_result(result)
        return cls(data, result.values, channel_axis=channel_axis, plane=plane).plot(ax, **image_kw)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        row: int = 0,
        plane: int | None = None,
        ax: Any = None,
        **image_kw: Any,
    ) -> Self:
        """Draw one ``row`` of ``X`` as a fitted ``estimator`` restores it; see `plot`."""
        data, batch = solve_row(estimator, X, row)
        if len(estimator._row_shapes()[1]) == 1:
            raise ValueError(
                "estimator has no image_shape, so its rows are signals. Use FitDisplay."
            )
        data_shape, shape = estimator._row_shapes()
        before, after = data.reshape(data_shape), batch.values.reshape(shape)
        channel_axis = getattr(estimator, "channel_axis", None)
        if plane is None and channel_axis is None and len(shape) == 3:
            plane = shape[0] // 2
        return cls(before, after, channel_axis=channel_axis, plane=plane).plot(ax, **image_kw)

    def plot(self, ax: Any = None, **image_kw: Any) -> Self:
        """Draw on a pair ``ax``, or on a new figure; ``image_kw`` goes to ``imshow``."""
        if ax is not None and np.shape(ax) != (2,):
            raise ValueError("ax must be a pair of axes, such as plt.subplots(1, 2) gives.")
        self.ax_ = new_axes(2, (9, 4.6)) if ax is None else ax
        self.figure_ = self.ax_[0].figure
        low, high = np.nanmin(self.after), np.nanmax(self.after)
        panels = {"Before": self.before, "After": self.after}
        for axes, (title, image) in zip(self.ax_, panels.items(), strict=True):
            if image.ndim == 3:
                axes.imshow(np.clip((image - low) / (high - low or 1), 0, 1), **image_kw)
            else:
                axes.imshow(image, **{"cmap": "gray", "vmin": low, "vmax": high, **image_kw})
            axes.set(title=title, xlabel="Column", ylabel="Row")
        return self


def _drawable(data: ArrayLike, name: str, channel_axis: int | None, plane: int | None) -> Floats:
    image = check_array(data, name)
    n_axes = image.ndim - (channel_axis is not None)
    looks_coloured = n_axes == image.ndim == 3 and image.shape[-1] in (3, 4) and plane is None
    if n_axes not in (2, 3) or looks_coloured:
        raise ValueError(
            f"{name} must be 2-D, or 3-D with channel_axis, got shape {image.shape}. For a "
            "volume, name the slice to show with plane."
        )
    if channel_axis is not None:
        image = np.moveaxis(image, channel_axis, -1)
    if n_axes == 3:
        depth = len(image)
        image = image[
            check_integer(depth // 2 if plane is None else plane, "plane", -depth, depth - 1)
        ]
    elif plane is not None:
        raise ValueError(f"plane picks a slice of a volume, but {name} is an image. Leave it out.")
    return image if channel_axis is None or image.shape[-1] == 3 else image.mean(axis=-1)
