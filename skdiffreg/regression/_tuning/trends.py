"""From checked rows to trend-filtered curves: settle what is automatic, and solve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.autoregression import residual_noise
from skdiffreg._core.noise.model import marginal_power
from skdiffreg._core.noise.options import check_noise
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend.problem import TrendModel, pose_problems
from skdiffreg.regression._trend.solve import check_limits, solve_trend
from skdiffreg.regression._trend.working_set import WorkingSet
from skdiffreg.regression._tuning.penalties import level_penalties, penalty_factors
from skdiffreg.regression._tuning.risk import TrendRisk
from skdiffreg.regression._tuning.signal import fit_signal, is_signal
from skdiffreg.regression._tuning.strengths import choose_beta, choose_ridge, most_stable_beta

_FAR = 1000  # In median distances from the median.
_MAX_NOISE_ROUNDS = 6
_SETTLED = 0.9  # A noise level that keeps this share of the last one has come to rest.


class Trends(NamedTuple):
    """A solution for each target, and the parameters as they were given or chosen."""

    solutions: list[AdditiveSolution]
    model: TrendModel
    beta: float
    noise_std: float | None


def fit_trends(
    rows: Rows, model: TrendModel, beta: float | None, noise_std: float | None, run: Run
) -> Trends:
    """Fit one curve to each feature. A ``beta`` of None is chosen."""
    if is_signal(rows, model):
        model = replace(model, ridge=0.0)
        found, beta = fit_signal(rows, model, beta, noise_std)
        return Trends([found], model, beta, found.noise.std if found.noise else None)
    check_limits(model, rows.X)
    y = rows.targets[0]
    centre = np.median(y) if model.loss.resists_outliers else 0.0
    if (
        model.loss.resists_outliers
        and 0 < (reach := _FAR * np.median(np.abs(y - centre))) < np.abs(y - centre).max()
    ):
        # On a straight flank only a row's side matters, and a far one would drown the others.
        near = y.clip(centre - reach, centre + reach)
        trends = _fit_additive(replace(rows, targets=near[None]), model, beta, noise_std, run)
        [found], loss = trends.solutions, model.loss.at_noise(trends.noise_std or 0.0)
        if np.array_equal(
            slopes := loss.derivative(y, found.fit), loss.derivative(near, found.fit)
        ):
            beyond = float(rows.weights @ (slopes * (near - y)))
            return trends._replace(solutions=[replace(found, objective=found.objective + beyond)])
    return _fit_additive(rows, model, beta, noise_std, run)


def _fit_additive(
    rows: Rows, model: TrendModel, beta: float | None, noise_std: float | None, run: Run
) -> Trends:
    known = check_noise(model.noise, noise_std).given
    noise_std = None if known is None else known.std
    is_correlated = model.noise == "correlated" or bool(model.seasons)
    if beta == 0:
        model = replace(model, ridge=0.0)
    elif model.ridge is None and (beta is not None or is_correlated):
        model = replace(model, ridge=model.least_ridge)
    if rows.codes and model.level_penalties is None:
        model = replace(model, level_penalties=level_penalties(pose_problems(rows, model)))
    if model.loss.needs_noise:
        noise_std = _huber_scale(rows, model, run) if noise_std is None else noise_std
        model = replace(model, loss=model.loss.at_noise(noise_std))
    variance = None
    if known and model.noise != "correlated":
        variance = known.std * known.std * float(marginal_power(known, len(rows.X))[0])

    model, risk = _settle_penalties(rows, model, variance, run)
    assert model.ridge is not None
    if beta is None:
        path = risk.path(model.ridge)
        if is_correlated and variance is None:
            beta = most_stable_beta(path, run)
        else:
            beta = choose_beta(risk, model.ridge, run)
        path.start_near(beta)
        solvers = path.solvers
        del path
    else:
        solvers = [WorkingSet(problem, penalised=beta > 0) for problem in risk.problems]
    del risk  # Its trials hold several values for each row.

    solutions = []
    for solver, y in zip(solvers, rows.targets, strict=True):
        found = solve_trend(solver, model, beta, rows.weights, y)
        mean = model.loss.mean(found.fit)[rows.by_time]
        noise = known or residual_noise(
            y[rows.by_time] - mean, mean, found.n_parameters, correlated=is_correlated
        )
        solutions.append(replace(found, noise=noise))
    return Trends(solutions, model, beta, noise_std)


def _settle_penalties(
    rows: Rows, model: TrendModel, variance: float | None, run: Run
) -> tuple[TrendModel, TrendRisk]:
    """Choose the ridge and then the features' factors on beta, and prepare the trials of beta."""
    risk = TrendRisk(pose_problems(rows, model), rows.draws, variance)
    ridge = choose_ridge(risk, model.least_ridge, run) if model.ridge is None else model.ridge
    model = replace(model, ridge=ridge)
    if model.penalty_factors is None:
        factors = penalty_factors([problem.with_ridge(ridge) for problem in risk.problems])
        model = replace(model, penalty_factors=factors)
        if factors:
            risk = TrendRisk(pose_problems(rows, model), rows.draws, variance)
    return model, risk


def _huber_scale(rows: Rows, model: TrendModel, run: Run) -> float:
    """Return the noise in the residuals of an automatic Huber fit that has that noise level."""
    y = rows.targets[0]
    # Each row is listed as often as its weight says.
    ends = np.cumsum(rows.weights)
    listed = np.searchsorted(ends, (np.arange(len(y)) + 0.5) * ends[-1] / len(y))

    def noise_std(fit: Floats, dof: float) -> float:
        n_parameters = dof * len(y) / rows.n_draws
        return residual_noise((y - fit)[listed], fit[listed], n_parameters, correlated=False).std

    level = noise_std(np.full(len(y), np.median(y)), 1.0)
    for _ in range(_MAX_NOISE_ROUNDS):
        robust = replace(model, loss=model.loss.at_noise(level))
        robust, risk = _settle_penalties(rows, robust, None, run)
        assert robust.ridge is not None
        [visit] = risk.path(robust.ridge).solve(choose_beta(risk, robust.ridge, run))
        [problem] = risk.problems
        before = level
        level = noise_std(problem.offset + problem.scale * visit.fit, visit.dof)
        if level > _SETTLED * before:
            break
    return level
