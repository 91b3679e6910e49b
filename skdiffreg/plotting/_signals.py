"""A signal beside its fit."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_regressor

from skdiffreg._core.input.arrays import check_array, check_signal
from skdiffreg._core.input.clock import as_times
from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.interface.columns import reads_index
from skdiffreg._core.interface.estimator import check_own_estimator
from skdiffreg._core.interface.results import Result
from skdiffreg.plotting._axes import new_axes
from skdiffreg.plotting._sources import check_result, find_column, solve_row

_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds", "ms": "ms", "us": "µs"}


class FitDisplay:
    """A signal, its fit, and the fit's knots, intervals and outliers.

    Make one with `from_result` or `from_estimator`.

    Parameters
    ----------
    data : array-like or None
        The signal.
    values : array-like
        The fit. After a non-square operator its length differs, and the data is not drawn.
    knots : array-like of int, optional
        The indices of the knots.
    positions : array-like, optional
        Where the samples lie: numbers, dates or durations.
    intervals : array-like of int, of shape (n_knots, 2), optional
        The first and last sample that each knot may be. With them, the pieces are drawn apart.
    outliers : array-like of bool, optional
        The samples to mark as outliers.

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
        data: ArrayLike | None,
        values: ArrayLike,
        *,
        knots: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        intervals: ArrayLike | None = None,
        outliers: ArrayLike | None = None,
    ) -> None:
        self.data = np.zeros(0) if data is None else check_signal(data, "data")
        self.values = check_signal(values, "values")
        self.knots = np.asarray([] if knots is None else knots, np.intp)
        self.positions = positions
        self.intervals = None if intervals is None else np.asarray(intervals, np.intp)
        self.outliers = None if outliers is None else np.asarray(outliers, bool)

    @classmethod
    def from_result(
        cls,
        data: ArrayLike,
        result: Result,
        *,
        positions: ArrayLike | None = None,
        channel: int = 0,
        ax: Any = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``data`` and the ``result`` that a function gave for it; see `plot`.

        Of several channels that `segment` cut together, it draws one ``channel``.
        """
        check_result(result)
        values, outliers = result.values, getattr(result, "outliers", None)
        if values.ndim == 2 and result.knots is not None:
            which = np.s_[:, check_integer(channel, "channel", -len(values.T), len(values.T) - 1)]
            data, values = check_array(data, "data")[which], values[which]
            outliers = None if outliers is None else outliers[which]
        marks = {"intervals": getattr(result, "intervals", None), "outliers": outliers}
        display = cls(data, values, knots=result.knots, positions=positions, **marks)
        return display.plot(ax, **line_kw)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike | None = None,
        *,
        row: int = 0,
        feature: int | str | None = None,
        ax: Any = None,
        **line_kw: Any,
    ) -> Self:
        """Draw what a fitted ``estimator`` makes of ``X``; see `plot`.

        A transformer restores the signal number ``row``, or with ``axis=0`` the column
        ``feature``, by number or name. A regressor shows the curve of one ``feature`` plus its
        intercept; the data is then ``y`` less the other features' curves.
        Both default to the first.
        """
        check_own_estimator(estimator)
        if is_regressor(estimator):
            name, curve = estimator._trace_curve(X, y, 0 if feature is None else feature)
            display = cls(**curve).plot(ax, **line_kw)
            display.ax_.set(xlabel=name)
            return display
        if feature is not None:
            row = find_column(estimator, feature)
        data, batch = solve_row(estimator, X, row)
        if "knots" not in batch.diagnostics:
            raise ValueError("estimator restores images, not signals. Use ImageDisplay.")
        names = batch.diagnostics.keys() & {"knots", "intervals", "outliers"}
        marks = {name: batch.diagnostics[name][0] for name in names}
        positions = X.index if reads_index(estimator) else getattr(estimator, "positions", None)
        return cls(data, batch.values[0], positions=positions, **marks).plot(ax, **line_kw)

    def plot(self, ax: Any = None, **line_kw: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kw`` styles the line of the fit."""
        x, xlabel = self._abscissa()
        self.ax_ = ax = new_axes() if ax is None else ax
        self.figure_ = ax.figure
        if len(self.data) == len(x):
            ax.plot(x, self.data, ".", color="0.6", markersize=3, label="data")
        (self.line_,) = ax.plot(*self._line(x), **{"label": "fit", **line_kw})
        if len(self.knots):
            size = 5 if len(self.knots) < 50 else 2
            places, heights = x[self.knots], self.values[self.knots]
            label = _count(len(self.knots), "knot")
            ax.plot(places, heights, "o", color="C3", markersize=size, label=label)
        for i, (first, last) in enumerate([] if self.intervals is None else self.intervals):
            label = "_" * (i > 0) + "95% interval"  # The legend skips a leading underscore.
            ax.axvspan(x[first], x[last], color="C3", alpha=0.2, label=label)
        if self.outliers is not None and self.outliers.any():
            label = _count(self.outliers.sum(), "outlier")
            ax.plot(x[self.outliers], self.data[self.outliers], "x", color="C1", label=label)
        ax.set(xlabel=xlabel, ylabel="Value")
        ax.legend()
        return self

    def _abscissa(self) -> tuple[np.ndarray, str]:
        """Return the positions in a form that matplotlib takes, and their label."""
        if self.positions is None:
            return np.arange(len(self.values)), "Sample"
        x, label = as_times(self.positions), "Position"
        if x is None:
            x = check_array(self.positions, "positions")
        elif x.dtype.kind == "m":
            x, unit = _in_readable_unit(x)
            label = f"Position ({unit})"
        elif getattr(self.positions, "tz", None) is not None:
            x = np.asarray(self.positions)  # The axis keeps their time zone.
        if x.shape != self.values.shape:
            raise ValueError(
                f"positions has shape {x.shape}, but the fit has {len(self.values)} samples. "
                "Give one position for each sample."
            )
        return x, label

    def _line(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fit from left to right; it is drawn in pieces if its knots have intervals."""
        ordered = np.argsort(x, kind="stable")
        line_x, line_y = x[ordered], self.values[ordered]
        if self.intervals is None:
            return line_x, line_y
        breaks = np.searchsorted(line_x, x[self.knots])
        return np.insert(line_x, breaks, line_x[breaks]), np.insert(line_y, breaks, np.nan)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * int(number > 1)}"


def _in_readable_unit(durations: np.ndarray) -> tuple[np.ndarray, str]:
    """Count durations in the longest unit of which the largest holds a few."""
    if (own := np.datetime_data(durations.dtype)[0]) in ("Y", "M"):
        return durations.astype(np.int64), "years" if own == "Y" else "months"
    for code, name in _UNITS.items():
        counts = durations / np.array(1, f"timedelta64[{code}]")
        if np.abs(counts).max() >= 3:
            return counts, name
    return counts, name
