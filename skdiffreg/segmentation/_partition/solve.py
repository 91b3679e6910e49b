"""From a series to its cuts: set spikes aside, settle the price, solve, and give intervals."""

from dataclasses import dataclass

import numpy as np

from skdiffreg._core.noise.memory import lag_one
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.noise import rough_noise, weigh_uneven_noise
from skdiffreg.segmentation._partition.selection import PLACE_COST, PriceSearch, log_size
from skdiffreg.segmentation._partition.series import PieceFits, Series
from skdiffreg.segmentation._partition.spikes import confirm_spikes, find_spikes

_HUGE = 1e250  # A penalty that no change can earn, and whose sums stay finite.
_MEMORY_SAMPLES = 2**13  # Enough to know the memory of the noise to about 1%.


@dataclass(frozen=True, eq=False, kw_only=True)
class Cuts:
    """Where a series is cut; ``edges`` and ``intervals`` count its samples in order of position.

    ``prices`` are what the default rule chose for each channel, in the units of the series.
    """

    order: int
    edges: Indices
    intervals: Indices
    outliers: Mask
    exact: bool
    prices: Floats | None = None
    n_iter: int = 1


def find_cuts(model: ChangeModel, series: Series) -> Cuts:
    """Segment a series."""
    series = weigh_uneven_noise(series) if model.automatic else series
    spikes = np.zeros(series.values.shape, bool)
    if model.automatic or model.robust:
        noise = rough_noise(series)
    if model.robust:
        spikes, limits = find_spikes(series, noise)
    kept = series.without(spikes)
    if model.automatic:
        search = PriceSearch(model, kept, noise)
        chosen = search.choose()
        order, prices, solution = chosen.order, chosen.prices, chosen.solution
        shares: Floats = 1 / prices
        penalty, n_iter = 1.0, search.n_trials
    else:
        order, prices, n_iter = model.orders[0], None, 1
        shares, penalty = _literal_terms(model, series)
        solution = model.solve(model.problem(kept, shares, order), penalty)
    outliers = spikes
    if spikes.any():
        fits = kept.fit(kept.sample_edges(solution.edges), order)
        outliers = confirm_spikes(series, spikes, limits, fits)
    # Solve again if some spikes came back, or if the rule's quick trial left no proof.
    if (outliers != spikes).any() or (model.automatic and not solution.exact):
        kept, n_iter = series.without(outliers), n_iter + 1
        solution = model.solve(model.problem(kept, shares, order), penalty)
    return Cuts(
        order=order,
        edges=kept.sample_edges(solution.edges),
        intervals=_intervals(model, kept, order, solution.edges),
        outliers=outliers,
        exact=solution.exact,
        prices=prices,
        n_iter=n_iter,
    )


def find_outliers(series: Series, edges: Indices, order: int) -> Mask:
    """Return the outliers of a series whose cuts are given."""
    series = weigh_uneven_noise(series)
    spikes, limits = find_spikes(series, rough_noise(series))
    return confirm_spikes(series, spikes, limits, series.without(spikes).fit(edges, order))


def _literal_terms(model: ChangeModel, series: Series) -> tuple[Floats, float]:
    """Return the shares and the penalty that undo the scaling of the series."""
    largest = float(series.scales.max())
    penalty = (model.penalty or 0.0) / largest / series.weight_scale / largest
    return (series.scales / largest) ** 2, min(penalty, _HUGE)


def _intervals(model: ChangeModel, series: Series, order: int, edges: Indices) -> Indices:
    """Return the first and last sample that each knot may be."""
    if len(edges) == 2:
        return np.empty((0, 2), np.intp)
    fits = series.fit(series.sample_edges(edges), order)
    variances = series.variances(fits, order)
    if model.correlated:
        variances = variances * _spans(series, fits, order)
    problem = model.problem(series, 1 / np.maximum(variances, 1e-200), order)
    first, last = problem.intervals(edges).T
    # A change may lie anywhere in the gap before its first known sample.
    first = np.searchsorted(series.x, problem.x[first - 1], "right")
    return np.column_stack([first, series.first_samples(last)])


def _spans(series: Series, fits: PieceFits, order: int) -> Floats:
    """Return, for each channel, how many samples of its noise are worth one without memory."""
    head = np.s_[:, :_MEMORY_SAMPLES]
    residuals = series.values[head] - fits.values(_MEMORY_SAMPLES)
    n_parameters = order * int(np.searchsorted(fits.edges[:-1], _MEMORY_SAMPLES))
    pairs = zip(residuals, series.weights[head], strict=True)
    memory = np.array([lag_one(residual, weights, n_parameters) for residual, weights in pairs])
    # A residual that drifts has no long-run variance, and a change still has a place.
    most = max(len(series) / ((order + PLACE_COST) * log_size(len(series))), 1)
    return np.minimum((1 + memory) / (1 - memory), most)
