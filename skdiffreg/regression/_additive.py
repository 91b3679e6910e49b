"""What the additive estimators share: an intercept, plus a curve or effects for each feature."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skdiffreg._core.input.arrays import is_single
from skdiffreg._core.input.parameters import check_choice, find_feature
from skdiffreg._core.interface.estimator import Estimator
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._inputs import check_repetitions
from skdiffreg.regression._rows import AdditiveSolution, Rows, merge_copies
from skdiffreg.regression._sums import Sum, make_sum
from skdiffreg.regression._table import Encoding, check_categorical, learn_encoding, split_table

_DRAWN_POINTS = 400


class TrainingData(NamedTuple):
    """The rows that count, as floats, before any are merged."""

    X: Floats
    codes: dict[int, Indices]
    weights: Floats
    times: Floats | None

    def merged(self, targets: Floats) -> Rows:
        """Return the rows with some targets, as the solvers take them."""
        return merge_copies(self.X, self.codes, targets, self.weights, self.times)


class AdditiveEstimator(Estimator):
    """An estimator that adds up one term for each feature; a classifier does for each class."""

    n_features_in_: int
    categorical_features: Any
    extrapolation: str
    _encodings_: list[Any]  # As plain tuples, so that a pickle names no private class.
    _sums_: list[Any]
    # With metadata routing on, the weights reach these methods unasked.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    @abstractmethod
    def _read_targets(self, y: Any, weights: Floats) -> tuple[Floats, Floats]:
        """Return the targets, of shape (n_targets, n_rows), and the weights of the rows."""

    @abstractmethod
    def _solve(self, rows: Rows) -> list[AdditiveSolution]:
        """Fit each target, and set the attributes that are this estimator's own."""

    def _after_fit(self, rows: Rows) -> None:
        """Do what needs the finished fit."""

    @property
    def _loss(self) -> Loss:
        return SQUARED

    def _shapes(self) -> list[str | None]:
        return [None] * self.n_features_in_

    @property
    def splines_(self) -> list[Any]:
        """The curve of each feature, as a `scipy.interpolate.PPoly`."""
        check_is_fitted(self)
        return self._by_target([each.splines(self._encodings()) for each in self._sums()])

    def _fit(self, X: ArrayLike, y: Any, sample_weight: Any) -> Batch:
        self._forget()  # A fit that fails half-way must not leave an earlier one behind.
        check_choice(self.extrapolation, "extrapolation", ("continue", "constant"))
        table, columns = split_table(X)
        self._check_features(table, reset=True)
        targets, weights = self._read_targets(y, check_repetitions(sample_weight, table.shape[0]))
        counted, names = weights > 0, self._feature_names()
        kinds = check_categorical(self.categorical_features, names, len(columns))
        pairs = zip(columns, kinds, strict=True)
        encodings = [learn_encoding(column, counted, name, kind) for (name, column), kind in pairs]
        self._encodings_ = [tuple(each) for each in encodings]
        numbers, kept = self._encode(columns), slice(None) if counted.all() else counted
        data = _training_data(numbers[kept], encodings, weights[kept])
        rows = data.merged(targets[:, kept])
        solutions = self._solve(rows)

        fills = np.nanmax(
            np.where(np.isnan(numbers[kept]), data.X, np.nan), axis=0, initial=-np.inf
        )
        self._layout_ = {"fills": fills, "origins": data.X.min(axis=0), "ends": data.X.max(axis=0)}
        self._sums_ = [tuple(self._make_sum(each, rows)) for each in solutions]
        sums, tables = self._sums(), list(enumerate(encodings))
        self.knots_ = self._by_target(
            [
                [self._in_own_units(j, c.breaks[1:-1]) for j, c in enumerate(s.curves)]
                for s in solutions
            ]
        )
        self.effects_ = self._by_target(
            [[each.named_effects(j, e) for j, e in tables] for each in sums]
        )
        intercepts = [each.intercept for each in sums]
        self.intercept_ = intercepts[0] if len(sums) == 1 else np.array(intercepts)
        self.objective_ = float(sum(each.objective for each in solutions))
        self._after_fit(rows)
        self.n_iter_ = max(1, *(each.n_iter for each in solutions))
        return Batch(
            values=np.concatenate([self._loss.mean(each.fit) for each in solutions]),
            n_iter=np.array([self.n_iter_]),
            converged=np.array([all(each.converged for each in solutions)]),
            diagnostics={"objective": np.array([self.objective_])},
        )

    def _make_sum(self, solution: AdditiveSolution, rows: Rows) -> Sum:
        return make_sum(solution, rows.X, self._encodings(), self._layout_["fills"], self._shapes())

    def _by_target(self, items: list[Any]) -> Any:
        return items[0] if len(items) == 1 else items

    def _encodings(self) -> list[Encoding]:
        return [Encoding(*each) for each in self._encodings_]

    def _sums(self) -> list[Sum]:
        return [Sum(*each) for each in self._sums_]

    def _feature_names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", []))

    def _in_own_units(self, feature: int, counts: Floats) -> np.ndarray:
        clock = Encoding(*self._encodings_[feature]).to_clock()
        return counts.copy() if clock is None else clock.positions_at(counts)

    def _encode(self, columns: list[tuple[str, Any]]) -> Floats:
        numbers = np.empty((len(columns), len(columns[0][1])))
        for row, encoding, (name, column) in zip(numbers, self._encodings(), columns, strict=True):
            row[:] = encoding.encode(column, name)
        return numbers.T

    def _read(self, X: ArrayLike) -> tuple[Floats, type]:
        """Return new rows as the floats that the terms take, and the type of their predictions."""
        check_is_fitted(self)
        table, columns = split_table(X)
        self._check_features(table, reset=False)
        return self._encode(columns), np.float32 if is_single(table) else np.float64

    def _term(self, total: Sum, feature: int, x: Floats) -> Floats:
        """Evaluate one feature's term of a sum."""
        origin = self._layout_["origins"][feature]
        within = (
            x.clip(origin, self._layout_["ends"][feature])
            if self.extrapolation == "constant"
            else x
        )
        return total.term(feature, Encoding(*self._encodings_[feature]), x, within, origin)

    def _linear_predictor(self, total: Sum, numbers: Floats) -> Floats:
        """Return a sum at some rows, on the scale of the loss's link."""
        return np.asarray(
            total.intercept + sum(self._term(total, j, x) for j, x in enumerate(numbers.T))
        )

    def _trace_curve(self, X: ArrayLike, y: Any, feature: Any) -> tuple[str, dict[str, Any]]:
        """Return a feature's name, and what `FitDisplay` needs to draw its term among the data."""
        (numbers, _), names = self._read(X), self._feature_names()
        j, total = find_feature(feature, names, self.n_features_in_, "feature"), self._sums()[-1]
        x, encoding = numbers[:, j], self._encodings()[j]
        others = self._linear_predictor(total, numbers) - total.intercept - self._term(total, j, x)
        data = np.full(len(x), np.nan) if y is None else self._partial_data(y, others)
        labels = None
        knots: Floats = np.zeros(0)
        if encoding.is_categorical:
            labels = [
                "missing" if each is None else str(each)
                for each in total.named_effects(j, encoding)
            ]
            grid = np.arange(float(len(labels)))
            x = np.where(np.isnan(x), len(encoding.levels or ()), x)
            data, x = data[x >= 0], x[x >= 0]
        else:
            data, x, knots = data[~np.isnan(x)], x[~np.isnan(x)], total.knots[j]
            # Points just left of the knots keep a step upright.
            even = np.linspace(x.min(), x.max(), _DRAWN_POINTS)
            grid = np.concatenate([knots, np.nextafter(knots, -np.inf), even])
        x, data = np.concatenate([grid, x]), np.concatenate([np.full(len(grid), np.nan), data])
        by_place = np.argsort(x, kind="stable")
        x, band = x[by_place], self._term_band(j, x[by_place])
        return names[j] if names else f"x{j}", {
            "data": data[by_place] if np.isfinite(data).any() else None,
            "values": self._loss.mean(total.intercept + self._term(total, j, x)),
            "knots": np.argsort(by_place)[: len(knots)],
            "positions": self._in_own_units(j, x),
            "band": band and tuple(self._loss.mean(total.intercept + side) for side in band),
            "levels": labels,
        }

    def _partial_data(self, y: Any, others: Floats) -> Floats:
        """Return the targets less the other features' terms, or NaN if that means nothing."""
        return np.full(len(others), np.nan)

    def _term_band(self, feature: int, x: Floats) -> tuple[Floats, Floats] | None:
        return None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_curves_" in state:  # Format 2 had only curves, of numbers and dates.
            curves, n = state["_curves_"], len(state["_curves_"])
            total = Sum(
                state["intercept_"], curves, [None] * n, [()] * n, [b[1:-1] for _, b in curves]
            )
            ends = {
                name: np.array([b[k] for _, b in curves])
                for name, k in (("origins", 0), ("ends", -1))
            }
            encodings = [tuple(Encoding(clock)) for clock in state["_clocks_"]]
            state = state | {"_sums_": [tuple(total)], "_layout_": ends, "_encodings_": encodings}
            state = {"effects_": [{} for _ in curves]} | state
            del state["_curves_"]
        super().__setstate__(state)


