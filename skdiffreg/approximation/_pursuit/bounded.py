"""Fits that keep a bound on the error.

Searches propose drafts. A draft becomes a result only by way of its code, and the bound is checked
on that result. So what the caller gets, and what its code gives back later, is what was checked.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.approximation._pursuit.bound import BoundedSignal
from skdiffreg.approximation._pursuit.codes import anchors, interpolate
from skdiffreg.approximation._pursuit.fewest import (
    KnotFit,
    fewest_knots,
    fit_into_tube,
    split_pieces,
)
from skdiffreg.approximation._pursuit.problem import KnotModel
from skdiffreg.approximation._pursuit.rules import RESOLVED
from skdiffreg.approximation._pursuit.search import KnotSearch
from skdiffreg.approximation._pursuit.solve import make_result, project, shared_problem
from skdiffreg.approximation._pursuit.tube import Draft, fewest_steps, shortest_line
from skdiffreg.approximation._results import GreenOMPResult

_REPAIRS = 32  # How often pieces are split where rounding breaks the bound.
_NARROWINGS = 6  # How many tubes are tried for one whose fit keeps the mean square too.
_SLACK = 1e-11  # A strain ignores errors of this share of the values, which a repair removes.


def approximate_within(signal: BoundedSignal) -> GreenOMPResult:
    """Fit a signal on few knots of its own, within its bound."""
    search = KnotSearch(signal.with_values(signal.target).problem(signal.model))
    drafts = sorted(_drafts(signal, search), key=lambda draft: len(draft.sites))
    for draft in [*drafts, Draft(search.all_sites(), signal.closest)]:
        if (result := _repaired(signal, search, draft)) is not None:
            return replace(result, n_iter=search.space.n_iter)
    raise _below_rounding(signal)


def project_within(signal: BoundedSignal, nodes: Indices) -> tuple[GreenOMPResult, bool]:
    """Fit a signal on given knots, and tell whether that keeps its bound."""
    result = _projected(signal, nodes)
    return result, signal.is_kept_by(_at_sites(signal, result))


def shared_knots_within(signals: Sequence[BoundedSignal]) -> Indices:
    """Return few samples, as knots on which `project_within` keeps the bound of every signal."""
    model, bound = signals[0].model, signals[0].bound
    problem = shared_problem(model, [each.with_values(each.target) for each in signals])
    search = KnotSearch(problem)

    def fits(knots: Indices) -> Iterator[tuple[BoundedSignal, Floats]]:
        return ((each, _at_sites(each, _projected(each, problem.known[knots]))) for each in signals)

    def keeps_bound(knots: Indices) -> bool:
        return all(signal.is_kept_by(values) for signal, values in fits(knots))

    @lru_cache(1)  # Weights only steer the knots here: a row is projected without them.
    def strains_on(knots: tuple[int, ...]) -> Floats:
        strains = np.zeros(model.n_nodes)
        for signal, values in fits(np.array(knots, np.intp)):
            own = _strains(values, signal.low, signal.high, signal.is_outside(values))
            strains[signal.known] = np.maximum(strains[signal.known], own)
        return strains[problem.known]

    knots = fewest_knots(search, keeps_bound)
    if not keeps_bound(knots):
        raise _below_rounding(signals[0])
    if bound.max_error < math.inf:  # Least squares may neglect the places that break this bound.
        steered = fit_into_tube(problem, knots[:0], lambda fit: strains_on(tuple(fit.knots))).knots
        if len(steered) < len(knots) and keeps_bound(steered):
            knots = steered
    return model.to_samples(problem.known[knots])


def _drafts(signal: BoundedSignal, search: KnotSearch) -> Iterator[Draft]:
    """Yield fits that should keep the bound. Among those with equally few knots, the best first."""
    model, bound = signal.model, signal.bound
    knots: Indices = np.zeros(0, np.intp)
    if bound.rms_error < math.inf:
        knots = fewest_knots(search, partial(_keeps_rms, signal, search))
    draft = _least_squares(signal, KnotFit(search, knots))
    if not signal.is_outside(draft.values).any():
        yield draft
        return

    has_straight_pieces = model.order <= 2 and model.dictionary is None and not model.has_sum
    if has_straight_pieces and (straight := _through_tube(signal)) is not None:
        # On as many knots, least squares may keep the bound too, and then finds the true corners.
        settled = search.resize(straight.sites, len(straight.sites)).knots
        polished = _least_squares(signal, KnotFit(search, settled))
        if signal.is_kept_by(polished.values):
            yield polished
        yield straight
    if not has_straight_pieces or bound.rms_error < math.inf:
        yield _reweighted_into_tube(signal, search, knots)


def _least_squares(signal: BoundedSignal, fit: KnotFit) -> Draft:
    values = fit.search.problem.restore(fit.search.solution(fit.knots).values)[signal.known]
    # The rounding of a huge value may be more than the whole bound.
    is_exact = np.abs(values - signal.target) <= RESOLVED * np.abs(signal.target)
    return Draft(fit.knots, np.where(is_exact, signal.target, values))


def _keeps_rms(signal: BoundedSignal, search: KnotSearch, knots: Indices) -> bool:
    return signal.keeps_rms(_least_squares(signal, KnotFit(search, knots)).values)


def _through_tube(signal: BoundedSignal) -> Draft | None:
    """Return few steps or lines inside the tube, narrowed until they keep the mean square too."""
    model, share = signal.model, 1.0
    for _ in range(_NARROWINGS):
        # A level is stored as it is, so steps need no margin for rounding.
        low, high = (signal.low, signal.high) if share == 1 else signal.inner_tube(share)
        draft = fewest_steps(signal.target, signal.weights, low, high)
        if model.order == 2 and len(draft.sites):
            x = model.nodes()[signal.known]
            draft = shortest_line(x, signal.target, *signal.inner_tube(share), model.boundary)
        if signal.keeps_rms(draft.values):
            return draft
        share *= 0.98 * signal.bound.rms_error / signal.rms_error(signal.rounded(draft.values))
    return None


def _reweighted_into_tube(signal: BoundedSignal, search: KnotSearch, knots: Indices) -> Draft:
    """Return a spline of any order inside the tube, with at least as many knots as ``knots``."""
    low, high = signal.inner_tube()
    sizes = np.abs(signal.target)
    slack = _SLACK * (sizes + np.median(sizes))
    low, high = np.minimum(low, signal.target - slack), np.maximum(high, signal.target + slack)

    def strain(fit: KnotFit) -> Floats:
        values = _least_squares(signal, fit).values
        return _strains(values, low, high, (values < low) | (values > high))

    fit = fit_into_tube(search.problem, knots, strain)
    draft = _least_squares(signal, fit)
    while not signal.keeps_rms(draft.values) and len(fit.knots) < search.capacity:
        # The weights that drew the fit into the tube have raised its mean square.
        count = min(len(fit.knots) + 1 + len(fit.knots) // 16, search.capacity)
        knots = search.resize(fit.knots, count).knots
        if len(knots) == len(fit.knots):
            break
        fit = fit_into_tube(search.problem, knots, strain)
        draft = _least_squares(signal, fit)
    return draft


def _strains(values: Floats, low: Floats, high: Floats, is_outside: Mask) -> Floats:
    """Return the distance from a tube's middle, as a share of its radius."""
    radius = np.maximum(high / 2 - low / 2, np.finfo(np.float64).tiny)
    strains = np.minimum(np.abs(values - (low / 2 + high / 2)), 2 * radius) / radius
    return np.where(is_outside, np.maximum(strains, 1 + _SLACK), np.minimum(strains, 1))


