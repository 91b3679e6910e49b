"""The regressors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from skdiffreg._core.input.parameters import (
    check_beta,
    check_choice,
    check_integer,
    check_noise_std,
    is_auto,
)
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.objective.bounds import check_bounds
from skdiffreg._core.objective.losses import check_loss
from skdiffreg._core.running.parallel import make_run
from skdiffreg._core.solving.settings import check_settings
from skdiffreg._core.typing import Floats
from skdiffreg.regression._additive import AdditiveRegressor
from skdiffreg.regression._free_knots.solve import FreeKnotSolution, fit_free_knots
from skdiffreg.regression._inputs import check_constraints, warn_of_far_values
from skdiffreg.regression._trend.problem import TrendModel, TrendSolution
from skdiffreg.regression._trend.solve import fit_trends


class TrendFilterRegressor(AdditiveRegressor):
    """Regress on one trend-filtered curve for each feature: a spline whose knots the data chooses.

    Minimises ``sum w loss(y, c + sum_j u_j(x_j)) + beta sum_j |D_order u_j|_1``, where each
    feature is scaled to a span of 1. With one feature this is
    ``denoise(y, positions=x / ptp(x))``.

    Parameters
    ----------
    beta : float or "auto", default="auto"
        The weight of the penalty; larger is smoother. ``"auto"`` chooses as `denoise` does for
        one feature, and by generalised cross-validation for several.
    order : int, default=2
        1 gives constant pieces, 2 linear and 4 cubic. Up to 8 for one feature, and 4 for several.
    loss, quantile
        As for `denoise`. With ``loss="poisson"``, the curves add up to the logarithm of the rate.
    constraint : str, sequence or dict, optional
        ``"increasing"``, ``"decreasing"``, ``"convex"`` or ``"concave"``: one for all features,
        one or None for each, or a dict from the names or numbers of some.
    bounds : (float or None, float or None), optional
        The lowest and highest value of the fit at the training rows.
    noise : {"white", "correlated"}, default="white"
        With one feature, ``"correlated"`` lets ``"auto"`` allow for noise with memory along it.
    noise_std : float, optional
        The noise's standard deviation, for ``"auto"`` and Huber's loss. By default it is estimated.
    solver : {"fast", "cvxpy"}, default="fast"
        ``"cvxpy"`` is the reference.
    tol : float, optional
        The relative duality gap to reach. By default, exact to rounding for one feature, and
        1e-6 for several.
    max_iter : int, optional
        A limit on the solver's passes.
    verbose : int, default=0
        If positive, the search for beta over several features shows a progress bar.

    Attributes
    ----------
    beta_ : float
        The weight of the penalty, as given or as chosen.
    knots_ : list of ndarray
        Where each feature's curve changes piece, in the feature's own units.
    splines_ : list of scipy.interpolate.PPoly
        Each feature's curve, with mean 0 over the training rows. For dates, its argument counts
        their median steps from the earliest.
    intercept_ : float
        What is added to the curves.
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
        loss: str = "squared",
        quantile: float = 0.5,
        constraint: str | Sequence[str | None] | Mapping[Any, str | None] | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        noise: str = "white",
        noise_std: float | None = None,
        solver: str = "fast",
        tol: float | None = None,
        max_iter: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.beta = beta
        self.order = order
        self.loss = loss
        self.quantile = quantile
        self.constraint = constraint
        self.bounds = bounds
        self.noise = noise
        self.noise_std = noise_std
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    @property
    def _is_logarithmic(self) -> bool:
        return self.loss == "poisson"

    def _fit_curves(self, X: Floats, y: Floats, weights: Floats) -> TrendSolution:
        model = TrendModel(
            check_integer(self.order, "order", 1),
            check_loss(self.loss, self.quantile),
            check_constraints(self.constraint, self._feature_names(), X.shape[1]),
            check_bounds(self.bounds),
            check_choice(self.noise, "noise", ("white", "correlated")),
            *check_settings(self.solver, self.tol, self.max_iter),
        )
        model.loss.check_data(y, "y")
        beta = check_beta(self.beta)
        if X.shape[1] > 1 and model.order > 1:
            warn_of_far_values(X, self._feature_names())
        run = make_run(None, self.verbose)
        found = fit_trends(X, y, weights, model, beta, check_noise_std(self.noise_std), run)
        if not found.converged and not found.warned:
            warn(
                f"TrendFilterRegressor stopped short of the optimum after {found.n_iter} passes, "
                f"with objective {found.objective:.6g} and duality gap {found.dual_gap:.2g}. "
                "Raise beta, tol or max_iter, or lower the order.",
                ConvergenceWarning,
            )
        self.beta_, self.noise_std_, self.dual_gap_ = found.beta, found.noise_std, found.dual_gap
        return found

    def _learned_params(self) -> dict[str, Any]:
        return {"beta": self.beta_, "noise_std": self.noise_std_}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._is_logarithmic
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
        that stand out from the noise.
    order : int, default=2
        From 1 (constant pieces) through 2 (a broken line) to 4 (a cubic spline).
    solver : {"fast", "dense"}, default="fast"
        ``"dense"`` is the reference, which starts from the dense solver of `green_omp`.

    Attributes
    ----------
    n_knots_ : int
        The number of knots that were used.
    knots_, splines_, intercept_
        As for `TrendFilterRegressor`.
    knot_intervals_ : ndarray of shape (n_knots, 2), or None
        With one feature, a 95% confidence interval for each knot, in the feature's own units.
    objective_ : float
        Half the weighted sum of the squared errors.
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
        self, n_knots: int | Literal["auto"] = "auto", order: int = 2, *, solver: str = "fast"
    ) -> None:
        self.n_knots = n_knots
        self.order = order
        self.solver = solver

    def _fit_curves(self, X: Floats, y: Floats, weights: Floats) -> FreeKnotSolution:
        count = None if is_auto(self.n_knots, "n_knots") else check_integer(self.n_knots, "n_knots")
        order = check_integer(self.order, "order", 1, 4)
        found = fit_free_knots(X, y, weights, count, order, solver=self.solver)
        if not found.converged:
            warn(
                "FreeKnotRegressor stopped while its knots were still moving. Use fewer knots or "
                "a lower order.",
                ConvergenceWarning,
            )
        self.n_knots_ = sum(map(len, found.knots))
        intervals = found.intervals
        self.knot_intervals_ = None if intervals is None else self._in_own_units(0, intervals)
        return found

    def _learned_params(self) -> dict[str, Any]:
        return {"n_knots": self.n_knots_}
