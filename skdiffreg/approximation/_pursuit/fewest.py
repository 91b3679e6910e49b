"""Few knots on which a least-squares fit keeps a bound. Neither search proves them the fewest."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.approximation._pursuit.problem import KnotProblem
from skdiffreg.approximation._pursuit.search import KnotSearch

_GROWTH = 3  # The factor between the numbers of knots that are tried, until one is enough.
_PRECISION = 1 / 256  # No search goes on to save a smaller share of the knots.

_REWEIGHTINGS = 4  # The fits between two changes of the number of knots.
_AIM = 0.9  # A weight grows while its error is above this share of what is allowed.
_MAX_WEIGHT = 1e6  # Against the sample's own weight.
_SLIDING_ROUNDS = 24  # After so many, knots stay where they are put, so that each halves a piece.
_THINNINGS = (1 / 3, 1 / 4, 1 / 6, 1 / 8)  # The shares of knots to try to remove.


def fewest_knots(search: KnotSearch, is_enough: Callable[[Indices], bool]) -> Indices:
    """Return few knots that are enough, where a smaller misfit tends to be; or else all sites."""
    knots: Indices = np.zeros(0, np.intp)
    count = 0
    while not is_enough(knots):
        if count == search.capacity:
            return search.all_sites()
        count = min(max(_GROWTH * count, 1), search.capacity)
        knots = search.resize(_finer(search, knots, count), count).knots

    # Pruning is quick. The full search places knots better, and then pruning may go on.
    while len(knots := _prune(search, knots, is_enough)):
        fewer = search.run(len(knots) - 1 - int(_PRECISION * len(knots))).knots
        if not is_enough(fewer):
            break
        knots = fewer
    return knots


def _finer(search: KnotSearch, knots: Indices, count: int) -> Indices:
    """Return ``count`` evenly spread sites, and as many again that crowd where ``knots`` do.

    The first find knots that pay only together, and the others a burst in a long, quiet signal.
    """
    sites = search.all_sites()
    edges = np.concatenate([sites[:1], knots, sites[-1:]])
    even = np.linspace(sites[0], sites[-1], count)
    crowded = np.interp(np.linspace(0, len(edges) - 1, count), np.arange(len(edges)), edges)
    finer = np.union1d(knots, np.concatenate([even, crowded]).round().astype(np.intp))
    return finer if len(finer) < search.capacity else sites


def _prune(search: KnotSearch, knots: Indices, is_enough: Callable[[Indices], bool]) -> Indices:
    """Remove the cheapest knots in batches, which halve whenever one is too large."""
    batch = 1 + len(knots) // 4
    while batch > _PRECISION * len(knots) > 0:
        fewer = search.resize(knots, max(len(knots) - batch, 0)).knots
        if len(fewer) < len(knots) and is_enough(fewer):
            knots = fewer
        else:
            batch //= 2
    return knots


class KnotFit(NamedTuple):
    """Knots, and the search whose weights keep the fit on them inside a tube."""

    search: KnotSearch
    knots: Indices


# For a fit, the error at each site as a share of what the tube allows there.
Strain = Callable[[KnotFit], Floats]


def fit_into_tube(problem: KnotProblem, knots: Indices, strain: Strain) -> KnotFit:
    """Add to ``knots`` until no strain is above 1, and then try to do with fewer.

    As in Lawson's algorithm for minimax fits, a sample's weight is multiplied by its strain again
    and again. That draws the fit into the tube, and the knots to where they are needed.
    """
    best = _grow(problem, KnotFit(KnotSearch(problem), knots), strain)
    for share in _THINNINGS:
        count = int((1 - share) * len(best.knots))
        if count < len(knots) or len(best.knots) == 0:
            continue
        thinned = best._replace(knots=best.search.resize(best.knots, count).knots)
        regrown = _grow(problem, thinned, strain)
        if len(regrown.knots) < len(best.knots):
            best = regrown
    return best


def _grow(problem: KnotProblem, fit: KnotFit, strain: Strain) -> KnotFit:
    """Reweight, slide and add knots, until the fit is inside the tube or can gain no more."""
    n_rounds = 0
    while True:
        for step in range(_REWEIGHTINGS):
            strains = strain(fit)
            if strains.max() <= 1:
                return fit
            fit = fit._replace(search=_reweighted(problem, fit.search.problem.weights, strains))
            if step == 0 and n_rounds < _SLIDING_ROUNDS:
                fit = fit._replace(knots=fit.search.resize(fit.knots, len(fit.knots)).knots)
        is_full = len(fit.knots) >= fit.search.capacity
        if is_full or fit.search.space.fit(fit.knots).misfit <= problem.exact:
            return fit
        fit = fit._replace(knots=split_pieces(fit.search, fit.knots, strains > 1))
        n_rounds += 1


def _reweighted(problem: KnotProblem, weights: Floats, strains: Floats) -> KnotSearch:
    factors = weights / problem.weights * np.minimum(strains / _AIM, 2) ** 2
    return KnotSearch(replace(problem, weights=problem.weights * np.clip(factors, 1, _MAX_WEIGHT)))


def split_pieces(search: KnotSearch, knots: Indices, is_broken: Mask) -> Indices:
    """Give each piece a knot at the middle one of its broken sites, or at the nearest free site."""
    free = np.setdiff1d(search.all_sites(), knots, assume_unique=True)
    if len(free) == 0:
        return knots
    broken = np.flatnonzero(is_broken)
    pieces = np.searchsorted(knots, broken, "right")
    _, firsts, counts = np.unique(pieces, return_index=True, return_counts=True)
    nearest = np.searchsorted((free[:-1] + free[1:]) / 2, broken[firsts + counts // 2])
    knots = np.union1d(knots, free[nearest])
    return knots if len(knots) < search.capacity else search.all_sites()
