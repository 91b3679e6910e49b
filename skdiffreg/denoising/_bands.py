"""The band of a signal's result: what the result keeps for it, and the refits."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skdiffreg._auto.noise.measure import measure_noise
from skdiffreg._core.input.positions import Grid
from skdiffreg._core.interface.bands import (
    PILOT_SHARE,
    Bootstrap,
    Coverage,
    half_widths,
    least_visible_mean,
    likelihood_noise,
    unseen_deviation,
)
from skdiffreg._core.noise.options import NoiseOptions
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.objective.losses import check_loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.model import SignalModel

if TYPE_CHECKING:
    from skdiffreg.denoising._results import DenoiseResult

_WHOLE = 1e-4
_TOL = 1e-5  # A refit needs no more.


def store_problem(fitter: SignalModel, data: Floats, values: Floats, noise: Any) -> dict[str, Any]:
    """Return what poses a signal's problem again, as plain data in single precision."""
    unit = float(np.abs(values[:: 1 + len(values) // 16]).max()) or 1.0
    weights, grid, residuals = fitter.weights, fitter.grid, data - values
    with np.errstate(over="ignore"):
        residuals = np.divide(residuals, unit, out=residuals).astype(np.float32)
    is_ordered = grid is None or len(grid.nodes) == len(data)
    return {
        "residuals": (residuals, unit),
        "weights": None
        if weights is None
        else ((weights / weights.max()).astype(np.float32), weights.max()),
        "node_of_sample": None
        if grid is None or is_ordered
        else grid.node_of_sample.astype(np.uint32),
        "alpha": fitter.alpha,
        "quantile": getattr(fitter.loss, "quantile", 0.5),
        "limits": tuple(vars(fitter.limits).values()),
        "noise": noise if isinstance(noise, str) else "white",
    }


def _load_problem(result: "DenoiseResult") -> tuple[SignalModel, Floats]:
    """Undo `store_problem`."""
    sampling: Any = result._sampling
    stored, grid = sampling["problem"], None
    if sampling["nodes"] is not None:
        nodes = stored["node_of_sample"]
        nodes = np.argsort(sampling["samples"]) if nodes is None else nodes.astype(np.intp)
        grid = Grid(sampling["nodes"], nodes, sampling["samples"])
    residuals, weights = (
        pair and pair[0].astype(np.float64).clip(-1e38, 1e38) * pair[1]
        for pair in (stored["residuals"], stored["weights"])
    )
    loss = check_loss(result._loss, stored["quantile"]).at_noise(result.noise_std or 0.0)
    season = Season(*result._season[:2]) if result._season else Season()
    terms = Settings(tol=_TOL), loss, Limits(*stored["limits"]), season, result._clock
    fitter = SignalModel(stored["alpha"], sampling["order"], weights, grid, *terms)
    data = result.values + residuals
    if np.nanmax(np.abs(data - data.round())) < _WHOLE < np.nanmax(np.abs(residuals)):
        data = data.round()  # Counts and labels must stay whole.
    return fitter, data.clip(*loss.support)


def signal_band(
    result: "DenoiseResult",
    query: tuple[Floats | None, int, str],
    coverage: Coverage,
    resamples: tuple[int, int],
    run: Run,
) -> tuple[Floats, Floats]:
    """Return the band for counted positions, a derivative and a component; None is each sample.

    ``resamples`` are their number and their seed.
    """
    (fitter, data), (x, derivative, component) = _load_problem(result), query
    is_whole = component == "values" or not result.period
    is_direct = x is None and derivative == 0 and is_whole
    places = fitter.positions(len(data))
    x = places if x is None else x

    def evaluate(fit: "DenoiseResult") -> Floats:
        return fit.values if is_direct else fit._evaluate(x, derivative, component)

    pilot = fitter.solve(data, PILOT_SHARE * result.beta, run=Run())
    weights = np.where(np.isnan(data), 0, 1.0 if fitter.weights is None else fitter.weights)
    ordered, truth = np.argsort(places, kind="stable"), evaluate(pilot)
    noise = _noise(result, fitter, data, pilot, weights)
    bootstrap = Bootstrap(pilot.values[ordered], weights[ordered], noise, fitter.loss)
    gapped = fitter if weights.all() else replace(fitter, weights=weights)

    def errors(draws: Floats) -> Floats:
        rows = draws if fitter.grid is None else draws[:, np.argsort(ordered)]
        if is_direct:
            return gapped.solve_rows(rows, Run(diagnostics=False), beta=result.beta).values - truth
        return (
            np.array([evaluate(gapped.solve(row, result.beta, run=Run())) for row in rows]) - truth
        )

    centre = evaluate(result).astype(np.float64)
    unseen: Floats = np.zeros(len(x))
    if not (is_direct and weights.all()):
        unseen = unseen_deviation(
            pilot._find_pieces(), np.unique(places[weights > 0]), x, derivative
        )
        if isinstance(fitter.loss, LikelihoodLoss):
            unseen *= fitter.loss.variance(result._evaluate(x, 0, component))
    half = half_widths(lambda: bootstrap.refits(errors, *resamples, run), coverage, unseen)
    low, high = _range(fitter, derivative, of_trend=component == "trend" or not result.period)
    lower = centre - half
    upper = centre + half
    if isinstance(fitter.loss, LikelihoodLoss) and derivative == 0:
        n_events = -math.log((1 - coverage.level) / 2)
        margin = n_events * least_visible_mean(noise, weights, _n_parameters(fitter, result))
        lower = np.minimum(lower, fitter.loss.support[1] - margin)
        upper = np.maximum(upper, fitter.loss.support[0] + margin)
    return np.clip(lower, low, high), np.clip(upper, low, high)


def _n_parameters(fitter: SignalModel, fit: "DenoiseResult") -> int:
    return len(fit.knots) + fitter.order + 2 * sum(fitter.season.harmonics)  # type: ignore[arg-type]


def _noise(
    result: "DenoiseResult",
    fitter: SignalModel,
    data: Floats,
    pilot: "DenoiseResult",
    weights: Floats,
) -> Any:
    """Return the noise that beta was chosen for, or else estimate it."""
    known = weights > 0
    if isinstance(fitter.loss, LikelihoodLoss):
        n_parameters = _n_parameters(fitter, pilot)
        return likelihood_noise(
            fitter.loss, data[known], pilot.values[known], weights[known], n_parameters
        )
    if result.noise is not None:
        return result.noise
    kind = "correlated" if result.period else result._sampling["problem"]["noise"]  # type: ignore[index]
    return measure_noise(
        [fitter.readings(data - pilot.season)], NoiseOptions(kind).white_if_auto()
    ).noise


def _range(fitter: SignalModel, derivative: int, *, of_trend: bool) -> tuple[float, float]:
    """Return the values that the bounds, the loss and the shape leave to this derivative."""
    limits, (low, high) = fitter.limits, fitter.loss.support
    if derivative == 0:
        return max(limits.low, low), min(limits.high, high)
    if of_trend and derivative == limits.level:
        return (0.0, np.inf) if limits.sign > 0 else (-np.inf, 0.0)
    return -np.inf, np.inf
