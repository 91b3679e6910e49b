"""From a series to its cuts: set spikes aside, settle the penalty, solve, and give intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdiffreg._auto.noise.autoregression import lag_one
from skdiffreg._auto.risk import PLACE_COST, schwarz_penalty
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.segmentation._partition.kernels.costs import (
    LINES,
    LogisticCost,
    PoissonCost,
    SegmentCost,
)
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.series import PieceFits, Series
from skdiffreg.segmentation._tuning.noise import (
    ChannelNoise,
    settle_channel_noise,
    stored_count_weights,
)
from skdiffreg.segmentation._tuning.penalty import PenaltySearch
from skdiffreg.segmentation._tuning.spikes import confirm_spikes, find_spikes

_HUGE = 1e250  # A penalty that no change can earn, and whose sums stay finite.
_CORRELATION_SAMPLES = 2**13  # Enough to know the correlation of the noise to about 1%.
_LEAST_VARIANCE = 1e-12  # Of a piece, over that of the series.
_LIKELIHOODS = {"poisson": PoissonCost(), "binary": LogisticCost()}  # By the noise's family.


@dataclass(frozen=True, eq=False, kw_only=True)
class Cuts:
    """Where a series is cut; ``edges`` and ``intervals`` count its samples in order of position.

    ``penalties`` are what the default rule chose for each channel, in the units of ``series``.
    ``noise`` is what it saw before cutting, and ``correlations`` are those of the residuals.
    """

    series: Series
    cost: SegmentCost
    edges: Indices
    intervals: Indices
    outliers: Mask
    exact: bool
    penalties: Floats | None = None
    noise: list[NoiseModel] | None = None
    correlations: Floats | None = None
    season: tuple[Any, ...] = ()  # As a result keeps it; ``series`` is then without it.
    advice: str | None = None  # A warning for the caller's thread to give.
    n_iter: int = 1


def find_cuts(model: ChangeModel, series: Series) -> Cuts:
    """Segment a series."""
    cost = model.costs[0]
    if cost.loss.has_link:
        series = series.in_units(np.ones(len(series.values)))
    if not (model.automatic or model.robust or cost.fits_spread):
        return _cut(model, series, series, None)
    weighted, noise = settle_channel_noise(series, model.noise)
    if model.weighs_as_stored and (stored := stored_count_weights(series)):
        weighted, noise = settle_channel_noise(stored, model.noise)
    if cost.fits_spread:  # Equal readings would have a variance of 0, and any gain.
        spreads = series.variances(series.fit(np.array([0, len(series)]), 1), 1)
        floors = np.maximum([each.step**2 / 12 for each in noise.models], _LEAST_VARIANCE * spreads)
        model = replace(model, costs=(cost._replace(floor=float(floors.min()) or 1.0),))
    families = {each.family for each in noise.models}
    if not (model.finds_counts and len(families) == 1 and families <= _LIKELIHOODS.keys()):
        return _cut(
            model, series, weighted if model.automatic and cost.is_squared else series, noise
        )

    counts = series.in_units(series.scales * [each.step for each in noise.models])
    counts = replace(counts, values=counts.values.round())
    in_counts = settle_channel_noise(counts, model.noise)[1]
    found = _cut(replace(model, costs=(_LIKELIHOODS[families.pop()],)), counts, counts, in_counts)
    if len(found.edges) == 2 or LINES not in model.costs:
        return found
    sloping = _cut(replace(model, costs=(LINES,)), series, weighted, noise)
    return min(found, sloping, key=lambda cuts: _deviance_criterion(found, cuts))


def _deviance_criterion(likelihood: Cuts, cuts: Cuts) -> float:
    """Rate any cuts of counts by Schwarz's criterion, with the deviance of a likelihood's."""
    counts, cost = likelihood.series.without(likelihood.outliers), likelihood.cost
    low, high = cost.loss.support
    means = counts.fit(cuts.edges, cuts.cost.order).values()
    if cuts.cost.order > 1:  # A line may leave the support.
        means = means.clip(low + 1 / len(counts), high - 1 / len(counts))
    n_parameters = (cuts.cost.order * len(means) + 1) * (len(cuts.edges) - 1)
    deviance = cost.total(counts.values, counts.weights, means, means).sum()
    return float(deviance + n_parameters * schwarz_penalty(len(counts)))


def _cut(model: ChangeModel, series: Series, weighted: Series, noise: ChannelNoise | None) -> Cuts:
    """Segment ``weighted``, which is the ``series`` with the weights that suit its noise."""
    spikes = np.zeros(series.values.shape, bool)
    if model.robust and noise:
        spikes, limits = find_spikes(series, noise)
    kept = weighted.without(spikes)
    if model.automatic and noise:
        search = PenaltySearch(model, kept, noise)
        chosen = search.choose(model.costs)
        cost, penalties, solution = chosen.cost, chosen.penalties, chosen.solution
        shares: Floats = 1 / penalties
        penalty, n_iter = 1.0, search.n_trials
    else:
        cost, penalties, n_iter = model.costs[0], None, 1
        shares, penalty = _literal_terms(model, series)
        solution = model.solve(model.problem(kept, shares, cost), penalty)
    outliers = spikes
    if spikes.any():
        fits = kept.fit(kept.sample_edges(solution.edges), cost.order)
        outliers = confirm_spikes(kept, series.values, spikes, limits, fits)
    # Solve again if some spikes came back, or if the rule's quick trial left no proof.
    if (outliers != spikes).any() or (model.automatic and not solution.exact):
        kept, n_iter = weighted.without(outliers), n_iter + 1
        solution = model.solve(model.problem(kept, shares, cost), penalty)
    edges = kept.sample_edges(solution.edges)
    fits = kept.fit(edges, cost.order)
    correlations = _correlations(kept, fits, cost) if model.correlated else np.zeros(len(shares))
    return Cuts(
        series=series,
        cost=cost,
        edges=edges,
        intervals=_intervals(
            model, kept, cost, solution.edges, _dispersions(kept, fits, cost, correlations)
        ),
        outliers=outliers,
        exact=solution.exact,
        penalties=penalties,
        noise=noise.models if noise else None,
        correlations=correlations,
        n_iter=n_iter,
    )


def outliers_beside(model: ChangeModel, series: Series, edges: Indices, order: int) -> Mask:
    """Return the outliers of a series whose cuts are given."""
    spikes, limits = find_spikes(series, settle_channel_noise(series, model.noise)[1])
    kept = series.without(spikes)
    return confirm_spikes(kept, series.values, spikes, limits, kept.fit(edges, order))


def _literal_terms(model: ChangeModel, series: Series) -> tuple[Floats, float]:
    """Return the shares and the penalty that undo the scaling of the series."""
    scales = series.scales if model.costs[0].is_squared else np.ones(len(series.scales))
    largest = float(scales.max())
    penalty = (model.penalty or 0.0) / largest / series.weight_scale / largest
    return (scales / largest) ** 2, min(penalty, _HUGE)


def _intervals(
    model: ChangeModel, series: Series, cost: SegmentCost, edges: Indices, dispersions: Floats
) -> Indices:
    """Return the first and last sample that each knot may be."""
    if len(edges) == 2:
        return np.empty((0, 2), np.intp)
    problem = model.problem(series, 1 / np.maximum(dispersions, 1e-200), cost)
    first, last = problem.intervals(edges).T
    # A change may lie anywhere in the gap before its first known sample.
    first = np.searchsorted(series.x, problem.nodes.x[first - 1], "right")
    return np.column_stack([first, series.first_samples(last)])


def _dispersions(
    series: Series, fits: PieceFits, cost: SegmentCost, correlations: Floats
) -> Floats:
    """Return each channel's long-run variance, by which its cost is a likelihood."""
    variances = series.variances(fits, cost.order)
    if not cost.is_squared:
        score = cost.scores(series.values, fits.values(), fits.variances())[-1]
        variances = np.sum(series.weights * score**2, axis=1) / np.sum(series.weights > 0, axis=1)
    # A residual that drifts has no long-run variance, and a change still has a place.
    most = max(len(series) / ((cost.order + PLACE_COST) * schwarz_penalty(len(series))), 1)
    return variances * np.minimum((1 + correlations) / (1 - correlations), most)


def _correlations(series: Series, fits: PieceFits, cost: SegmentCost) -> Floats:
    """Return the correlation of neighbours in each channel's residual."""
    head = np.s_[:, :_CORRELATION_SAMPLES]
    residuals = series.values[head] - fits.values(_CORRELATION_SAMPLES)
    n_parameters = cost.order * int(np.searchsorted(fits.edges[:-1], _CORRELATION_SAMPLES))
    pairs = zip(residuals, series.weights[head], strict=True)
    return np.array([lag_one(residual, weights, n_parameters) for residual, weights in pairs])
