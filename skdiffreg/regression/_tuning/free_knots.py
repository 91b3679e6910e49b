"""Free knots on a whole table: beside the effects of levels, and with Huber's loss.

Trend filtering, whose problem is convex, is the pilot that settles the effects and finds the
outliers. Huber's loss is then minimised by least squares on his modified residuals.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.autoregression import residual_noise
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.splines import evaluate_each
from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.solve import FreeKnotSolution
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend.problem import TrendModel
from skdiffreg.regression._tuning.knots import Evidence, fit_free_knots
from skdiffreg.regression._tuning.trends import fit_trends

_MOST_ROUNDS, _SETTLED = 30, 1e-6
_HUBER_INFLATION = 1.3  # Modified residuals hide this much of the noise that a knot can fit.


class FreeKnotModel(NamedTuple):
    """The checked parameters. A count or a ridge of None is chosen."""

    n_knots: int | None
    order: int
    ridge: float | None
    loss: Loss
    noise: str | NoiseModel
    solver: str


def fit_rows(rows: Rows, model: FreeKnotModel) -> tuple[AdditiveSolution, FreeKnotSolution]:
    """Return the solution, and its curves with their ridge and their knots' intervals."""
    y = rows.targets[0]
    loss = model.loss
    ridge = model.ridge if model.n_knots is None else model.ridge or 0.0
    effects: dict[int, Floats] = {}
    fit = y
    if rows.codes or loss.needs_noise:
        shapes: list[str | None] = [None] * rows.X.shape[1]
        free = TrendModel(min(model.order, 2), loss, shapes, noise=model.noise, ridge=ridge)
        pilot = fit_trends(rows, free, None, None, Run())
        effects = pilot.solutions[0].effects
        fit = pilot.solutions[0].fit
        loss = loss.at_noise(pilot.noise_std or 0.0)
    offsets = np.zeros(len(y)) + sum(effects[j][codes] for j, codes in rows.codes.items())

    def search(targets: Floats, start: FreeKnotSolution | None) -> FreeKnotSolution:
        noise_of = partial(_noise, rows, model, targets, offsets)
        return fit_free_knots(
            rows.X,
            targets - offsets,
            rows.weights,
            model.n_knots,
            model.order,
            ridge=ridge if start is None else start.ridge,
            solver=model.solver,
            evidence=Evidence(rows.draws, noise_of, _HUBER_INFLATION if loss.is_lipschitz else 1),
            start=start,
        )

    found = None
    n_iter = 0
    objective = np.inf
    for _ in range(_MOST_ROUNDS if loss.is_lipschitz else 1):
        found = search(fit - loss.derivative(y, fit) if loss.is_lipschitz else y, found)
        fit = found.intercept + evaluate_each(found.pieces, rows.X).sum(axis=0) + offsets
        n_iter += found.n_iter
        before = objective
        objective = found.objective
        if loss.is_lipschitz:
            objective = float(rows.weights @ loss.excess(y, fit))
        if objective > (1 - _SETTLED) * before:
            break
    assert found is not None
    n_knots = sum(map(len, found.knots))
    solution = AdditiveSolution(
        curves=found.pieces,
        intercept=found.intercept,
        effects=effects,
        fit=fit,
        objective=objective,
        n_iter=n_iter,
        converged=found.converged,
        noise=found.noise,
        n_parameters=1 + rows.X.shape[1] * (model.order - 1) + 2 * n_knots,
    )
    return solution, found


def _noise(
    rows: Rows,
    model: FreeKnotModel,
    targets: Floats,
    offsets: Floats,
    curves: Floats,
    n_parameters: float,
) -> NoiseModel:
    """Return the noise as it was given, or as the residuals of the summed ``curves`` show it."""
    if isinstance(model.noise, NoiseModel):
        return model.noise
    fit = (curves + offsets)[rows.by_time]
    residuals = targets[rows.by_time] - fit
    return residual_noise(residuals, fit, n_parameters, correlated=model.noise == "correlated")
