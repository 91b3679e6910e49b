"""A signal beside its fit."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier, is_regressor

from skdiffreg._core.input.arrays import check_array, check_signal
from skdiffreg._core.input.clock import as_times
from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.input.positions import positions_of
from skdiffreg._core.input.tables import index_of
from skdiffreg._core.input.zones import in_zone, zone_of
from skdiffreg._core.interface.columns import reads_index
from skdiffreg._core.interface.estimator import check_own_estimator
from skdiffreg._core.interface.results import Result
from skdiffreg.plotting._axes import stacked_axes
from skdiffreg.plotting._sources import check_result, find_column, solve_row

_MOST_NAMES = 40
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
    band : pair of array-like, optional
        The lower and the upper edge of a band to shade.
    trend : array-like, optional
        The fit without its season. With it, the season and the remainder are drawn too.
    levels : list of str, optional
        The names of the positions 0, 1, ..., if those stand for the levels of a category.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    line_
        The line of the fit.
    axes_
        All axes: with a season those of the fit, the season and the remainder.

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
        band: tuple[ArrayLike, ArrayLike] | None = None,
        trend: ArrayLike | None = None,
        levels: list[str] | None = None,
    ) -> None:
        self.data = np.zeros(0) if data is None else check_signal(data, "data")
        self.values = check_signal(values, "values")
        self.knots = np.asarray([] if knots is None else knots, np.intp)
        self.positions = positions
        self.intervals = None if intervals is None else np.asarray(intervals, np.intp)
        self.outliers = None if outliers is None else np.asarray(outliers, bool)
        self.band = None if band is None else np.asarray(band, np.float64)
        self.trend = None if trend is None else check_signal(trend, "trend")
        self.levels = levels

    @classmethod
    def from_result(
        cls,
        data: ArrayLike,
        result: Result,
        *,
        positions: ArrayLike | None = None,
        channel: int = 0,
        band: Any = None,
        ax: Any = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``data`` and the ``result`` that a function gave for it; see `plot`.

        Of several channels that `segment` cut together, it draws one ``channel``. ``band`` is
        shaded: True for ``result.band()``, a level such as 0.9, or the pair that it returned.
        """
        check_result(result)
        values, outliers = result.values, getattr(result, "outliers", None)
        trend = result.trend if getattr(result, "period", ()) else None  # type: ignore[attr-defined]
        if band is not None and not isinstance(band, tuple | list):
            band = _band_of(result, band)
        if values.ndim == 2 and result.knots is not None:
            which = np.s_[:, check_integer(channel, "channel", -len(values.T), len(values.T) - 1)]
            data, values = check_array(data, "data")[which], values[which]
            outliers, trend = (None if each is None else each[which] for each in (outliers, trend))
        marks = {"intervals": getattr(result, "intervals", None), "outliers": outliers}
        display = cls(
            data,
            values,
            knots=result.knots,
            positions=None if positions is None else positions_of(data, positions),
            band=band,
            trend=trend,
            **marks,
        )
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
        intercept; the data is then ``y`` less the other features' curves, and with
        ``n_resamples`` there is a band. A classifier shows the probability of its last class.
        Both default to the first.
        """
        check_own_estimator(estimator)
        if is_regressor(estimator) or is_classifier(estimator):
            name, curve = estimator._trace_curve(X, y, 0 if feature is None else feature)
            display = cls(**curve).plot(ax, **line_kw)
            display.ax_.set_xlabel(name, parse_math=False)
            return display
        if feature is not None:
            row = find_column(estimator, feature)
        data, batch = solve_row(estimator, X, row)
        if "knots" not in batch.diagnostics:
            raise ValueError("estimator restores images, not signals. Use ImageDisplay.")
        names = batch.diagnostics.keys() & {"knots", "intervals", "outliers"}
        marks = {name: batch.diagnostics[name][0] for name in names}
        positions = index_of(X) if reads_index(estimator) else getattr(estimator, "positions", None)
        marks["trend"] = None if batch.trends is None else batch.trends[0]
        return cls(data, batch.values[0], positions=positions, **marks).plot(ax, **line_kw)

    def plot(self, ax: Any = None, **line_kw: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kw`` styles the line of the fit."""
        x, xlabel = self._abscissa()
        self.axes_ = stacked_axes(ax, 1 if self.trend is None else 3)
        self.ax_ = ax = self.axes_[0]
        self.figure_, ordered = ax.figure, np.argsort(x, kind="stable")
        if len(self.data) == len(x):
            ax.plot(x, self.data, ".", color="0.6", markersize=3, label="data")
        if self.levels is not None:
            line_kw = {"linestyle": "", "marker": "D", **line_kw}
            _name_levels(ax, self.levels)
        elif self.trend is not None:
            line_kw = {"linewidth": 0.6, **line_kw}
        (self.line_,) = ax.plot(*self._line(x), **{"label": "fit", **line_kw})
        if self.band is not None:
            shade = ax.fill_between if self.levels is None else ax.vlines
            shade(
                x[ordered],
                *self.band[:, ordered],
                color=self.line_.get_color(),
                alpha=0.3,
                label="band",
            )
        if self.trend is not None:
            self._plot_parts(x, ordered)
        if len(self.knots):
            size = 5 if len(self.knots) < 50 else 2
            places = x[self.knots]
            heights = (self.values if self.trend is None else self.trend)[self.knots]
            label = _count(len(self.knots), "knot")
            ax.plot(places, heights, "o", color="C3", markersize=size, label=label)
        for i, (first, last) in enumerate([] if self.intervals is None else self.intervals):
            label = "_" * (i > 0) + "95% interval"  # The legend skips a leading underscore.
            ax.axvspan(x[first], x[last], color="C3", alpha=0.2, label=label)
        if self.outliers is not None and self.outliers.any():
            label = _count(self.outliers.sum(), "outlier")
            ax.plot(x[self.outliers], self.data[self.outliers], "x", color="C1", label=label)
        ax.set(ylabel="Value")
        self.axes_[-1].set(xlabel=xlabel)
        ax.legend()
        return self

    def _plot_parts(self, x: np.ndarray, ordered: np.ndarray) -> None:
        """Draw the trend over the fit, and the season and the remainder below."""
        assert self.trend is not None
        whole, season, remainder = self.axes_
        whole.plot(x[ordered], self.trend[ordered], color="k", label="trend")
        season.plot(x[ordered], (self.values - self.trend)[ordered], linewidth=0.6)
        if len(self.data) == len(x):
            remainder.plot(x, self.data - self.values, ".", color="0.6", markersize=2)
        season.set(ylabel="Season")
        remainder.set(ylabel="Remainder")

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
        else:
            x = in_zone(x, zone_of(self.positions))  # The axis keeps their time zone.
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


def _band_of(result: Any, level: Any) -> Any:
    if level is False:
        return None
    if not hasattr(result, "band"):
        raise ValueError(
            f"band needs a result of denoise, got {type(result).__name__}. Leave it out."
        )
    return result.band() if level is True else result.band(level)


def _name_levels(ax: Any, levels: list[str]) -> None:
    if len(levels) <= _MOST_NAMES:
        ax.set_xticks(
            range(len(levels)),
            levels,
            parse_math=False,
            rotation=45 * (len(levels) > 6),
            ha="right" if len(levels) > 6 else "center",
        )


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
