"""What the regressor and the classifier of trend filtering share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._auto.seasons.harmonics import KnownSamples, settle_season
from skdiffreg._core.input.parameters import check_beta, check_integer, find_feature
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.running.parallel import make_run
from skdiffreg._core.solving.settings import check_settings
from skdiffreg.regression._additive import AdditiveEstimator
from skdiffreg.regression._inputs import check_constraints, warn_of_far_values
from skdiffreg.regression._rows import FeatureSeason, Rows
from skdiffreg.regression._trend.problem import TrendModel
from skdiffreg.regression._tuning.trends import Trends, fit_trends


class TrendFilterEstimator(AdditiveEstimator):
    """An additive estimator whose curves are trend-filtered."""

    beta: Any
    order: int
    ridge: Any
    constraint: Any
    solver: str
    tol: float | None
    max_iter: int | None
    verbose: int

    def _shapes(self) -> list[str | None]:
        shapes = check_constraints(self.constraint, self._feature_names(), self.n_features_in_)
        for j, encoding in enumerate(self._encodings()):
            if shapes[j] and encoding.is_categorical and not isinstance(self.constraint, str):
                raise ValueError(
                    f"constraint gives feature {j} a shape, but its levels have no order. Make it "
                    "an ordered category, or leave its shape out."
                )
        return shapes

    def _model(self, **terms: Any) -> TrendModel:
        settings = check_settings(self.solver, self.tol, self.max_iter)
        order = check_integer(self.order, "order", 1)
        return TrendModel(order, self._loss, self._shapes(), settings=settings, **terms)

    def _fit_trends(self, rows: Rows, model: TrendModel, noise_std: float | None = None) -> Trends:
        """Solve, warn, and set the attributes that both estimators have."""
        beta = check_beta(self.beta)
        if rows.X.shape[1] > 1 and model.order > 1:
            warn_of_far_values(rows.X, self._feature_names())
        trends = fit_trends(rows, model, beta, noise_std, make_run(None, self.verbose))
        for found in trends.solutions:
            if not found.converged:
                warn(
                    f"{type(self).__name__} stopped short of the optimum after {found.n_iter} "
                    f"passes, with objective {found.objective:.6g} and duality gap "
                    f"{found.dual_gap:.2g}. Raise beta, tol or max_iter, or lower the order.",
                    ConvergenceWarning,
                )
        self.beta_, self.level_penalties_ = trends.beta, dict(trends.model.level_penalties or {})
        self.ridge_ = trends.model.ridge
        self.dual_gap_ = float(sum(found.dual_gap for found in trends.solutions))
        return trends

    def _settle_seasons(self, rows: Rows, period: Any, harmonics: Any) -> dict[int, FeatureSeason]:
        """Check ``period`` and ``harmonics``, by feature, and settle their ``"auto"``."""
        names, n_features, y = self._feature_names(), self.n_features_in_, rows.targets[0]
        if period is not None and not isinstance(period, Mapping) and n_features > 1:
            raise ValueError(
                f"With several features, period must say whose it is, as in {{0: {period!r}}}. "
                "Pass a dict from names or numbers of features."
            )
        if isinstance(loss := self._loss, LikelihoodLoss):
            y = loss.start(y, float(y[y > 0].min(initial=y.max() or 1.0)) / 2)
        counts = harmonics.items() if isinstance(harmonics, Mapping) else ()
        by_feature = {find_feature(k, names, n_features, "harmonics"): count for k, count in counts}
        seasons = {}
        for key, own in period.items() if isinstance(period, Mapping) else [(0, period)]:
            j = find_feature(key, names, n_features, "period")
            clock = self._encodings()[j].to_clock()
            by_place = np.argsort(rows.X[:, j], kind="stable")
            x = rows.X[by_place, j] - rows.X[by_place[0], j]
            count = by_feature.get(j, "auto") if isinstance(harmonics, Mapping) else harmonics
            samples = KnownSamples(x, y[by_place], rows.weights[by_place])
            if season := settle_season([samples], own, count, clock):
                seasons[j] = FeatureSeason(season, clock)
        return seasons
