"""From checked data to curves: settle what is automatic, solve, and restore the units."""

from dataclasses import replace

import numpy as np

from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.splines import Pieces, evaluate_each
from skdiffreg._core.typing import Floats
from skdiffreg.denoising import denoise
from skdiffreg.regression._trend.problem import (
    TrendFeature,
    TrendModel,
    TrendProblem,
    TrendSolution,
)
from skdiffreg.regression._trend.reference import solve_with_cvxpy
from skdiffreg.regression._trend.selection import choose_beta, estimate_noise
from skdiffreg.regression._trend.space import Space
from skdiffreg.regression._trend.working_set import Pass, WorkingSet

DEFAULT_TOL = 1e-6
MAX_ADDITIVE_ORDER = 4

_MAX_REPEATS = 16  # On average; more are not worth writing out.
_FAR = 1000  # In median distances from the median.
_MAX_REFERENCE_VALUES = 100_000


def fit_trends(
    X: Floats,
    y: Floats,
    weights: Floats,
    model: TrendModel,
    beta: float | None,
    noise_std: float | None,
    run: Run,
) -> TrendSolution:
    """Fit one curve to each column of ``X``. A ``beta`` of None is chosen."""
    are_counts = (weights % 1 == 0).all() and weights.mean() <= _MAX_REPEATS
    # `denoise` reads a weight as a precision, which for Huber's loss is not a repetition.
    if X.shape[1] == 1 and np.ptp(X) > 0 and (are_counts or model.loss.name != "huber"):
        if are_counts:
            X, y = (np.repeat(array, weights.astype(np.intp), axis=0) for array in (X, y))
        return _fit_signal(X[:, 0], y, None if are_counts else weights, model, beta, noise_std)
    _check_additive(model, X)
    centre = np.median(y)
    reach = _FAR * np.median(np.abs(y - centre))
    if model.loss.name in ("huber", "quantile") and 0 < reach < np.abs(y - centre).max():
        # On a straight flank only a row's side matters, and a far one would drown the others.
        near = y.clip(centre - reach, centre + reach)
        found = _fit_additive(X, near, weights, model, beta, noise_std, run)
        fit = found.intercept + evaluate_each(found.pieces, X).sum(axis=0)
        loss = model.loss.at_noise(found.noise_std or 0.0)
        if np.array_equal(loss.derivative(y, fit), loss.derivative(near, fit)):
            beyond = float(weights @ (loss.derivative(y, fit) * (near - y)))
            return replace(found, objective=found.objective + beyond)
    return _fit_additive(X, y, weights, model, beta, noise_std, run)


def _fit_additive(
    X: Floats,
    y: Floats,
    weights: Floats,
    model: TrendModel,
    beta: float | None,
    noise_std: float | None,
    run: Run,
) -> TrendSolution:
    problem = TrendProblem.of(X, y, weights, model)
    level = None if noise_std is None else noise_std / problem.scale
    if model.loss.name == "huber":
        huber_level = estimate_noise(problem, run) if level is None else level
        problem = replace(problem, loss=problem.loss.at_noise(huber_level))
        noise_std = huber_level * problem.scale
    start = None
    if beta is None:
        chosen, start = choose_beta(problem, level, run)
        beta = chosen * problem.beta_unit
    reduced, tol = beta / problem.beta_unit, model.tol or DEFAULT_TOL
    if model.solver == "cvxpy":
        found = solve_with_cvxpy(problem, reduced, model.tol, model.max_iter)
    else:
        found = _solve(problem, reduced, tol, model.max_iter, start)
    constant, curves, objective, gap, n_iter = found

    pieces, intercept = [], problem.offset + problem.scale * constant
    for feature, curve in zip(problem.features, curves, strict=True):
        scaled = Pieces(problem.scale * curve.coefficients, curve.breaks)
        centred, mean = _centre(feature, scaled, weights)
        pieces.append(centred)
        intercept += mean
    perfect = weights @ model.loss.least(y)
    return TrendSolution(
        pieces,
        intercept,
        objective=objective * problem.unit + float(perfect),
        dual_gap=gap * problem.unit,
        n_iter=n_iter,
        converged=gap <= tol * objective + problem.invisible_gap,
        beta=beta,
        noise_std=noise_std,
    )


