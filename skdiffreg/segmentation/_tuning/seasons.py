"""Change points beside a season, by block coordinate descent.

Given the season, the cuts are found exactly, and given the cuts, the season is a least-squares fit.
Alternating between the two lowers the objective, but proves no optimum.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from skdiffreg._auto.risk import PLACE_COST, schwarz_penalty
from skdiffreg._auto.seasons.harmonics import KnownSamples, rough_season, settle_season
from skdiffreg._core.seasons.waves import Season, Waves
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.series import Series
from skdiffreg.segmentation._tuning.cuts import Cuts, find_cuts

_MOST_ROUNDS, _MOST_SWEEPS = 4, 50
_SEARCHED_SAMPLES = 2**15  # A cycle that was not asked for is looked for in so many.
_CLEARLY = 0.15  # The logarithm of the share of the squared error that each change must explain.
_FEWEST_TRACING = 6  # Fewer changes trace no cycle.


def _samples(series: Series, origin: float, stop: int | None = None) -> list[KnownSamples]:
    channels = (series.known(channel) for channel in range(len(series.values)))
    return [
        KnownSamples(origin + series.x_scale * x[:stop], f[:stop], w[:stop]) for x, f, w in channels
    ]


def find_seasonal_cuts(model: ChangeModel, series: Series) -> Cuts:
    """Segment a series, beside the season that the model asks for, or that the data plainly has."""
    origin = 0.0 if model.grid is None else float(model.grid.nodes[0])
    if model.period is not None or model.harmonics != "auto":
        season = settle_season(_samples(series, origin), model.period, model.harmonics, model.clock)
        return _alternate(model, series, season, origin) if season else find_cuts(model, series)
    cuts = find_cuts(model, series)
    if not (
        model.automatic and model.finds_counts and cuts.cost.is_squared and _may_hide_cycle(cuts)
    ):
        return cuts
    season = settle_season(_samples(series, origin, _SEARCHED_SAMPLES), "auto", "auto", model.clock)
    if not season:
        return cuts
    other, n_changes = _alternate(model, series, season, origin), len(cuts.edges) - 2
    # Teeth and zigzags are periodic too, so two changes in a cycle are free; the rest must pay.
    # The season pays as one change does.
    n_cycles = float(np.ptp(series.x)) * series.x_scale / max(season.periods)
    penalty = schwarz_penalty(len(series)) * (max(n_changes - 2 * n_cycles, 0) - 1 - PLACE_COST)
    if len(series) * (_log_squares(other) - _log_squares(cuts)) > penalty:
        return cuts
    step = np.median(np.diff(np.unique(series.x))) * series.x_scale
    lengths = " and ".join(f"{period / step:.4g}" for period in season.periods)
    advice = (
        f"The data has a cycle of {lengths} steps, which is missing from the "
        "fit. Pass period, or period='auto', to find the changes beside it."
    )
    # The cuts beside the season stand in for pieces that trace it, or that it has blinded.
    beside = replace(other, series=series, season=(), advice=advice)
    gain = _log_squares(cuts) - _log_squares(beside)
    is_blinded = n_changes == 0 and gain > _CLEARLY * (len(other.edges) - 2)
    return beside if n_changes >= n_cycles or is_blinded else replace(cuts, advice=advice)


def _may_hide_cycle(cuts: Cuts) -> bool:
    is_correlated = cuts.correlations is not None and cuts.correlations.mean() > 0.2
    return is_correlated or len(cuts.edges) - 2 >= _FEWEST_TRACING


def _log_squares(cuts: Cuts) -> float:
    """Return the channels' mean logarithm of the squared error, outliers included."""
    squares = cuts.series.fit(cuts.edges, cuts.cost.order).squares.sum(axis=1)
    return float(np.log(squares + 1e-300).mean())


def _alternate(model: ChangeModel, series: Series, season: Season, origin: float) -> Cuts:
    seasons, known = np.zeros(series.values.shape), series.weights > 0
    for channel, samples in enumerate(_samples(series, origin)):
        seasons[channel, known[channel]] = rough_season(samples, season, model.clock)
    waves = season.waves(origin + series.x_scale * series.x, model.clock)
    model, edges, n_iter = replace(model, finds_counts=False), None, 0
    for _ in range(_MOST_ROUNDS):
        cuts = find_cuts(model, replace(series, values=series.values - seasons * known))
        kept = series.without(cuts.outliers)
        fits = [_fit_season(kept, channel, cuts, waves) for channel in range(len(seasons))]
        coefficients, seasons = map(np.array, zip(*fits, strict=True))
        n_iter += cuts.n_iter
        if np.array_equal(edges, edges := cuts.edges):  # type: ignore[arg-type]
            break
    return replace(
        cuts,
        series=replace(series, values=series.values - seasons * known),
        season=(*season, coefficients * series.scales[:, None]),
        exact=model.n_changes == 0,
        n_iter=n_iter,
    )


def _fit_season(series: Series, channel: int, cuts: Cuts, waves: Waves) -> tuple[Floats, Floats]:
    """Return a channel's coefficients and season, fitted with the pieces by conjugate gradients."""
    values, weights = series.values[channel], series.weights[channel]
    basis, unit = waves.identifiable(weights > 0), float(np.abs(values).max()) or 1.0

    def unexplained(signal: Floats) -> Floats:
        """Return the waves' products with what the pieces leave of a signal."""
        single = replace(series, values=signal[None], weights=weights[None])
        pieces = single.fit(cuts.edges, cuts.cost.order).values()[0]
        return basis.adjoint(weights * (signal - pieces))

    normal = LinearOperator((len(basis),) * 2, lambda c: unexplained(basis.apply(c)), dtype=float)
    # Short pieces explain some waves, or all. What is left of those is rounding, and has no fit.
    rounding = 1e-13 * float(weights.sum())
    products = unexplained(values / unit)
    found = unit * cg(normal, products, rtol=1e-10, atol=rounding, maxiter=_MOST_SWEEPS)[0]
    return basis.harmonic_coefficients(found), basis.apply(found)
