"""The additive problem at given parameters, solved and brought back to the caller's units."""

import numpy as np

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats
from skdiffreg.regression._rows import AdditiveSolution
from skdiffreg.regression._trend.problem import TrendFeature, TrendModel, TrendProblem
from skdiffreg.regression._trend.reference import ScaledSolution, solve_with_cvxpy
from skdiffreg.regression._trend.space import Space
from skdiffreg.regression._trend.working_set import WorkingSet

DEFAULT_TOL = 1e-6
MAX_ADDITIVE_ORDER = 4
MAX_FEATURES = 2000
_MAX_REFERENCE_VALUES = 100_000


def check_limits(model: TrendModel, X: Floats) -> None:
    """Refuse an order or a table that is beyond the additive solver."""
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


def solve_trend(
    solver: WorkingSet, model: TrendModel, beta: float, weights: Floats, y: Floats
) -> AdditiveSolution:
    """Solve the problem of the targets ``y`` at the caller's beta."""
    return _restore_units(solver.problem, model, _solve(solver, model, beta), weights, y)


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


def centre_curve(
    feature: TrendFeature, curve: Pieces, weights: Floats | None
) -> tuple[Pieces, float]:
    """Return a curve over the caller's feature with mean 0, and the mean that it had."""
    totals = np.bincount(feature.node_of_row, weights)
    mean = float(np.average(curve.to_ppoly()(feature.nodes), weights=totals))
    pieces = feature.to_places(curve)
    pieces.coefficients[-1] -= mean
    return pieces, mean