def _check_additive(model: TrendModel, X: Floats) -> None:
    if X.shape[1] > 1 and model.noise != "white":
        raise ValueError(
            "noise='correlated' needs one feature, along which the noise has its memory. With "
            "several, choose beta by a grid search over TimeSeriesSplit."
        )
    if model.order > MAX_ADDITIVE_ORDER:
        raise ValueError(
            f"With several features, order is limited to {MAX_ADDITIVE_ORDER}, got {model.order}."
        )
    if model.solver == "cvxpy":
        check_reference_size(X.size, _MAX_REFERENCE_VALUES)


def _fit_signal(
    x: Floats,
    y: Floats,
    weights: Floats | None,
    model: TrendModel,
    beta: float | None,
    noise_std: float | None,
) -> TrendSolution:
    """One curve is a signal, for which there are solvers in linear time."""
    feature = TrendFeature.of(x, model.order, None)
    result = denoise(
        y,
        beta="auto" if beta is None else beta,
        order=model.order,
        loss=model.loss.name,
        quantile=getattr(model.loss, "quantile", 0.5),
        constraint=model.constraints[0],
        bounds=model.bounds,
        noise=model.noise,
        weights=weights,
        positions=feature.nodes[feature.node_of_row],
        noise_std=noise_std,
        solver=model.solver,
        tol=model.tol,
        max_iter=model.max_iter,
    )
    spline = result.to_spline()
    pieces, mean = _centre(feature, Pieces(spline.c, spline.x), weights)
    figures = result.objective, result.dual_gap, result.n_iter, result.converged
    return TrendSolution([pieces], mean, *figures, result.beta, result.noise_std, warned=True)


def _solve(
    problem: TrendProblem, beta: float, tol: float, max_iter: int | None, start: Pass | None
) -> tuple[float, list[Pieces], float, float, int]:
    """Return what `solve_with_cvxpy` does."""
    solver = WorkingSet(problem, penalised=beta > 0)
    if start is not None:
        solver.sites = [curve.sites for curve in start.space.curves]
    found = solver.prune(solver.solve(beta, tol, max_iter), beta, tol)
    space = found.space
    unknowns = _with_shortest_polynomials(problem, space, found.optimum.unknowns)
    blocks = zip(space.curves, space.blocks, strict=True)
    curves = [curve.pieces(unknowns[block]) for curve, block in blocks]
    return float(unknowns[0]), curves, found.optimum.objective, found.gap, solver.n_passes


def _with_shortest_polynomials(problem: TrendProblem, space: Space, unknowns: Floats) -> Floats:
    """Of the polynomials that give one fit at the data, take the least in their coefficients."""
    gram = space.gram(space.design, problem.weights)
    means = gram[0] / gram[0, 0]
    covariance = gram - np.outer(gram[0], means)
    movable, own_polynomials = np.zeros(len(gram), bool), unknowns.copy()
    for curve, block in zip(space.curves, space.blocks, strict=True):
        powers = slice(block.start, block.stop - len(curve.sites))
        movable[powers] = curve.feature.shape_order == 0
        # A curve's polynomial part is the one that fits it best.
        overlap = covariance[powers, block] @ unknowns[block]
        own_polynomials[powers] = np.linalg.lstsq(covariance[powers, powers], overlap, None)[0]
    sizes, directions = np.linalg.eigh(covariance[np.ix_(movable, movable)])
    idle = directions[:, sizes <= 1e-13 * sizes.max(initial=0)]
    change = np.zeros(len(gram))
    change[movable] = -idle @ (own_polynomials[movable] @ idle)
    change[0] = -means @ change
    return unknowns + change


def _centre(feature: TrendFeature, curve: Pieces, weights: Floats | None) -> tuple[Pieces, float]:
    """Return a curve over the caller's feature with mean 0, and the mean that it had."""
    values = curve.to_ppoly()(feature.nodes)[feature.node_of_row]
    mean, pieces = float(np.average(values, weights=weights)), feature.to_places(curve)
    pieces.coefficients[-1] -= mean
    return pieces, mean
