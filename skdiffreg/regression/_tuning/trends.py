"""From checked rows to trend-filtered curves: settle what is automatic, and solve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.autoregression import residual_noise
from skdiffreg._core.noise.model import NoiseModel, marginal_power
from skdiffreg._core.running.parallel import Run
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend.path import BetaPath
from skdiffreg.regression._trend.problem import TrendModel, pose_problems
from skdiffreg.regression._trend.solve import check_limits, solve_trend
from skdiffreg.regression._trend.working_set import WorkingSet
from skdiffreg.regression._tuning.penalties import level_penalties, penalty_factors
from skdiffreg.regression._tuning.selection import (
    choose_beta,
    residual_std,
)
from skdiffreg.regression._tuning.signal import fit_signal, is_signal

_FAR = 1000  # In median distances from the median.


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
    model = replace(model, ridge=0.0) if beta == 0 else model
    problems, known = pose_problems(rows, model), None
    if rows.codes and model.level_penalties is None:
        model = replace(model, level_penalties=level_penalties(problems))
        problems = pose_problems(rows, model)
    if model.penalty_factors is None:
        model = replace(model, penalty_factors=penalty_factors(problems))
        problems = pose_problems(rows, model)
    if isinstance(model.noise, NoiseModel) or noise_std is not None:
        known = model.noise if isinstance(model.noise, NoiseModel) else NoiseModel(noise_std)  # type: ignore[arg-type]
        noise_std = known.std
    if model.loss.needs_noise:
        [problem] = problems
        noise_std = residual_std(problem, run) * problem.scale if noise_std is None else noise_std
        problems = [replace(problem, loss=problem.loss.at_noise(noise_std / problem.scale))]
    correlated = model.noise == "correlated" or bool(model.seasons)
    if beta is None:
        path, variance = BetaPath(problems), None
        if known and model.noise != "correlated":
            variance = known.std * known.std * float(marginal_power(known, len(rows.X))[0])
        path.start_near(beta := choose_beta(path, variance, run, correlated=correlated))
        solvers = path.solvers
        del path
    else:
        solvers = [WorkingSet(problem, penalised=beta > 0) for problem in problems]
    solutions = []
    for solver, y in zip(solvers, rows.targets, strict=True):
        found = solve_trend(solver, model, beta, rows.weights, y)
        mean = model.loss.mean(found.fit)[rows.by_time]
        noise = known or residual_noise(
            y[rows.by_time] - mean, mean, found.n_parameters, correlated=correlated
        )
        solutions.append(replace(found, noise=noise))
    return Trends(solutions, model, beta, noise_std)
