"""The reference: the additive problem as it is stated, handed to cvxpy."""

import math
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.solving.reference import solve_reference
from skdiffreg._core.splines import Pieces, pieces_through
from skdiffreg._core.typing import Floats
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.regression._trend.certificate import TrendMultipliers
from skdiffreg.regression._trend.problem import TrendFeature, TrendProblem
from skdiffreg.regression._trend.working_set import all_sites, make_bound

_DUST = 1e-6  # Of the largest jump: what an interior-point method leaves where there is no knot.


class ScaledSolution(NamedTuple):
    """A solution in the units of its problem, with the seasons and the effects in its order."""

    constant: float
    curves: list[Pieces]
    seasons: list[Floats]
    effects: list[Floats]
    fit: Floats
    objective: float
    gap: float
    n_iter: int
    dof: float


def solve_with_cvxpy(
    problem: TrendProblem, beta: float, tol: float | None, max_iter: int | None
) -> ScaledSolution:
    """Solve with cvxpy. The duality gap of its multipliers says whether it succeeded."""
    import cvxpy as cp

    features, (low, high) = problem.features, problem.bounds
    constant, fit = cp.Variable(), cp.Variable(len(problem.targets))
    curves, links, jumps, shapes = [], [], [], []
    for feature in features:
        derivatives, definitions = _derivatives(feature)
        curves.append(derivatives[0])
        links += [*definitions, derivatives[0][0] == 0]
        if feature.n_sites:
            jumps.append(feature.penalty_factor * cp.diff(derivatives[-1]))
        if feature.jump_sign:
            links.append(feature.jump_sign * jumps[-1] >= 0)
        elif feature.shape_order > feature.order:
            D = difference_matrix(len(feature.nodes), feature.shape_order, positions=feature.nodes)
            shapes.append(feature.shape_sign * (D @ derivatives[0]) >= 0)
        elif feature.shape_order:
            shapes.append(feature.shape_sign * derivatives[feature.shape_order] >= 0)
    pairs = list(zip(features, curves, strict=True))
    seasons = [cp.Variable(len(waves)) for waves in problem.waves.values()]
    effects = [cp.Variable(factor.n_levels) for factor in problem.factors]
    terms = [u[feature.node_of_row] for feature, u in pairs]
    curves_at_rows = list(terms)
    terms += [c @ waves.columns() for c, waves in zip(seasons, problem.waves.values(), strict=True)]
    penalty = beta * sum(map(cp.norm1, jumps), cp.Constant(0))
    shares = problem.weights / len(problem.weights)
    for own in curves_at_rows if problem.ridge else ():
        penalty += problem.ridge * shares @ cp.square(own - cp.Variable()) / 2
    for factor, own in zip(problem.factors, effects, strict=True):
        terms.append(own[factor.codes])
        penalty += factor.penalty * cp.sum_squares(own) / 2
    total = constant + sum(terms) == fit
    bounds = {-1: fit >= low} if low > -math.inf else {}
    bounds |= {1: fit <= high} if high < math.inf else {}
    loss = problem.loss.repeated_cvxpy(problem.targets, fit, problem.weights)
    model = cp.Problem(cp.Minimize(loss + penalty), [total, *links, *shapes, *bounds.values()])
    n_iter, _ = solve_reference(model, tol, max_iter)

    values = np.asarray(fit.value)
    of_bounds = sum(
        (side * each.dual_value for side, each in bounds.items()), np.zeros_like(values)
    )
    of_shapes = -np.concatenate([[], *(shape.dual_value for shape in shapes)])
    at_rows = [np.asarray(each.value) for each in curves_at_rows]
    guess = TrendMultipliers(total.dual_value - of_bounds, of_bounds, of_shapes, at_rows)
    lower, _ = make_bound(problem, penalised=beta > 0).rate(guess, values, beta)
    objective = problem.misfit(values) + float(penalty.value)
    pieces = [_spline(feature, np.asarray(u.value)) for feature, u in pairs]
    return ScaledSolution(
        constant=np.asarray(constant.value).item(),
        curves=pieces,
        seasons=[np.asarray(each.value) for each in seasons],
        effects=[np.asarray(each.value) for each in effects],
        fit=values,
        objective=objective,
        gap=max(objective - max(lower, 0), 0),
        n_iter=n_iter,
        dof=problem.dense.shape[1] + sum(len(each.breaks) - 2 for each in pieces),
    )


def _derivatives(feature: TrendFeature) -> tuple[list[Any], list[Any]]:
    """Return a curve and its derivatives below its order as variables, with their definitions.

    Multiplied out, their product ``D_order`` is too badly scaled for cvxpy on uneven nodes.
    """
    import cvxpy as cp

    x, levels = feature.nodes, range(feature.order)
    g = [cp.Variable(len(x) - q) for q in levels]
    return g, [cp.diff(g[q - 1]) == cp.multiply((x[q:] - x[:-q]) / q, g[q]) for q in levels[1:]]


def _spline(feature: TrendFeature, values: Floats) -> Pieces:
    sizes = np.abs(difference_matrix(len(values), feature.order, positions=feature.nodes) @ values)
    sites = all_sites(feature)[sizes > _DUST * sizes.max(initial=1e-2)]
    return pieces_through(feature.nodes, values, sites + (feature.order + 1) // 2, feature.order)
