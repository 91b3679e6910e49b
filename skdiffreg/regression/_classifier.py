"""Additive trend filtering with the logistic loss."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from skdiffreg._core.input.arrays import as_masked
from skdiffreg._core.input.parameters import check_number, check_size
from skdiffreg._core.input.tables import in_memory, is_table
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import LogisticLoss
from skdiffreg._core.typing import Floats
from skdiffreg.regression._inputs import check_ridge
from skdiffreg.regression._levels import as_levels, refuse_twin_labels
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend_filter import TrendFilterEstimator

MAX_CLASSES = 1000  # Each is a fit of its own.
_LEAST_RIDGE = 0.5  # It keeps the odds moderate where the classes can be separated.


class TrendFilterClassifier(ClassifierMixin, TrendFilterEstimator):
    """Classify by log-odds that add up one trend-filtered curve, or effects, for each feature.

    Minimises ``sum w (log(1 + exp(v)) - y v) + sum_j (beta f_j |D_order u_j|_1 + ridge
    var(u_j) / 2)`` for
    ``v = c + sum_j u_j(x_j)``, as `TrendFilterRegressor` does with its losses. More than two
    classes are each fitted against the rest, with one ``beta``.

    Parameters
    ----------
    beta : float or "auto", default="auto"
        The weight of the penalty; larger is smoother. ``"auto"`` minimises an estimate of the log
        loss of new rows.
    order : int, default=2
        1 gives constant pieces, 2 linear and 4 cubic.
    ridge : float or "auto", default="auto"
        The weight that shrinks whole curves towards 0. On straight lines it is ``1 / C`` of a
        logistic regression on standardised features. ``"auto"`` is 0.5 unless more clearly
        predicts better, and always beside a given ``beta``. ``beta=0`` turns it off.
    constraint, categorical_features
        As for `TrendFilterRegressor`. Shapes are those of the second of two classes.
    extrapolation : {"constant", "continue"}, default="constant"
        Whether a curve keeps its last value beyond the data, or its outer pieces go on.
    class_weight : dict or "balanced", optional
        What the weight of each class's rows is multiplied by.
    solver, tol, max_iter, verbose
        As for `TrendFilterRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The labels.
    beta_, ridge_, level_penalties_, n_iter_, n_features_in_, feature_names_in_
        As for `TrendFilterRegressor`.
    penalty_factors_ : ndarray
        Each feature's ``f_j``. It is 1, unless the data plainly asks for a much rougher or smoother
        curve than the other features', and does not depend on ``beta``.
    knots_, splines_, effects_, intercept_
        As for `TrendFilterRegressor`, in log-odds. With more than two classes, one for each.
    objective_, dual_gap_ : float
        The objective, summed over the classes, and a bound on its distance from the optimum.

    See Also
    --------
    TrendFilterRegressor : The same for a number.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import TrendFilterClassifier
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.uniform(0, 10, (500, 1))
    >>> works = np.abs(dose[:, 0] - 5) + rng.logistic(0, 0.3, 500) < 2
    >>> TrendFilterClassifier().fit(dose, works).predict([[1], [5], [9]]).tolist()
    [False, True, False]
    """

    def __init__(
        self,
        beta: float | Literal["auto"] = "auto",
        order: int = 2,
        *,
        ridge: float | Literal["auto"] = "auto",
        constraint: str | Sequence[str | None] | Mapping[Any, str | None] | None = None,
        categorical_features: Any = "from_dtype",
        extrapolation: str = "constant",
        class_weight: Mapping[Any, float] | str | None = None,
        solver: str = "fast",
        tol: float | None = None,
        max_iter: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.beta = beta
        self.order = order
        self.ridge = ridge
        self.constraint = constraint
        self.categorical_features = categorical_features
        self.extrapolation = extrapolation
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit one term to each feature.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, as for `TrendFilterRegressor.fit`.
        y : array-like of shape (n_rows,)
            The labels.
        sample_weight : array-like of shape (n_rows,), optional
            How often each row counts.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X, y, sample_weight)
        return self

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the log-odds of the second of two classes, or of each class against the rest.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, each of the kind that it was in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_classes)
            The log-odds.
        """
        numbers, dtype = self._read(X)
        odds: Floats = np.array(
            [self._linear_predictor(total, numbers) for total in self._sums()], dtype
        )
        return np.asarray(odds[0] if len(odds) == 1 else odds.T)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            The probabilities, in the order of ``classes_``.
        """
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """Return the logarithm of the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            The logarithms, in the order of ``classes_``.
        """
        odds = self.decision_function(X)
        odds = np.column_stack([-odds, odds]) if odds.ndim == 1 else odds
        return np.asarray(log_softmax(log_expit(odds), axis=1))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_rows,)
            The labels.
        """
        odds = self.decision_function(X)
        return np.asarray(
            self.classes_[(odds > 0).astype(int) if odds.ndim == 1 else odds.argmax(1)]
        )

    @property
    def _loss(self) -> Loss:
        return LogisticLoss()

    def _read_targets(self, y: Any, weights: Floats) -> tuple[Floats, Floats]:
        if y is None:
            raise ValueError("A classifier requires y to be passed, but the target y is None.")
        y = in_memory(y)
        labels = column_or_1d(y.to_numpy() if is_table(y) else as_masked(y), warn=True)
        if len(labels) != len(weights):
            raise ValueError(
                f"y has {len(labels)} labels, but X has {len(weights)} rows. Give one for each."
            )
        if labels.dtype.kind in "fO" and any(each is None for each in as_levels(labels)):
            raise ValueError("y contains NaN or missing labels. Drop those rows.")
        if labels.dtype.kind == "f" and np.isinf(labels).any():
            raise ValueError("y contains infinity, which is no label. Drop those rows.")
        if labels.dtype == object and not any(isinstance(each, str) for each in labels):
            labels = np.array(labels.tolist())  # A category of numbers.
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        remedy = "For a number, use TrendFilterRegressor."
        check_size(len(self.classes_), MAX_CLASSES, "The number of classes", remedy)
        refuse_twin_labels(as_levels(self.classes_))
        totals = np.bincount(codes, weights)
        if np.count_nonzero(totals) < 2:
            raise ValueError("y has only one class with a weight. Give rows of at least two.")
        if self.class_weight == "balanced":
            weights = weights * (totals.sum() / len(totals) / np.maximum(totals, 1e-300))[codes]
        elif self.class_weight is not None:
            factors = compute_class_weight(self.class_weight, classes=self.classes_, y=labels)
            for factor in factors:
                check_number(factor, "each weight in class_weight")
            weights = weights * factors[codes]
            if np.count_nonzero(totals * factors) < 2:
                raise ValueError("class_weight leaves only one class. Give at least two a weight.")
        fitted = np.arange(len(totals))[len(totals) == 2 :]
        return 1.0 * (codes == fitted[:, None]), weights

    def _solve(self, rows: Rows) -> list[AdditiveSolution]:
        if len(rows.targets) > 1 and any(self._shapes()):
            raise ValueError(
                "Only binary classification is supported with a constraint, since not every class "
                "can rise with a feature. Leave it out, or fit one class against the rest."
            )
        model = self._model(
            penalty_factors=None, ridge=check_ridge(self.ridge), least_ridge=_LEAST_RIDGE
        )
        trends = self._fit_trends(rows, model)
        factors = trends.model.penalty_factors or {}
        self.penalty_factors_ = np.array([factors.get(j, 1.0) for j in range(self.n_features_in_)])
        return trends.solutions

    def _learned_params(self) -> dict[str, Any]:
        return {"beta": self.beta_, "ridge": self.ridge_}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.constraint is None
        tags.classifier_tags.poor_score = self.constraint is not None
        return tags