def _repaired(signal: BoundedSignal, search: KnotSearch, draft: Draft) -> GreenOMPResult | None:
    """Return a draft's result, if it can keep the bound.

    A code rounds the draft's values, and a long piece beside short ones magnifies that. Where this
    breaks the bound, a further knot pins the result to the draft.
    """
    draft = draft._replace(values=signal.rounded(np.clip(draft.values, signal.low, signal.high)))
    spare_rms = signal.bound.rms_error - signal.rms_error(draft.values)
    if not spare_rms >= 0:
        return None
    for _ in range(_REPAIRS):
        result = _finished(signal, draft)
        values = _at_sites(signal, result)
        if signal.is_kept_by(values):
            # The pieces and the objective must describe these values, not the draft's.
            described = _result_of(signal, Draft(draft.sites, values))
            return replace(described, values=result.values, _coef_sum=result._coef_sum)
        is_broken = signal.is_outside(values) | (np.abs(values - draft.values) > spare_rms)
        sites = split_pieces(search, draft.sites, is_broken)
        if len(sites) == len(draft.sites):
            break
        draft = draft._replace(sites=sites)
    return None


def _result_of(signal: BoundedSignal, draft: Draft) -> GreenOMPResult:
    """Fit a spline on the draft's knots to the draft itself, for its pieces and its gaps."""
    search = KnotSearch(signal.with_values(draft.values).problem(signal.model))
    return make_result(search, signal.signal, draft.sites, len(draft.sites))


def _finished(signal: BoundedSignal, draft: Draft) -> GreenOMPResult:
    """Return the result whose code holds the draft's values."""
    model = signal.model
    result = _result_of(signal, draft)
    at_nodes = result.values[model.to_samples(np.arange(model.n_nodes))]
    at_nodes[signal.known] = draft.values
    return _as_decoded(model, result, at_nodes)


def _projected(signal: BoundedSignal, nodes: Indices) -> GreenOMPResult:
    model = signal.model
    result = project(model, signal.signal, nodes, signal.with_values(signal.target))
    return _as_decoded(model, result, result.values[model.to_samples(np.arange(model.n_nodes))])


def _as_decoded(model: KnotModel, result: GreenOMPResult, at_nodes: Floats) -> GreenOMPResult:
    """Give a result the very values that `decode` makes of the anchors among ``at_nodes``."""
    nodes = anchors(model, model.to_nodes(result.knots))
    coef_sum = float(at_nodes.dtype.type(result._coef_sum))
    rebuilt = interpolate(model, nodes, at_nodes[nodes], coef_sum)
    return replace(result, values=model.spread(rebuilt.values).astype(at_nodes.dtype))


def _at_sites(signal: BoundedSignal, result: GreenOMPResult) -> Floats:
    return result.values[signal.model.to_samples(signal.known)].astype(np.float64)


def _below_rounding(signal: BoundedSignal) -> ValueError:
    given = (f"{name}={each:g}" for name, each in signal.bound._asdict().items() if each < math.inf)
    return ValueError(
        f"{' with '.join(given)} cannot be kept: rounding in {signal.dtype} leaves more, even with "
        "a knot at every sample. Raise the bound, or set values that dwarf the others to NaN."
    )
