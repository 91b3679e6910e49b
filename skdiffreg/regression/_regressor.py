"""What the two regressors share: predictions, and their errors by resampling."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skdiffreg._auto.noise.autoregression import residual_noise
from skdiffreg._core.input.parameters import check_integer, find_feature
from skdiffreg._core.input.tables import in_memory
from skdiffreg._core.interface.bands import (
    MAX_RESAMPLES,
    Bootstrap,
    Coverage,
    check_coverage,
    draw_seed,
    half_widths,
    least_visible_mean,
    likelihood_noise,
    unseen_deviation,
)
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.objective.bounds import UNBOUNDED
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.running.parallel import make_run
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._additive import AdditiveEstimator
from skdiffreg.regression._inputs import check_targets
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._sums import Sum

_ONE_DEVIATION = Coverage(0.6826894921370859, simultaneous=False)
_MOST_COPIES = 2**16


class AdditiveRegressor(RegressorMixin, AdditiveEstimator):
    """A regressor that adds up one term for each feature."""

    noise: Any
    n_resamples: int
    random_state: Any
    n_jobs: int | None
    verbose: int

    @abstractmethod
    def _refit(self, rows: Rows, *, is_pilot: bool) -> AdditiveSolution:
        """Fit other rows with the settled parameters, or for a pilot with less smoothing."""

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit one term to each feature.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features: numbers, booleans, dates, durations, text or categories, with missing
            values allowed. A pandas, Polars or Arrow table keeps its names and types.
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

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Add up the terms.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, each of the kind that it was in `fit`.
        return_std : bool, default=False
            Whether to return standard errors too, which needs ``n_resamples``. They are those of
            the prediction, without the noise of a new target.

        Returns
        -------
        predictions : ndarray of shape (n_rows,)
            Float32 for float32 features, and float64 otherwise.
        std : ndarray of shape (n_rows,)
            Only if ``return_std``.
        """
        numbers, dtype = self._read(X)

        def evaluate(total: Sum) -> Floats:
            means = self._loss.mean(self._linear_predictor(total, numbers))
            return means.clip(*getattr(self, "_bounds_", UNBOUNDED))

        predictions = evaluate(self._sums()[0])
        if not return_std:
            return predictions.astype(dtype, copy=False)
        errors = self._errors(evaluate)
        unseen = np.sqrt(sum(self._unseen(j, x) ** 2 for j, x in enumerate(numbers.T)))
        if isinstance(self._loss, LikelihoodLoss):
            unseen *= self._loss.variance(predictions)
        std = half_widths(errors, _ONE_DEVIATION, unseen)
        std = np.maximum(std, getattr(self, "_least_std_", 0.0))
        return predictions.astype(dtype), std.astype(dtype)

    def band(
        self, feature: int | str, x: ArrayLike, level: float = 0.95, *, simultaneous: bool = False
    ) -> tuple[Floats, Floats]:
        """Return a confidence band for one feature's term, without the intercept.

        It needs ``n_resamples``. With Poisson's loss, the term adds to the logarithm of the rate.

        Parameters
        ----------
        feature : int or str
            The feature's number or name.
        x : array-like of shape (n,)
            Its values, of the kind that it had in `fit`.
        level : float, default=0.95
            The confidence, between 0 and 1.
        simultaneous : bool, default=False
            Whether it is to hold the whole curve at once, and not each place on its own.

        Returns
        -------
        low, high : ndarray of shape (n,)
            The band.
        """
        check_is_fitted(self)
        j = find_feature(feature, self._feature_names(), self.n_features_in_, "feature")
        column = in_memory(x)
        column = column if hasattr(column, "shape") else np.asarray(column, object)
        if len(column.shape) != 1:
            raise ValueError(f"x must be 1-D, got shape {column.shape}. Pass one column.")
        return self._band(
            j, self._encodings()[j].encode(column, "x"), check_coverage(level, simultaneous)
        )

    def _band(self, feature: int, x: Floats, coverage: Coverage) -> tuple[Floats, Floats]:
        errors = self._errors(lambda total: self._term(total, feature, x))
        half = half_widths(errors, coverage, self._unseen(feature, x))
        centre = self._term(self._sums()[0], feature, x)
        return centre - half, centre + half

    def _term_band(self, feature: int, x: Floats) -> tuple[Floats, Floats] | None:
        has_resamples = getattr(self, "_resamples_", None)
        return self._band(feature, x, Coverage(0.95, False)) if has_resamples else None

    def _errors(self, evaluate: Callable[[Sum], Floats]) -> Callable[[], Any]:
        """Return what yields each resample's distance from the pilot."""
        if not getattr(self, "_resamples_", None):
            raise ValueError(
                f"Standard errors and bands need resamples, but this {type(self).__name__} has "
                "none. Set n_resamples=200, and fit again."
            )
        pilot, *refits = (Sum(*each) for each in self._resamples_)
        truth = evaluate(pilot)
        return lambda: ((evaluate(each) - truth)[None] for each in refits)

    def _unseen(self, feature: int, x: Floats) -> Floats:
        """Return the deviation that no resample shows: in gaps, and of unseen levels."""
        pilot, encoding = Sum(*self._resamples_[0]), self._encodings()[feature]
        if encoding.is_categorical:
            return (x == -1) * float(np.std(pilot.effects[feature]))  # type: ignore[arg-type]
        known, curve = self._known_[feature], Pieces(*pilot.curves[feature])
        return (
            np.nan_to_num(unseen_deviation(curve, known, x)) if len(known) > 1 else np.zeros(len(x))
        )

    def _read_targets(self, y: Any, weights: Floats) -> tuple[Floats, Floats]:
        targets = check_targets(y, len(weights))
        self._loss.check_data(targets, "y")
        return targets[None], weights

    def _partial_data(self, y: Any, others: Floats) -> Floats:
        targets = check_targets(y, len(others))
        if self._loss.has_link:
            return self._loss.mean(self._loss.link(targets) - others)
        return targets - others

    def _after_fit(self, rows: Rows) -> None:
        count = check_integer(self.n_resamples, "n_resamples", 0, MAX_RESAMPLES)
        run = make_run(self.n_jobs, self.verbose)
        if not count:
            return
        pilot = self._refit(rows, is_pilot=True)
        # The rows are sorted, so independent draws do not depend on the sequence that was given.
        ordered = rows.by_time if self._is_noise_correlated() else np.arange(len(rows.X))
        y = rows.targets[0][ordered]
        fit = self._loss.mean(pilot.fit)[ordered]
        copies = np.maximum(rows.weights[ordered], 1)
        noise = self._resampling_noise(y, fit, copies, pilot.n_parameters)
        bootstrap = Bootstrap(fit, copies, noise, self._loss)  # A row draws the mean of its copies.

        def refit(draws: Floats) -> list[tuple[Any, ...]]:
            draws = draws[:, np.argsort(ordered)]
            tables = (replace(rows, targets=draw[None]) for draw in draws)
            return [
                tuple(self._make_sum(self._refit(each, is_pilot=False), rows)) for each in tables
            ]

        blocks = bootstrap.refits(refit, count, draw_seed(self.random_state), run)
        self._resamples_ = [
            tuple(self._make_sum(pilot, rows)),
            *(e for block in blocks for e in block),
        ]
        self._known_ = [np.unique(x) for x in rows.X.T]
        if isinstance(self._loss, LikelihoodLoss):
            self._least_std_ = least_visible_mean(noise, copies, pilot.n_parameters)

    def _is_noise_correlated(self) -> bool:
        if isinstance(self.noise, NoiseModel):
            return bool(self.noise.correlation)
        if self.noise == "auto" and self.noise_ is not None and self.noise_.correlation:
            return True
        return self.noise == "correlated" or any(self._sums()[0].seasons)

    def _resampling_noise(
        self, y: Floats, fit: Floats, copies: Floats, n_parameters: float
    ) -> NoiseModel:
        """Return the noise of one copy of a row."""
        is_correlated = self._is_noise_correlated()
        if not is_correlated:  # Copies side by side would pass for correlation.
            listed = _list_copies(copies)
            n_parameters *= len(listed) / copies.sum()
            y, fit = y[listed], fit[listed]
        if isinstance(self._loss, LikelihoodLoss):
            return likelihood_noise(self._loss, y, fit, np.ones(len(y)), n_parameters)
        if isinstance(self.noise, NoiseModel):
            return self.noise
        residuals = y - fit
        residuals -= np.median(residuals) if self._loss.normal_offset else 0.0
        return residual_noise(residuals, fit, n_parameters, correlated=is_correlated)


def _list_copies(copies: Floats) -> Indices:
    """Return the row of each copy, or of an even sample of them if they are very many."""
    ends = np.cumsum(copies)
    count = min(round(ends[-1]), max(_MOST_COPIES, len(copies)))
    return np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)
