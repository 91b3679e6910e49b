"""Free knots on a whole table: beside the effects of levels, and with Huber's loss.

Trend filtering, whose problem is convex, is the pilot that settles the effects and finds the
outliers. Huber's loss is then minimised by least squares on his modified residuals.
"""

from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.autoregression import residual_noise
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.splines import evaluate_each
from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.solve import Evidence, FreeKnotSolution, fit_free_knots
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend.problem import TrendModel
from skdiffreg.regression._tuning.trends import fit_trends

_MOST_ROUNDS, _SETTLED = 30, 1e-6
_HUBER_INFLATION = 1.3  # Modified residuals hide this much of the noise that a knot can fit.


class FreeKnotModel(NamedTuple):
    """The checked parameters; a count of None is chosen."""

    n_knots: int | None
    order: int
    loss: Loss
    noise: str | NoiseModel
    solver: str


def fit_rows(rows: Rows, model: FreeKnotModel) -> tuple[AdditiveSolution, Floats | None]:
    """Return the solution and the knots' intervals."""
    y, loss, effects, fit = rows.targets[0], model.loss, {}, rows.targets[0]
    if rows.codes or loss.needs_noise:
        free = TrendModel(min(model.order, 2), loss, [None] * rows.X.shape[1], noise=model.noise)
        pilot = fit_trends(rows, free, None, None, Run())
        effects, fit = pilot.solutions[0].effects, pilot.solutions[0].fit
        loss = loss.at_noise(pilot.noise_std or 0.0)
    offsets = sum(effects[j][codes] for j, codes in rows.codes.items())
    noises: list[NoiseModel] = []

    def search(
        targets: Floats, n_knots: int | None, start: FreeKnotSolution | None
    ) -> FreeKnotSolution:
        def noise_of(values: Floats, n_parameters: float) -> NoiseModel:
            by_time, values = rows.by_time, values + offsets
            residuals, correlated = (targets - values)[by_time], model.noise == "correlated"
            found = residual_noise(residuals, values[by_time], n_parameters, correlated=correlated)
            noises.append(model.noise if isinstance(model.noise, NoiseModel) else found)
            return noises[-1]

        terms = rows.X, targets - offsets, rows.weights, n_knots, model.order
        evidence = Evidence(rows.n_draws, noise_of, _HUBER_INFLATION if loss.is_lipschitz else 1.0)
        return fit_free_knots(*terms, solver=model.solver, evidence=evidence, start=start)

    found, n_iter, objective = None, 0, np.inf
    for _ in range(_MOST_ROUNDS if loss.is_lipschitz else 1):
        found = search(
            fit - loss.derivative(y, fit) if loss.is_lipschitz else y, model.n_knots, found
        )
        fit = found.intercept + evaluate_each(found.pieces, rows.X).sum(axis=0) + offsets
        before, objective, n_iter = objective, found.objective, n_iter + found.n_iter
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
        noise=noises[-1],
        n_parameters=1 + rows.X.shape[1] * (model.order - 1) + 2 * n_knots,
    )
    return solution, found.intervals
