"""From checked rows to curves: settle what is automatic, solve, and restore the units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.autoregression import residual_noise
from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.noise.model import NoiseModel, marginal_power
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend.penalties import level_penalties, penalty_factors
from skdiffreg.regression._trend.problem import TrendModel, TrendProblem, pose_problems
from skdiffreg.regression._trend.reference import ScaledSolution, solve_with_cvxpy
from skdiffreg.regression._trend.selection import (
    BetaPath,
    choose_beta,
    residual_std,
)
from skdiffreg.regression._trend.signal import centre_curve, fit_signal, is_signal
from skdiffreg.regression._trend.space import Space
from skdiffreg.regression._trend.working_set import WorkingSet

DEFAULT_TOL = 1e-6
MAX_ADDITIVE_ORDER, MAX_FEATURES = 4, 2000

_FAR = 1000  # In median distances from the median.
_MAX_REFERENCE_VALUES = 100_000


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
    _check_additive(model, rows.X)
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


def _check_additive(model: TrendModel, X: Floats) -> None:
    if model.order > MAX_ADDITIVE_ORDER:
        raise ValueError(
            f"order is limited to {MAX_ADDITIVE_ORDER}, got {model.order}. Only a regressor on one "
            "numeric feature without missing values takes more."
        )
    check_size(
        X.shape[1], MAX_FEATURES, "The number of features", "Select some, as by SelectKBest."
    )
    if model.settings.solver == "cvxpy":
        check_reference_size(X.size, _MAX_REFERENCE_VALUES)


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
        found = _restore_units(solver.problem, model, _solve(solver, model, beta), rows.weights, y)
        mean = model.loss.mean(found.fit)[rows.by_time]
        noise = known or residual_noise(
            y[rows.by_time] - mean, mean, found.n_parameters, correlated=correlated
        )
        solutions.append(replace(found, noise=noise))
    return Trends(solutions, model, beta, noise_std)


def _solve(solver: WorkingSet, model: TrendModel, beta: float) -> ScaledSolution:
    (name, tol, max_iter), problem = model.settings, solver.problem
    beta, n_before = beta / problem.beta_unit, solver.n_passes
    if name == "cvxpy":
        return solve_with_cvxpy(problem, beta, tol, max_iter)
    found = solver.solve(beta, tol or DEFAULT_TOL, max_iter)
    space, optimum, *_ = found = solver.prune(found, beta, tol or DEFAULT_TOL)
    unknowns, n = optimum.unknowns, len(space.curves)
    if not problem.ridge:
        unknowns = _with_shortest_polynomials(space, unknowns)
    return ScaledSolution(
        constant=float(unknowns[0]),
        curves=[
            c.pieces(unknowns[block]) for c, block in zip(space.curves, space.blocks, strict=False)
        ],
        seasons=[unknowns[block] for block in space.blocks[n:]],
        effects=[unknowns[block] for block in space.level_blocks],
        fit=optimum.fit,
        objective=optimum.objective,
        gap=found.gap,
        n_iter=solver.n_passes - n_before,
        dof=optimum.dof,
    )


def _restore_units(
    problem: TrendProblem, model: TrendModel, found: ScaledSolution, weights: Floats, y: Floats
) -> AdditiveSolution:
    scale, curves, intercept = problem.scale, [], problem.offset + problem.scale * found.constant
    for feature, curve in zip(problem.features, found.curves, strict=True):
        centred, mean = centre_curve(
            feature, Pieces(scale * curve.coefficients, curve.breaks), weights
        )
        curves.append(centred)
        intercept += mean
    pairs = zip(problem.waves.items(), found.seasons, strict=True)
    tol = model.settings.tol or DEFAULT_TOL
    return AdditiveSolution(
        curves=curves,
        intercept=intercept,
        effects={
            f.feature: scale * own for f, own in zip(problem.factors, found.effects, strict=True)
        },
        seasons={
            j: (*model.seasons[j].season, scale * waves.harmonic_coefficients(own))
            for (j, waves), own in pairs
        },
        fit=problem.offset + scale * found.fit,
        objective=found.objective * problem.unit + float(weights @ model.loss.least(y)),
        dual_gap=found.gap * problem.unit,
        n_iter=found.n_iter,
        converged=found.gap <= tol * found.objective + problem.invisible_gap,
        n_parameters=found.dof,
    )


def _with_shortest_polynomials(space: Space, unknowns: Floats) -> Floats:
    """Of the polynomials that give one fit at the data, take the least in their coefficients."""
    problem = space.problem
    means = problem.dense_gram[0] / problem.dense_gram[0, 0]
    covariance = problem.dense_gram - np.outer(problem.dense_gram[0], means)
    free = [j for j, feature in enumerate(problem.features) if not feature.shape_order]
    columns = np.r_[(0, *(problem.dense_blocks[j] for j in free))][1:]
    sizes, directions = np.linalg.eigh(covariance[np.ix_(columns, columns)])
    if not (idle := directions[:, sizes <= 1e-13 * sizes.max(initial=0)]).size:
        return unknowns
    polynomials, places = [], []
    for j in free:  # A curve's polynomial part is the one that fits it best.
        curve, own, block = space.curves[j], problem.dense_blocks[j], space.blocks[j]
        values = problem.weights * curve.pieces(unknowns[block]).to_ppoly()(curve.feature.x)
        overlap = values @ problem.dense[:, own] - values.sum() * means[own]
        polynomials.append(np.linalg.lstsq(covariance[own, own], overlap, None)[0])
        places.append(block.start + np.arange(curve.feature.order - 1))
    change, shortest = -idle @ (np.concatenate(polynomials) @ idle), unknowns.copy()
    shortest[np.concatenate(places)] += change
    shortest[0] -= means[columns] @ change
    return shortest