def _training_data(numbers: Floats, encodings: list[Encoding], weights: Floats) -> TrainingData:
    """Fill in the missing numbers, give them and the categories codes, and find the time."""
    X = numbers
    codes: dict[int, Indices] = {}
    for j, encoding in enumerate(encodings):
        if not ((is_missing := np.isnan(numbers[:, j])).any() or encoding.is_categorical):
            continue
        X, column = X.copy(order="K") if X is numbers else X, numbers[:, j]
        if encoding.is_categorical:
            X[:, j] = 0
            codes[j] = np.where(is_missing, len(encoding.levels or ()), column).astype(np.intp)
        elif is_missing.all():
            X[:, j] = 0
        else:  # The effect of being missing is shrunk towards the curve at the median.
            known = np.unique(column[~is_missing])
            X[is_missing, j], codes[j] = known[len(known) // 2], is_missing.astype(np.intp)
    dated = [
        j
        for j, each in enumerate(encodings)
        if each.clock is not None and each.clock[0].dtype.kind == "M"
    ]
    rising = (j for j, x in enumerate(X.T) if x[-1] > x[0] and (x[1:] >= x[:-1]).all())
    time = 0 if len(encodings) == 1 else dated[0] if dated else next(rising, None)
    return TrainingData(X, codes, weights, None if time is None else X[:, time])
