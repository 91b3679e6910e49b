"""One curve is a signal, for which there are solvers in linear time."""

from dataclasses import replace

import numpy as np

from skdiffreg._auto.decide import Decision
from skdiffreg._auto.findings import report
from skdiffreg._core.noise.options import check_noise
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.seasons.waves import Season
from skdiffreg.denoising._options import DenoiseOptions
from skdiffreg.denoising._settle import make_method, settle, settled_model
from skdiffreg.regression._rows import AdditiveSolution, Rows
from skdiffreg.regression._trend.problem import TrendFeature, TrendModel
from skdiffreg.regression._trend.solve import centre_curve

_MAX_REPEATS = 16  # On average; more are not worth writing out.


def is_signal(rows: Rows, model: TrendModel) -> bool:
    """Tell whether `fit_signal` applies. For Huber's loss, a precision is no repetition."""
    is_lone = rows.X.shape[1] == len(rows.targets) == 1 and not rows.codes and np.ptp(rows.X) > 0
    is_finite = model.loss.support[1] == np.inf
    is_plain = is_lone and is_finite and not model.ridge
    return bool(is_plain and (_are_counts(rows) or not model.loss.needs_noise))


def _are_counts(rows: Rows) -> bool:
    return bool((rows.weights % 1 == 0).all() and rows.weights.mean() <= _MAX_REPEATS)


def fit_signal(
    rows: Rows, model: TrendModel, beta: float | None, noise_std: float | None
) -> tuple[AdditiveSolution, float]:
    """Return the solution and its beta, which is chosen if it is None."""
    x, y, weights = rows.X[:, 0], rows.targets[0], None
    first = np.arange(len(x))
    if _are_counts(rows):
        first = (np.cumsum(rows.weights) - 1).astype(np.intp)
        x, y = (np.repeat(array, rows.weights.astype(np.intp)) for array in (x, y))
    else:
        weights = rows.weights
    feature = TrendFeature.of(x, model.order, None)
    options = DenoiseOptions(
        betas={"beta": beta},
        noise=check_noise(model.noise, noise_std),
        settings=model.settings,
        loss=model.loss,
        weights=weights,
        positions=feature.x,
        order=model.order,
        constraint=model.constraints[0],
        bounds=model.bounds and tuple(side if np.isfinite(side) else None for side in model.bounds),
    )
    if model.seasons:
        (season, clock), span = model.seasons[0], float(np.ptp(x))
        scaled = Season(tuple(period / span for period in season.periods), season.harmonics)
        clock = clock and replace(clock, ticks_per_step=clock.ticks_per_step * span)
        options = replace(options, season=scaled, clock=clock)
    method = make_method(options, y, Run())
    decision = settle(method, [y], needs_noise=False)
    report(finding._replace(sample=None) for finding in decision.findings)  # The rows are sorted.
    signal_model = settled_model(method, Decision(decision.noise), y)
    beta, noise = float(decision.value("beta", beta)), decision.noise
    result = signal_model.solve(y, beta, run=Run())
    curve, mean = centre_curve(feature, result._find_pieces(), weights)
    solution = AdditiveSolution(
        curves=[curve],
        intercept=mean,
        fit=model.loss.link(result.values[first]),
        seasons={0: (*model.seasons[0].season, result._season[2])} if model.seasons else {},
        objective=result.objective,
        dual_gap=result.dual_gap,
        n_iter=result.n_iter,
        converged=result.converged,
        noise=noise,
        n_parameters=len(result.knots) + model.order + 2 * sum(signal_model.season.harmonics),
    )
    return solution, beta
