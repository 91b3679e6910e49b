"""What the regressors share: an intercept plus one piecewise polynomial for each feature."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skdiffreg._core.input.clock import Clock, count_positions, make_clock
from skdiffreg._core.input.parameters import find_feature
from skdiffreg._core.interface.estimator import Estimator
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.splines import Pieces, evaluate_each
from skdiffreg._core.typing import Floats
from skdiffreg.regression._inputs import (
    check_repetitions,
    check_targets,
    merge_copies,
    split_features,
)

_DRAWN_POINTS = 400


class AdditiveRegressor(RegressorMixin, Estimator):
    """A regressor that adds up one curve for each feature."""

    n_features_in_: int

    @abstractmethod
    def _fit_curves(self, X: Floats, y: Floats, weights: Floats) -> Any:
        """Fit distinct rows, and set the attributes that are this regressor's own.

        Returns a solution with ``pieces``, ``intercept``, ``objective``, ``n_iter`` and
        ``converged``.
        """

    @property
    def _is_logarithmic(self) -> bool:
        """Whether the curves add up to the logarithm of the prediction."""
        return False

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit one curve to each feature.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features: numbers, dates or durations, in any order, with ties allowed.
        y : array-like of shape (n_rows,)
            The targets.
        sample_weight : array-like of shape (n_rows,), optional
            How often each row counts: a weight of 2 is the same as a second copy of the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X, y, sample_weight)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Add up the curves. Beyond the data, their outer pieces continue.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, each of the kind that it was in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions.
        """
        return self._from_sum(self._terms(self._count(X)).sum(axis=0))

    @property
    def splines_(self) -> list[PPoly]:
        """The curve of each feature, as a `scipy.interpolate.PPoly`."""
        check_is_fitted(self)
        return [Pieces(c.copy(), breaks.copy()).to_ppoly() for c, breaks in self._curves_]

    def _fit(self, X: ArrayLike, y: Any, sample_weight: Any) -> Batch:
        self._forget()  # A fit that fails half-way must not leave an earlier one behind.
        table, columns = split_features(X)
        validate_data(self, table, reset=True, skip_check_array=True)
        targets = check_targets(y, len(columns[0]))
        weights = check_repetitions(sample_weight, len(targets))
        counted = weights > 0
        clocks = [make_clock(column[counted]) for column in columns]
        self._clocks_ = [clock and (clock.origin, clock.ticks_per_step) for clock in clocks]
        numbers = np.column_stack(list(map(count_positions, columns, clocks)))

        solution = self._fit_curves(
            *merge_copies(numbers[counted], targets[counted], weights[counted])
        )
        self._curves_ = [(pieces.coefficients, pieces.breaks) for pieces in solution.pieces]
        self.knots_ = [self._in_own_units(j, c.breaks[1:-1]) for j, c in enumerate(solution.pieces)]
        self.intercept_, self.objective_ = float(solution.intercept), float(solution.objective)
        self.n_iter_ = max(1, solution.n_iter)
        return Batch(
            values=self._from_sum(self._terms(numbers).sum(axis=0)),
            n_iter=np.array([solution.n_iter]),
            converged=np.array([solution.converged]),
            diagnostics={"objective": np.array([solution.objective])},
        )

    def _feature_names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", []))

    def _clock(self, feature: int) -> Clock | None:
        stored: Any = self._clocks_[feature]
        return None if stored is None else Clock(*stored)

    def _in_own_units(self, feature: int, counts: Floats) -> np.ndarray:
        clock = self._clock(feature)
        return counts.copy() if clock is None else clock.positions_at(counts)

    def _count(self, X: ArrayLike) -> Floats:
        """Return new rows as the numbers that the curves take."""
        check_is_fitted(self)
        if hasattr(X, "columns"):  # Wrong names explain more than the gaps that they cause.
            validate_data(self, X, reset=False, skip_check_array=True)
        table, columns = split_features(X)
        if not hasattr(X, "columns"):
            validate_data(self, table, reset=False, skip_check_array=True)
        counts = [
            count_positions(column, self._clock(j), f"X, column {j},")
            for j, column in enumerate(columns)
        ]
        return np.column_stack(counts)

    def _terms(self, numbers: Floats) -> Floats:
        """Return each feature's curve at each row."""
        return evaluate_each([Pieces(c, breaks) for c, breaks in self._curves_], numbers)

    def _from_sum(self, total: Floats) -> Floats:
        total = total + self.intercept_
        return np.exp(total) if self._is_logarithmic else total

    def _trace_curve(self, X: ArrayLike, y: Any, feature: Any) -> tuple[str, dict[str, Any]]:
        """Return a feature's name, and what `FitDisplay` needs to draw its curve among the data."""
        numbers, names = self._count(X), self._feature_names()
        j = find_feature(feature, names, self.n_features_in_, "feature")
        others, spline = np.delete(self._terms(numbers), j, axis=0).sum(axis=0), self.splines_[j]
        data = np.full(len(numbers), np.nan) if y is None else check_targets(y, len(numbers))
        data = data / np.exp(others) if self._is_logarithmic else data - others
        knots, x = spline.x[1:-1], numbers[:, j]
        # Points just left of the knots keep a step upright.
        grid = [knots, np.nextafter(knots, -np.inf), np.linspace(x.min(), x.max(), _DRAWN_POINTS)]
        x = np.concatenate([*grid, x])
        by_place = np.argsort(x, kind="stable")
        data = np.concatenate([np.full(len(x) - len(data), np.nan), data])
        return names[j] if names else f"x{j}", {
            "data": None if y is None else data[by_place],
            "values": self._from_sum(spline(x[by_place])),
            "knots": np.argsort(by_place)[: len(knots)],
            "positions": self._in_own_units(j, x[by_place]),
        }
