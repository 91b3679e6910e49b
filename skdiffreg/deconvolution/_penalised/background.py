"""An unknown constant background, by the cutting-plane method in that one variable.

The optimum is a convex function of the background. Each solve gives a point on it and, from its
dual, a line below it. Brent's method looks for the slope 0, and the lowest point above all lines
bounds the optimum of the whole problem.
"""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.optimize import brentq

from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg.deconvolution._penalised.problem import (
    LowerBound,
    PenalisedProblem,
    PenalisedSolution,
)
from skdiffreg.deconvolution._penalised.solve import default_tol, solve
from skdiffreg.deconvolution._penalised.solvers.splitting import Splitting

_FIRST_STEP, _MOST_SOLVES = 0.05, 40  # The data has a size of about 1.
_INNER_SHARE = 0.3  # Of the tolerance, for each solve.


def solve_with_background(
    problem: PenalisedProblem,
    beta: float,
    settings: Settings,
    run: Run,
    start: Splitting | None = None,
) -> PenalisedSolution:
    """Minimise over the unknowns and over a constant that is added to the problem's background."""
    tol = settings.tol or default_tol(problem)
    inner = settings._replace(
        tol=_INNER_SHARE * tol if settings.tol or not problem.is_signal else None
    )
    start = start or (None if problem.is_signal else Splitting(problem, beta))
    least = -float(np.min(problem.background)) if problem.has_counts else -math.inf
    tried: dict[float, PenalisedSolution] = {}

    def slope(added: float) -> float:
        """Return that of the optimum, or 0 once the best solution is proved."""
        if added not in tried:
            shifted = replace(problem, background=problem.background + added)
            tried[added] = solve(shifted, beta, inner, run, start)
        return 0.0 if _best(tried, least, tol).converged else tried[added].proof.bound.slope

    near, far, step = 0.0, 0.0, -math.copysign(_FIRST_STEP, slope(0.0))
    while slope(far) * step < 0 and (far > least or step > 0) and len(tried) < _MOST_SOLVES:
        near, far, step = far, max(far + step, least), 4 * step
    if slope(near) * slope(far) < 0:
        brentq(slope, near, far, xtol=1e-14, maxiter=_MOST_SOLVES, disp=False)
    return _best(tried, least, tol)


def _best(tried: dict[float, PenalisedSolution], least: float, tol: float) -> PenalisedSolution:
    """Return the solution of least objective, with a bound that holds for every background."""
    # Each line is given by its value at 0 and its slope.
    lines = [
        (f.proof.bound.value - c * f.proof.bound.slope, f.proof.bound.slope)
        for c, f in tried.items()
    ]
    bounds = [
        0.0,
        *(value + slope * (least if slope else 0) for value, slope in lines if slope >= 0),
    ]
    for (first, falling), (second, rising) in combinations(
        sorted(lines, key=lambda each: each[1]), 2
    ):
        if falling < 0 < rising:
            bounds.append((first * rising - second * falling) / (rising - falling))
    added = min(tried, key=lambda each: tried[each].proof.objective)
    proof = replace(tried[added].proof, bound=LowerBound(max(bounds)))
    n_iter = sum(each.n_iter for each in tried.values())
    return replace(
        tried[added], proof=proof, converged=proof.meets(tol), n_iter=n_iter, background=added
    )
