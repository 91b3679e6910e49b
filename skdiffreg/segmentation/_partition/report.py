"""The result of a segmentation, in the caller's order, units and positions."""

from typing import Any

import numpy as np

from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.series import PieceFits, Series
from skdiffreg.segmentation._partition.solve import Cuts
from skdiffreg.segmentation._results import SegmentResult


def make_result(model: ChangeModel, series: Series, cuts: Cuts, data: Floats) -> SegmentResult:
    """Fit the pieces, and lay the result out like ``data``."""
    kept = series.without(cuts.outliers)
    scaled = kept.fit(cuts.edges, cuts.order)
    scales, offsets = series.scales[:, None], series.offsets[:, None]
    n_changes, penalty = len(cuts.edges) - 2, model.penalty
    with np.errstate(over="ignore"):  # Squares of huge data may have no float.
        levels, slopes = offsets + scales * scaled.levels, scales * scaled.slopes
        fits = PieceFits(series.x, cuts.edges, levels, slopes, scaled.misfits)
        units = series.scales * np.sqrt(series.weight_scale)
        misfits = scaled.misfits.sum(axis=1)
        if cuts.prices is not None:
            penalty = _per_channel(cuts.prices * units * units)
        if cuts.prices is not None and len(misfits) > 1:
            objective = np.sum(misfits / cuts.prices) + n_changes
        else:
            objective = np.sum(misfits * units * units) + (n_changes and n_changes * (penalty or 0))
        slopes = slopes / series.x_scale

    def like_data(array: np.ndarray) -> np.ndarray:
        if model.grid is not None:
            array, ordered = np.empty_like(array), array
            array[:, series.samples] = ordered
        return array.T.reshape(data.shape)

    levels, slopes = (each.T.reshape(-1, *data.shape[1:]) for each in (levels, slopes))
    firsts, lasts = series.to_caller(cuts.edges[:-1]), series.to_caller(cuts.edges[1:] - 1)
    breaks = np.append(firsts, lasts[-1])
    if model.grid is not None:
        breaks = model.grid.nodes[model.grid.node_of_sample[breaks]]
    return SegmentResult(
        values=like_data(fits.values()).astype(data.dtype, copy=False),
        objective=float(objective),
        n_iter=cuts.n_iter,
        converged=True,
        knots=firsts[1:].copy(),
        order=cuts.order,
        exact=cuts.exact,
        intervals=series.to_caller(cuts.intervals),
        outliers=like_data(cuts.outliers),
        segments={
            "start": _positions_of(firsts, model.positions),
            "end": _positions_of(lasts, model.positions),
            "level": levels if data.ndim == 1 else list(levels),
            "slope": slopes if data.ndim == 1 else list(slopes),
        },
        penalty=penalty,
        noise_std=_per_channel(units * np.sqrt(kept.variances(scaled, cuts.order))),
        _pieces=Pieces(np.array([slopes, levels][-cuts.order :]), breaks.astype(np.float64)),
        _clock=model.clock,
    )


def _per_channel(values: Floats) -> Any:
    return values.item() if len(values) == 1 else values


def _positions_of(samples: Indices, positions: Any) -> Any:
    if positions is None:
        return samples
    if hasattr(positions, "array") and not isinstance(positions.dtype, np.dtype):
        return positions.array[samples]  # pandas keeps time zones and periods.
    if getattr(getattr(positions, "dtype", None), "time_zone", None):
        return np.array(positions.gather(samples).to_list(), object)  # NumPy would drop Polars'.
    return np.asarray(positions)[samples]
