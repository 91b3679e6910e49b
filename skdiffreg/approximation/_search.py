"""Which knots to try: Algorithm 4.1 and its refinements, for either solver's algebra."""

import numpy as np

from skdiffreg._jit import kernel
from skdiffreg._typing import Floats, Indices
from skdiffreg.approximation._chain import TIE
from skdiffreg.approximation._dense import DenseSpace
from skdiffreg.approximation._fast import FastSpace
from skdiffreg.approximation._problem import Problem

# Every loop of the exchange has a budget, so that its cost is linear in the length.
_SWEEPS = 3
_FINAL_SWEEPS = 40
_STARTS = 8
_STALLED = 1e-3  # A sweep that gains less than this share of the misfit is the last.
_BATCH = 16  # One knot in this many is added or removed at once.

_NO_KNOTS = np.zeros(0, np.intp)


class Search:
    """The search for the knots of one problem; ``n_iter`` counts its steps and sweeps."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n_iter = problem, 0
        model = problem.model
        dense = model.solver == "dense" or model.dictionary is not None
        make_space = DenseSpace if dense else FastSpace
        self._constrained = model.zero_sum and model.boundary != "free"
        self.space = make_space(problem, self._constrained)
        self._unconstrained = make_space(problem, False) if self._constrained else self.space
        self.capacity = len(problem.sites) - model.has_sum

    def run(self, n_knots: int) -> Indices:
        """Return the sites of at most ``n_knots`` knots; fewer only if they fit exactly."""
        refine = self.problem.model.refine
        if n_knots >= self.capacity:
            return self._trim(np.array(self.problem.sites[: self.capacity], np.intp))
        picks = self._pursue(n_knots if refine is None else 2 * n_knots)
        knots = self._grow(np.sort(picks[:n_knots]), n_knots)
        if refine is None or n_knots == 0:
            return knots
        knots = self._better(knots, self._prune(self._grow(np.sort(picks), n_knots), n_knots))
        return self._trim(self._exchange(knots) if refine == "exchange" else knots)

    def resize(self, knots: Indices, n_knots: int) -> Indices:
        """Return good knots of another number, from a short search that starts at ``knots``."""
        if n_knots > len(knots):
            knots = self._grow(knots if len(knots) else self._pursue(1), n_knots)
        return self._settle(self._prune(knots, n_knots))

    def is_exact(self, knots: Indices) -> bool:
        """Tell whether only rounding is left."""
        return self.space.misfit(knots) <= self.problem.exact

    def _pursue(self, n_steps: int) -> Indices:
        """Return the picks of Algorithm 3.1 in order. As in the paper, it ignores (4.19)."""
        space, sites, knots = self._unconstrained, self.problem.sites, _NO_KNOTS
        picks: list[int] = []
        while len(picks) < n_steps and space.misfit(knots) > self.problem.exact:
            scores = space.correlations(knots)
            best = _leaders(scores, TIE * scores.max(), 1, 0) + sites.start
            if len(best) == 0:
                break
            picks.append(best[0])
            knots = _merged(knots, best)
        self.n_iter += len(picks)
        return np.array(picks, np.intp)

    def _grow(self, knots: Indices, n_knots: int) -> Indices:
        """Add the knots that lower the misfit most."""
        while len(knots) < n_knots and not self.is_exact(knots):
            sites, gains = self.space.insertions(knots)
            count = min(n_knots - len(knots), 1 + len(knots) // _BATCH)
            best = _leaders(gains, TIE * self.space.misfit(knots), count, 0)
            if len(best) == 0:
                break
            knots = _merged(knots, sites[best])
            self.n_iter += 1
        return knots

    def _prune(self, knots: Indices, n_knots: int) -> Indices:
        """Remove the knots that raise the misfit least."""
        while len(knots) > n_knots:
            misfits = self.space.removals(knots)
            count = min(len(knots) - n_knots, 1 + len(knots) // _BATCH)
            tie = TIE * misfits.min() + self.problem.exact
            knots = _without(knots, _leaders(1 + tie + misfits.max() - misfits, tie, count, 2))
            self.n_iter += 1
        return knots

    def _trim(self, knots: Indices) -> Indices:
        """Remove the knots that an exact fit can do without."""
        count = len(knots)
        while count and len(knots) and self.is_exact(knots):
            spare = np.flatnonzero(self.space.removals(knots) <= self.problem.exact)[:count]
            if len(spare) == 0:
                break
            fewer = _without(knots, spare)
            knots, count = (fewer, count) if self.is_exact(fewer) else (knots, len(spare) // 2)
        return knots

    def _exchange(self, knots: Indices) -> Indices:
        """Move knots far, by adding some and removing others, and near, by sliding them."""
        n_knots, knots = len(knots), self._settle(knots)
        if self._constrained and n_knots == 2:
            # Two knots cannot slide together here, so one of them starts from several places.
            sites = self.problem.sites
            for start in sites[:: 1 + len(sites) // _STARTS]:
                knots = self._better(knots, self.resize(np.array([start], np.intp), 2))
        for change in (n_knots, 2, -2):
            if self.is_exact(knots):
                break
            detour = self.resize(knots, min(max(n_knots + change, 1), self.capacity))
            knots = self._better(knots, self.resize(detour, n_knots))
        return self._polish(knots)

    def _settle(self, knots: Indices) -> Indices:
        for _ in range(_SWEEPS):
            before = self.space.misfit(knots)
            knots = self._slide(knots, 1)
            if self.space.misfit(knots) >= (1 - _STALLED) * before:
                break
        return knots

    def _polish(self, knots: Indices) -> Indices:
        for _ in range(_FINAL_SWEEPS):
            moved = self._slide(self._slide(knots, 2), 1)
            if np.array_equal(moved, knots):
                break
            knots = moved
        return knots

    def _slide(self, knots: Indices, count: int) -> Indices:
        # Under sum(g) = 0, knots act only against one that stays.
        if len(knots) < count + self._constrained or self.is_exact(knots):
            return knots
        self.n_iter += 1
        return self.space.slide(knots, count)

    def _better(self, knots: Indices, rival: Indices) -> Indices:
        to_beat = (1 - TIE) * self.space.misfit(knots)
        return (
            rival if to_beat > self.problem.exact and self.space.misfit(rival) < to_beat else knots
        )


@kernel
def _leaders(scores: Floats, tie: float, count: int, reach: int) -> Indices:
    """Pick up to ``count`` of the highest positive scores, more than ``reach`` apart.

    Of scores within ``tie`` the first wins, so rounding decides nothing. ``scores`` is spoilt.
    """
    picks = np.zeros(count, np.intp)
    for found in range(count):
        top = 0.0
        for score in scores:
            top = max(top, score)
        if not top > 0:
            return picks[:found]
        while not (scores[picks[found]] > 0 and scores[picks[found]] >= top - tie):
            picks[found] += 1
        for i in range(max(picks[found] - reach, 0), min(picks[found] + reach + 1, len(scores))):
            scores[i] = 0.0
    return picks


def _merged(knots: Indices, more: Indices) -> Indices:
    knots = np.concatenate((knots, more))
    knots.sort()
    return knots


def _without(knots: Indices, which: Indices) -> Indices:
    keep = np.ones(len(knots), bool)
    keep[which] = False
    return knots[keep]
