"""The reference: the additive problem as it is stated, handed to cvxpy."""

import math
from typing import Any

import numpy as np

from skdiffreg._core.solving.reference import solve_reference
from skdiffreg._core.splines import Pieces, pieces_through
from skdiffreg._core.typing import Floats
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.regression._trend.certificate import TrendMultipliers
from skdiffreg.regression._trend.problem import TrendFeature, TrendProblem
from skdiffreg.regression._trend.working_set import all_sites, make_bound

_DUST = 1e-6  # Of the largest jump: what an interior-point method leaves where there is no knot.


def solve_with_cvxpy(
    problem: TrendProblem, beta: float, tol: float | None, max_iter: int | None
) -> tuple[float, list[Pieces], float, float, int]:
    """Return the constant, the curves, the objective, its gap and the number of steps."""
    import cvxpy as cp

    features, (low, high) = problem.features, problem.bounds
    constant, fit = cp.Variable(), cp.Variable(len(problem.targets))
    curves, links, jumps, shapes = [], [], [], []
    for feature in features:
        derivatives, definitions = _derivatives(feature)
        curves.append(derivatives[0])
        links += [*definitions, derivatives[0][0] == 0]
        if feature.n_sites:
            jumps.append(cp.diff(derivatives[-1]))
        if feature.jump_sign:
            links.append(feature.jump_sign * jumps[-1] >= 0)
        elif feature.shape_order > feature.order:
            D = difference_matrix(len(feature.nodes), feature.shape_order, positions=feature.nodes)
            shapes.append(feature.shape_sign * (D @ derivatives[0]) >= 0)
        elif feature.shape_order:
            shapes.append(feature.shape_sign * derivatives[feature.shape_order] >= 0)
    pairs = list(zip(features, curves, strict=True))
    total = constant + sum(u[feature.node_of_row] for feature, u in pairs) == fit
    walls = {-1: fit >= low} if low > -math.inf else {}
    walls |= {1: fit <= high} if high < math.inf else {}
    penalty = beta * sum(map(cp.norm1, jumps), cp.Constant(0))
    constraints = [total, *links, *shapes, *walls.values()]
    model = cp.Problem(cp.Minimize(_loss(problem, fit) + penalty), constraints)
    n_iter, _ = solve_reference(model, tol, max_iter)

    values = np.asarray(fit.value)
    pushes = sum((side * wall.dual_value for side, wall in walls.items()), np.zeros_like(values))
    against = -np.concatenate([[], *(shape.dual_value for shape in shapes)])
    guess = TrendMultipliers(total.dual_value - pushes, pushes, against)
    lower, _ = make_bound(problem, penalised=beta > 0).rate(guess, values, beta)
    objective = problem.misfit(values) + float(penalty.value)
    pieces = [_spline(feature, np.asarray(u.value)) for feature, u in pairs]
    return (
        np.asarray(constant.value).item(),
        pieces,
        objective,
        max(objective - max(lower, 0), 0),
        n_iter,
    )


def _loss(problem: TrendProblem, fit: Any) -> Any:
    import cvxpy as cp

    if problem.loss.needs_noise and problem.is_robust:
        return problem.weights @ cp.huber(problem.targets - fit, vars(problem.loss)["delta"]) / 2
    return problem.loss.cvxpy(problem.targets, fit, problem.weights)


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
