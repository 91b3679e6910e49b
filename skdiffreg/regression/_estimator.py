"""The regressors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from skdiffreg._core.input.parameters import (
    check_choice,
    check_integer,
    check_noise_std,
    check_size,
    is_auto,
)
from skdiffreg._core.interface.bands import PILOT_SHARE
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.options import check_noise
from skdiffreg._core.objective.bounds import UNBOUNDED, check_bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import HuberLoss, SquaredLoss, check_loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.seasons.periods import report_periods
from skdiffreg._core.solving.settings import Settings
from skdiffreg.approximation._pursuit.problem import MAX_DENSE_SAMPLES
from skdiffreg.regression._inputs import (
    check_ridge,
    warn_of_timed_rows,
)
from skdiffreg.regression._regressor import AdditiveRegressor
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend_filter import TrendFilterEstimator
from skdiffreg.regression._tuning.free_knots import FreeKnotModel, fit_rows
from skdiffreg.regression._tuning.trends import fit_trends

_RESAMPLE_TOL = 1e-5


class TrendFilterRegressor(AdditiveRegressor, TrendFilterEstimator):
    """Regress on one trend-filtered curve for each feature: a spline whose knots the data chooses.

    Minimises ``sum w loss(y, c + sum_j u_j(x_j)) + sum_j (beta |D_order u_j|_1 + ridge var(u_j)
    / 2)``, where each feature is scaled to a span of 1. With one feature and no ridge this is
    ``denoise(y, positions=x / ptp(x))``. The levels of a category, and a missing value, have
    effects instead, which a ridge penalty shrinks.

    Parameters
    ----------
    beta : float or "auto", default="auto"
        The weight of the penalty; larger is smoother. ``"auto"`` chooses as `denoise` does for
        one feature, and by leave-one-out cross-validation for several.
    order : int, default=2
        1 gives constant pieces, 2 linear and 4 cubic. Up to 8 for one feature, and 4 for several.
    ridge : float or "auto", default="auto"
        The weight that shrinks whole curves towards 0, as a wide table needs. On straight lines it
        is ``alpha`` of ridge regression on standardised features. ``"auto"`` is 0 unless a ridge
        clearly predicts better, and always beside a given ``beta``. ``beta=0`` turns it off too.
    loss, quantile
        As for `denoise`. With ``loss="poisson"``, the curves add up to the logarithm of the rate.
    constraint : str, sequence or dict, optional
        ``"increasing"``, ``"decreasing"``, ``"convex"`` or ``"concave"``: one for all features,
        one or None for each, or a dict from the names or numbers of some. It holds everywhere.
    bounds : (float or None, float or None), optional
        The lowest and highest value of a prediction.
    period, harmonics
        A season along a feature, as for `denoise`. With several features, dicts by feature.
    categorical_features : "from_dtype", list or None, default="from_dtype"
        The features whose values are levels: by default text and categories, of which an ordered
        one counts as its rank. Or their names, their numbers, or a boolean mask.
    extrapolation : {"continue", "constant"}, default="continue"
        Whether a curve's outer pieces go on beyond the data, or it keeps its last value.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        The noise that ``"auto"`` and the resamples allow for. Its correlation runs along a lone or
        a dated feature, and otherwise along the rows.
    noise_std : float, optional
        The noise's standard deviation, for ``"auto"`` and Huber's loss. By default it is estimated.
    n_resamples : int, default=0
        How many refits `fit` keeps, for `band` and ``return_std``; 200 are enough.
    random_state : int or numpy.random.Generator, default=0
        The seed of those resamples.
    solver : {"fast", "cvxpy"}, default="fast"
        ``"cvxpy"`` is the reference.
    tol : float, optional
        The relative duality gap to reach. By default, exact to rounding for one feature, and
        1e-6 for several.
    max_iter : int, optional
        A limit on the solver's passes.
    n_jobs : int, optional
        The number of threads for the resamples.
    verbose : int, default=0
        If positive, the search for beta and the resamples show progress bars.

    Attributes
    ----------
    beta_, ridge_ : float
        The weights of the two penalties, as given or as chosen.
    knots_ : list of ndarray
        Where each feature's curve changes piece, in the feature's own units.
    splines_ : list of scipy.interpolate.PPoly
        Each feature's curve, with mean 0 over the training rows. For dates, its argument counts
        their median steps from the earliest.
    effects_ : list of dict
        Each feature's effects by level, with None for a missing value. An unseen level has 0.
    level_penalties_ : dict
        By feature, the weight of ``|effects|^2 / 2``, which is estimated as in a mixed model.
    period_, harmonics_ : dict
        By feature, those of the seasons, as given or as found.
    intercept_ : float
        What is added to the terms.
    noise_ : NoiseModel or None
        The noise, if it was given or estimated.
    noise_std_ : float or None
        The noise level, if it was given or had to be estimated.
    objective_, dual_gap_ : float
        The objective, and a bound on its distance from the optimum.
    n_iter_ : int
        The passes that the solver took.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    See Also
    --------
    FreeKnotRegressor : Fewer knots, which are not shrunk and may lie between the samples.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import TrendFilterRegressor
    >>> X = np.random.default_rng(0).integers(0, 11, size=(200, 2))
    >>> y = np.minimum(X[:, 0], 4) + 2 * X[:, 1]
    >>> model = TrendFilterRegressor(beta=1e-3).fit(X, y)
    >>> model.predict([[2.5, 1], [20, 0]]).round(2)
    array([4.5, 4. ])
    """

    def __init__(
        self,
        beta: float | Literal["auto"] = "auto",
        order: int = 2,
        *,
        ridge: float | Literal["auto"] = "auto",
        loss: str = "squared",
        quantile: float = 0.5,
        constraint: str | Sequence[str | None] | Mapping[Any, str | None] | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        period: Any = None,
        harmonics: Any = "auto",
        categorical_features: Any = "from_dtype",
        extrapolation: str = "continue",
        noise: str | NoiseModel = "auto",
        noise_std: float | None = None,
        n_resamples: int = 0,
        random_state: Any = 0,
        solver: str = "fast",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.beta = beta
        self.order = order
        self.ridge = ridge
        self.loss = loss
        self.quantile = quantile
        self.constraint = constraint
        self.bounds = bounds
        self.period = period
        self.harmonics = harmonics
        self.categorical_features = categorical_features
        self.extrapolation = extrapolation
        self.noise = noise
        self.noise_std = noise_std
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def _loss(self) -> Loss:
        return check_loss(self.loss, self.quantile)

    def _solve(self, rows: Rows) -> list[AdditiveSolution]:
        bounds, noise = check_bounds(self.bounds), check_noise(self.noise, self.noise_std)
        self._loss.check_bounds(bounds)
        seasons = self._settle_seasons(rows, self.period, self.harmonics)
        if seasons and bounds:
            raise ValueError(
                "bounds does not go with period. For a positive rate, pass loss='poisson'."
            )
        model = self._model(
            bounds=bounds, noise=self.noise, seasons=seasons, ridge=check_ridge(self.ridge)
        )
        trends = self._fit_trends(rows, model, check_noise_std(self.noise_std))
        [found], self._bounds_ = trends.solutions, bounds or UNBOUNDED
        if (
            noise.kind == "auto"
            and not noise.given
            and self.beta == "auto"
            and rows.X.shape[1] > 1
            and not seasons
        ):
            warn_of_timed_rows(rows, self._loss.mean(found.fit), found.n_parameters)
        self._set_noise(found.noise)
        self.noise_std_ = trends.noise_std
        self.period_ = {j: report_periods(*each) for j, each in seasons.items()}
        self.harmonics_ = {j: each.season.harmonics for j, each in seasons.items()}
        return [found]

    def _refit(self, rows: Rows, *, is_pilot: bool) -> AdditiveSolution:
        seasons = self._settle_seasons(rows, self.period_, self.harmonics_)
        terms = {"seasons": seasons, "level_penalties": self.level_penalties_}
        model = self._model(bounds=check_bounds(self.bounds), ridge=self.ridge_, **terms)
        model = replace(model, settings=Settings(tol=_RESAMPLE_TOL))
        beta = self.beta_ * (PILOT_SHARE if is_pilot else 1)
        return fit_trends(rows, model, beta, self.noise_std_ or 0.0, Run()).solutions[0]

    def _learned_params(self) -> dict[str, Any]:
        is_given = isinstance(self.noise, NoiseModel)
        learned = {"beta": self.beta_, "noise_std": None if is_given else self.noise_std_}
        return learned | {"ridge": self.ridge_, "n_resamples": 0}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in ("poisson", "logistic")
        return tags


class FreeKnotRegressor(AdditiveRegressor):
    """Regress on splines with a few knots, which may lie anywhere: segmented regression.

    Seeks the ``n_knots`` knots, in all features together, that minimise
    ``sum w (y - c - sum_j u_j(x_j))^2``. The fit on given knots is exact; their choice is a
    deterministic search that proves no optimum.

    Parameters
    ----------
    n_knots : int or "auto", default="auto"
        The total number of knots. Fewer are used if more gain nothing. ``"auto"`` keeps those
        that stand out from the noise, up to 256, and gives none to outliers.
    order : int, default=2
        From 1 (constant pieces) through 2 (a broken line) to 4 (a cubic spline).
    ridge : float or "auto", default="auto"
        The weight of ``sum_j var(u_j)`` in the last fit, on the knots that were found. It shrinks
        whole curves, as a wide table needs. ``"auto"`` is 0 unless a ridge clearly predicts better,
        and always with one feature or beside a given ``n_knots``.
    loss : {"squared", "huber"}, default="squared"
        ``"huber"`` resists outliers, which would otherwise pull the curves.
    categorical_features, extrapolation, noise, n_resamples, random_state, n_jobs, verbose
        As for `TrendFilterRegressor`, whose fit settles the effects of levels. The noise serves
        ``"auto"`` and the intervals.
    solver : {"fast", "dense"}, default="fast"
        ``"dense"`` is the reference, which starts from the dense solver of `green_omp`. It
        takes at most 5,000 rows.

    Attributes
    ----------
    n_knots_ : int
        The number of knots that were used.
    ridge_ : float
        The ridge, as given or as chosen.
    knots_, splines_, effects_, intercept_, noise_
        As for `TrendFilterRegressor`.
    knot_intervals_ : ndarray of shape (n_knots, 2), or None
        With one feature, a 95% confidence interval for each knot, in the feature's own units.
    objective_ : float
        Half the weighted sum of the squared errors, or of Huber's losses.
    n_iter_ : int
        The steps of the search.
    n_features_in_, feature_names_in_
        As for `TrendFilterRegressor`.

    See Also
    --------
    TrendFilterRegressor : A convex problem with a proven optimum, other losses, and shapes.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import FreeKnotRegressor
    >>> dose = np.array([[0], [1], [2], [3], [7], [8], [9], [10]])
    >>> model = FreeKnotRegressor(1).fit(dose, np.minimum(dose[:, 0], 5))
    >>> model.knots_[0].round(6), model.predict([[4], [20]]).round(6)
    (array([5.]), array([4., 5.]))
    """

    _reference_solver = "dense"

    def __init__(
        self,
        n_knots: int | Literal["auto"] = "auto",
        order: int = 2,
        *,
        ridge: float | Literal["auto"] = "auto",
        loss: str = "squared",
        categorical_features: Any = "from_dtype",
        extrapolation: str = "continue",
        noise: str | NoiseModel = "auto",
        n_resamples: int = 0,
        random_state: Any = 0,
        solver: str = "fast",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_knots = n_knots
        self.order = order
        self.ridge = ridge
        self.loss = loss
        self.categorical_features = categorical_features
        self.extrapolation = extrapolation
        self.noise = noise
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.solver = solver
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def _loss(self) -> Loss:
        return check_loss(self.loss, choices=(SquaredLoss, HuberLoss))

    def _model(self) -> FreeKnotModel:
        count = None if is_auto(self.n_knots, "n_knots") else check_integer(self.n_knots, "n_knots")
        order, noise = check_integer(self.order, "order", 1, 4), check_noise(self.noise)
        solver = check_choice(self.solver, "solver", ("fast", "dense"))
        ridge = check_ridge(self.ridge)
        return FreeKnotModel(count, order, ridge, self._loss, noise.given or noise.kind, solver)

    def _solve(self, rows: Rows) -> list[AdditiveSolution]:
        model = self._model()
        if model.solver == "dense":
            what = "The number of rows for solver='dense'"
            check_size(len(rows.row_of_given), MAX_DENSE_SAMPLES, what, "Use solver='fast'.")
        found, curves = fit_rows(rows, model)
        if not found.converged:
            warn(
                "FreeKnotRegressor stopped while its knots were still moving. Use fewer knots or "
                "a lower order.",
                ConvergenceWarning,
            )
        self.n_knots_ = sum(len(curve.breaks) - 2 for curve in found.curves)
        self.ridge_ = curves.ridge
        intervals = curves.intervals
        self.knot_intervals_ = None if intervals is None else self._in_own_units(0, intervals)
        self._set_noise(found.noise)
        if model.noise == "auto":
            warn_of_timed_rows(rows, found.fit, found.n_parameters)
        return [found]

    def _refit(self, rows: Rows, *, is_pilot: bool) -> AdditiveSolution:
        return fit_rows(rows, self._model()._replace(n_knots=self.n_knots_, ridge=self.ridge_))[0]

    def _learned_params(self) -> dict[str, Any]:
        return {"n_knots": self.n_knots_, "ridge": self.ridge_, "n_resamples": 0}
