"""The result of a segmentation, in the caller's order, units and positions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import as_masked
from skdiffreg._core.input.clock import as_times
from skdiffreg._core.input.tables import in_memory
from skdiffreg._core.input.zones import in_zone, zone_of
from skdiffreg._core.noise.model import NoiseModel, rescale_noise, with_residual
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.seasons.periods import report_periods
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.series import PieceFits, Series
from skdiffreg.segmentation._results import SegmentResult
from skdiffreg.segmentation._tuning.cuts import Cuts


def make_result(model: ChangeModel, cuts: Cuts, data: Floats) -> SegmentResult:
    """Fit the pieces, and lay the result out like ``data``."""
    series, cost = cuts.series, cuts.cost
    kept = series.without(cuts.outliers)
    scaled = kept.fit(cuts.edges, cost.order)
    scales, offsets = series.scales[:, None], series.offsets[:, None]
    with np.errstate(over="ignore"):  # Squares of huge data may have no float.
        fits = replace(
            scaled, levels=offsets + scales * scaled.levels, slopes=scales * scaled.slopes
        )
        objective, penalty = _objective(model, cuts, kept, scaled)
        stds = series.scales * np.sqrt(series.weight_scale * kept.variances(scaled, cost.order))
        columns = {"level": fits.levels, "slope": fits.slopes / series.x_scale}
        if cost.fits_spread:
            columns["std"] = scales * np.sqrt(scaled.squares / np.maximum(scaled.weights, TINY))

    def like_data(array: np.ndarray) -> np.ndarray:
        if model.grid is not None:
            array, ordered = np.empty_like(array), array
            array[:, series.samples] = ordered
        return array.T.reshape(data.shape)

    columns = {name: each.T.reshape(-1, *data.shape[1:]) for name, each in columns.items()}
    coefficients = np.array([columns["slope"], columns["level"]][-cost.order :])
    firsts, lasts = series.to_caller(cuts.edges[:-1]), series.to_caller(cuts.edges[1:] - 1)
    breaks = np.append(firsts, lasts[-1])
    if model.grid is not None:
        breaks = model.grid.nodes[model.grid.node_of_sample[breaks]]
    result = SegmentResult(
        values=like_data(fits.values()).astype(data.dtype, copy=False),
        objective=objective,
        n_iter=cuts.n_iter,
        converged=True,
        knots=firsts[1:].copy(),
        order=cost.order,
        loss=cost.name,
        exact=cuts.exact,
        intervals=series.to_caller(cuts.intervals),
        outliers=like_data(cuts.outliers),
        segments={
            "start": _positions_of(firsts, model.positions),
            "end": _positions_of(lasts, model.positions),
            **{name: each if data.ndim == 1 else list(each) for name, each in columns.items()},
        },
        penalty=penalty,
        params=_decided(model, cuts),
        noise=_noise(model, cuts, stds),
        noise_std=_per_channel(stds),
        _pieces=Pieces(coefficients, breaks.astype(np.float64)),
        _clock=model.clock,
    )
    if not cuts.season:
        return result
    season, grid = Season(*cuts.season[:2]), model.grid
    x = np.arange(float(len(data))) if grid is None else grid.spread(grid.nodes)
    waves = season.waves(x, model.clock)
    seasons = np.transpose([*map(waves.apply, cuts.season[2])]).reshape(data.shape)
    values = (result.values + seasons).astype(data.dtype)
    period = report_periods(season, model.clock)
    return replace(result, values=values, period=period, _trend=result.values, _season=cuts.season)


def _decided(model: ChangeModel, cuts: Cuts) -> dict[str, Any]:
    """Return the arguments that were ``"auto"``. The penalty is not one of them."""
    params: dict[str, Any] = {}
    if len(model.costs) > 1:
        params["order"] = cuts.cost.order
    if model.finds_counts and model.period is None:
        params["loss"] = cuts.cost.name
    if isinstance(model.period, str) and model.period == "auto":
        params["period"] = report_periods(Season(*cuts.season[:2]), model.clock) or None
    if cuts.season and isinstance(model.harmonics, str):
        params["harmonics"] = cuts.season[1]
    return params


def _objective(model: ChangeModel, cuts: Cuts, kept: Series, fits: PieceFits) -> tuple[float, Any]:
    """Return the objective and the penalty, in the caller's units."""
    cost, n_changes, penalty = cuts.cost, len(cuts.edges) - 2, model.penalty
    totals, scales = fits.squares.sum(axis=1), kept.scales
    if cost.is_squared:
        units = scales * np.sqrt(kept.weight_scale)
    else:
        totals = cost.total(kept.values, kept.weights, fits.values(), fits.variances())
        totals += 2 * cost.fits_spread * np.log(scales) * kept.weights.sum(axis=1)
        units = np.sqrt(kept.weight_scale * scales ** (cost.loss.degree * cost.loss.has_link))
    if cuts.penalties is not None:
        penalty = _per_channel(cuts.penalties * units * units)
        if len(totals) > 1:
            return float(np.sum(totals / cuts.penalties) + n_changes), penalty
    return float(
        np.sum(totals * units * units) + (n_changes and n_changes * (penalty or 0))
    ), penalty


def _noise(model: ChangeModel, cuts: Cuts, stds: Floats) -> Any:
    """Return the noise that was given, or else what each channel's residual shows of it."""
    if isinstance(model.noise, NoiseModel):
        return model.noise
    models = []
    for channel, (std, scale) in enumerate(zip(stds, cuts.series.scales, strict=True)):
        seen = cuts.noise and rescale_noise(cuts.noise[channel], 1 / scale)
        correlation = 0.0 if cuts.correlations is None else cuts.correlations[channel]
        is_plain = correlation > 2 / math.sqrt(len(cuts.series))
        models.append(with_residual(seen or None, float(std), correlation * is_plain))
    return models[0] if len(models) == 1 else tuple(models)


def _per_channel(values: Floats) -> Any:
    return values.item() if len(values) == 1 else values


def _positions_of(samples: Indices, positions: Any) -> Any:
    if positions is None:
        return samples
    if (zone := zone_of(positions)) and (times := as_times(positions)) is not None:
        return in_zone(times[samples], zone)
    entries = as_masked(in_memory(positions))[samples]
    is_wide = entries.dtype == object and all(isinstance(each, int) for each in entries)
    return np.array(entries.tolist()) if is_wide else entries
