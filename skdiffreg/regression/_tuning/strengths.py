"""The search for beta, which sets the knots, and for the ridge, which shrinks whole curves.

Beta leaves each feature a polynomial, and on a wide table those alone fit the noise. So a ridge is
tried first, on the polynomials, and taken only on clear evidence. If it is, both are searched in
turns.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from skdiffreg._auto.minimise import most_stable
from skdiffreg._auto.risk import STEIN_PENALTY, Trial
from skdiffreg._auto.search import Criterion, StrengthGrid, search, weight_grid
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.regression._trend.path import BetaPath
from skdiffreg.regression._trend.problem import TrendProblem
from skdiffreg.regression._tuning.risk import TrendRisk

_RIDGE_CRITERION = Criterion(STEIN_PENALTY, expected=math.inf)
# The risk takes the knots' places as given, so at Stein's own penalty it favours too many.
_BETA_CRITERION = Criterion(1.2 * STEIN_PENALTY, expected=math.inf)
# The ends of the search for a ridge, in multiples of the one that halves a curve.
_WEAKEST_RIDGE = 1e-3
_STRONGEST_RIDGE = 64
_RIDGE_RATIO = 4
_LONG = 500  # With so many rows for each coefficient, a ridge gains too little to search for.
_ROWS_PER_DOF = 20  # The search for a stable beta ends at so few.


def choose_ridge(risk: TrendRisk, least: float, run: Run) -> float:
    """Return the ridge of trend filtering, which is the ``least`` without clear evidence."""
    if risk.size > _LONG * risk.problems[0].dense.shape[1]:
        return least
    half = _halving_ridge(risk.problems[0])
    # Polynomials take a curve for noise, so their ridge must leave enough of it to be found.
    pilot = search_ridge(partial(risk.trial, math.inf), half, run, least=least, strongest=1)
    if pilot == least:
        return least
    beta = choose_beta(risk, pilot, run)
    start = risk.path(pilot).solve(beta)
    if beta == risk.path(pilot).top:
        beta = math.inf
    return search_ridge(partial(risk.trial, beta, start=start), half, run, least=least)


def search_ridge(
    try_ridge: Callable[[float], Trial],
    half: float,
    run: Run,
    *,
    least: float = 0.0,
    strongest: float = _STRONGEST_RIDGE,
) -> float:
    """Return the ridge of least risk, if it beats the ``least`` by the cost of a parameter.

    ``half`` is the ridge that halves a curve, and ``strongest`` a multiple of it.
    """
    if least >= half:
        return least
    grid = weight_grid(half, max(_WEAKEST_RIDGE * half, least), strongest * half, _RIDGE_RATIO, 0)
    ridge, risk = _least_risk(try_ridge, grid, _RIDGE_CRITERION, run)
    return ridge if risk + STEIN_PENALTY < _RIDGE_CRITERION.risk(try_ridge(least)) else least


def choose_beta(risk: TrendRisk, ridge: float, run: Run) -> float:
    """Return the beta of least risk."""
    grid = _beta_grid(risk.path(ridge))
    return _least_risk(lambda beta: risk.trial(beta, ridge), grid, _BETA_CRITERION, run)[0]


def most_stable_beta(path: BetaPath, run: Run) -> float:
    """Return the beta around which the fit changes least.

    Where rows are correlated in time, held-out ones would reward following the noise.
    """
    max_dof = path.solve(path.top)[0].dof + path.problems[0].n_draws / _ROWS_PER_DOF

    def fits(on_trial: Callable[[], object]) -> Iterator[tuple[float, Floats]]:
        for beta in _beta_grid(path).values.tolist():
            on_trial()
            visits = path.solve(beta)
            yield beta, np.concatenate([visit.fit for visit in visits])
            if visits[0].dof > max_dof:
                return

    with progress_bar(run, None, "trial") as bar:
        return most_stable(fits(bar.update))[0]


def _least_risk(
    try_strength: Callable[[float], Trial], grid: StrengthGrid, criterion: Criterion, run: Run
) -> tuple[float, float]:
    """Search with a progress bar, and return the best strength and the least risk."""
    risks = []
    with progress_bar(run, None, "trial") as bar:

        def recorded(strength: float) -> Trial:
            bar.update()
            trial = try_strength(strength)
            risks.append(criterion.risk(trial))
            return trial

        return search(recorded, grid, criterion).strength, min(risks)


def _beta_grid(path: BetaPath) -> StrengthGrid:
    order = max(feature.order for feature in path.problems[0].features)
    # Only data without noise gets to the bottom, and is then fitted to about five digits.
    lowest = path.top / 10.0 ** (4 + order)
    return weight_grid(path.top, lowest, path.top, 2 ** (order / 2), 0)


def _halving_ridge(problem: TrendProblem) -> float:
    """Return the caller's ridge that is as stiff as the loss at a constant fit."""
    curvature = 1.0
    if isinstance(problem.loss, LikelihoodLoss):
        curvature = float(problem.loss.variance(problem.loss.mean(np.array(problem.constant_fit))))
    return curvature * len(problem.targets) * problem.ridge_unit
