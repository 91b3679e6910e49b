"""Data beside its restoration."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skdiffreg._core.input.arrays import check_array, check_signal
from skdiffreg._core.input.parameters import check_integer, check_kind
from skdiffreg._core.interface.results import Batch, Result
from skdiffreg._core.interface.transformer import check_own_estimator
from skdiffreg._core.typing import Floats
from skdiffreg.plotting._axes import new_axes

_WHOLE_RESULT = "Pass the whole result of a function, not its values; of a path, pass path.best."


class FitDisplay:
    """A signal, its fit, and the knots of the fit.

    Make one with `from_result` or `from_estimator`.

    Parameters
    ----------
    data : array-like
        The signal.
    values : array-like
        The fit. After a non-square operator its length differs, and the data is not drawn.
    knots : array-like of int, optional
        The indices of the knots.
    positions : array-like, optional
        Where the samples lie: numbers or dates.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    line_
        The line of the fit.

    Examples
    --------
    >>> from skdiffreg import denoise
    >>> from skdiffreg.plotting import FitDisplay
    >>> signal = [0, 0, 0, 1, 1, 1]
    >>> display = FitDisplay.from_result(signal, denoise(signal, beta=0.3, order=1))
    >>> display.line_.get_ydata().round(6)
    array([0.1, 0.1, 0.1, 0.9, 0.9, 0.9])
    """

    def __init__(
        self,
        data: ArrayLike,
        values: ArrayLike,
        *,
        knots: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        self.data = check_signal(data, "data")
        self.values = check_signal(values, "values")
        self.knots = np.asarray([] if knots is None else knots, np.intp)
        self.positions = positions

    @classmethod
    def from_result(
        cls,
        data: ArrayLike,
        result: Result,
        *,
        positions: ArrayLike | None = None,
        ax: Any = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``data`` and the ``result`` that a function gave for it; see `plot`."""
        check_kind(result, "result", Result, _WHOLE_RESULT)
        return cls(data, result.values, knots=result.knots, positions=positions).plot(ax, **line_kw)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, *, row: int = 0, ax: Any = None, **line_kw: Any
    ) -> Self:
        """Draw one ``row`` of ``X`` as a fitted ``estimator`` restores it; see `plot`."""
        data, batch = _solve_row(estimator, X, row)
        if "knots" not in batch.diagnostics:
            raise ValueError("estimator restores images, not signals. Use ImageDisplay.")
        knots, positions = batch.diagnostics["knots"][0], getattr(estimator, "positions", None)
        return cls(data, batch.values[0], knots=knots, positions=positions).plot(ax, **line_kw)

    def plot(self, ax: Any = None, **line_kw: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kw`` styles the line of the fit."""
        x = np.arange(len(self.values)) if self.positions is None else np.asarray(self.positions)
        if x.shape != self.values.shape:
            raise ValueError(
                f"positions has shape {x.shape}, but the fit has {len(self.values)} samples. "
                "Give one position for each sample."
            )
        self.ax_ = ax = new_axes() if ax is None else ax
        self.figure_ = ax.figure
        if len(self.data) == len(x):
            ax.plot(x, self.data, ".", color="0.6", markersize=3, label="data")
        ordered = np.argsort(x, kind="stable")
        (self.line_,) = ax.plot(x[ordered], self.values[ordered], **{"label": "fit", **line_kw})
        if len(self.knots):
            label = f"{len(self.knots)} knot{'s' * (len(self.knots) > 1)}"
            size = 5 if len(self.knots) < 50 else 2
            places, heights = x[self.knots], self.values[self.knots]
            ax.plot(places, heights, "o", color="C3", markersize=size, label=label)
        ax.set(xlabel="Sample" if self.positions is None else "Position", ylabel="Value")
        ax.legend()
        return self


class ImageDisplay:
    """An image before and after, on one scale of brightness.

    Make one with `from_result` or `from_estimator`.

    Parameters
    ----------
    before, after : array-like
        The data and its restoration.
    channel_axis : int, optional
        The axis of the colours. Three are drawn as red, green and blue, and others as their mean.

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
        self, before: ArrayLike, after: ArrayLike, *, channel_axis: int | None = None
    ) -> None:
        self.before = _drawable(before, "before", channel_axis)
        self.after = _drawable(after, "after", channel_axis)

    @classmethod
    def from_result(
        cls,
        data: ArrayLike,
        result: Result,
        *,
        channel_axis: int | None = None,
        ax: Any = None,
        **image_kw: Any,
    ) -> Self:
        """Draw ``data`` and the ``result`` that a function gave for it; see `plot`."""
        check_kind(result, "result", Result, _WHOLE_RESULT)
        return cls(data, result.values, channel_axis=channel_axis).plot(ax, **image_kw)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, *, row: int = 0, ax: Any = None, **image_kw: Any
    ) -> Self:
        """Draw one ``row`` of ``X`` as a fitted ``estimator`` restores it; see `plot`."""
        data, batch = _solve_row(estimator, X, row)
        if getattr(estimator, "image_shape", None) is None:
            raise ValueError(
                "estimator has no image_shape, so its rows are signals. Use FitDisplay."
            )
        data_shape, shape = estimator._row_shapes()
        before, after = data.reshape(data_shape), batch.values.reshape(shape)
        channel_axis = getattr(estimator, "channel_axis", None)
        return cls(before, after, channel_axis=channel_axis).plot(ax, **image_kw)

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


def _solve_row(estimator: Any, X: ArrayLike, row: int) -> tuple[Floats, Batch]:
    check_own_estimator(estimator)
    check_is_fitted(estimator)
    rows = estimator._check_rows(X, reset=False)
    data = rows[check_integer(row, "row", -len(rows), len(rows) - 1)]
    return data, estimator._solve(data[None])


def _drawable(data: ArrayLike, name: str, channel_axis: int | None) -> Floats:
    image = check_array(data, name)
    if image.ndim != 2 + (channel_axis is not None):
        raise ValueError(f"{name} must be 2-D, or 3-D with channel_axis, got shape {image.shape}.")
    if channel_axis is None:
        return image
    image = np.moveaxis(image, channel_axis, -1)
    return image if image.shape[-1] == 3 else image.mean(axis=-1)
