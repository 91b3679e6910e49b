"""Algorithm 4.1 and its refinements, as sequences of the moves that both solvers offer."""

import numpy as np

from skdiffreg._core.typing import Indices
from skdiffreg.approximation._pursuit.dense import DenseSpace
from skdiffreg.approximation._pursuit.fast import FastSpace
from skdiffreg.approximation._pursuit.problem import KnotProblem, KnotSolution
from skdiffreg.approximation._pursuit.rules import POLISH, SETTLE, TIE, Fit, Sliding
from skdiffreg.approximation._pursuit.scaling import tempered

_STARTS = 8
# The pursuit visits every sample for each knot. Beyond so many, the exchange starts from an even
# spread, from which it ends as well.
_MAX_PURSUED = 256


def make_space(problem: KnotProblem) -> DenseSpace | FastSpace:
    """Return the solver that the model asks for."""
    stored = problem.model.solver == "dense" or problem.model.dictionary is not None
    return DenseSpace(problem) if stored else FastSpace(problem)


class KnotSearch:
    """The search for the knots of one problem."""

    def __init__(self, problem: KnotProblem) -> None:
        self.problem, model = problem, problem.model
        self.space = make_space(tempered(problem))
        self.capacity = len(problem.sites) - model.has_sum
        # Under sum(g) = 0, knots act only against one that stays where it is.
        self._n_staying = int(model.has_zero_sum)

    def run(self, n_knots: int) -> Fit:
        """Find ``n_knots`` knots, or fewer if they fit exactly."""
        space, refine = self.space, self.problem.model.refine
        if n_knots >= self.capacity:
            return self._trim(space.fit(self.all_sites()))
        if refine == "exchange" and n_knots > _MAX_PURSUED:
            return self._trim(self._exchange(self.spread(n_knots)))
        picks = space.pursue(n_knots if refine is None else min(2 * n_knots, self.capacity))
        # If the pursuit runs out of residual, sum(g) = 0 may bring some back for more knots.
        fit = space.resize(np.sort(picks[:n_knots]), n_knots)
        if refine is None or n_knots == 0:
            return fit
        fit = self._better(fit, space.resize(np.sort(picks), n_knots))
        return self._trim(self._exchange(fit) if refine == "exchange" else fit)

    def resize(self, knots: Indices, n_knots: int) -> Fit:
        """Find good knots of another number, by a short search that starts at ``knots``."""
        if n_knots and not len(knots):
            knots = self.space.pursue(1)
        return self._slide(self.space.resize(knots, n_knots), SETTLE)

    def spread(self, n_knots: int) -> Fit:
        """Find good knots by pruning an even spread. That finds those which pay only together."""
        sites = self.all_sites()
        count = min(3 * n_knots, len(sites))
        return self.resize(sites[np.arange(count) * len(sites) // max(count, 1)], n_knots)

    def solution(self, knots: Indices) -> KnotSolution:
        """Return the best fit on ``knots``, at the problem's own weights."""
        is_own = self.space.problem is self.problem
        return (self.space if is_own else make_space(self.problem)).solution(knots)

    def all_sites(self) -> Indices:
        """Return the knots on which every signal is fitted exactly."""
        return self.problem.sites.start + np.arange(self.capacity, dtype=np.intp)

    def _exchange(self, fit: Fit) -> Fit:
        """Move knots far, by adding some and removing others, and near, by sliding them."""
        n_knots, sites, fit = len(fit.knots), self.problem.sites, self._slide(fit, SETTLE)
        if self._n_staying and n_knots == 2:  # They cannot slide together, so try several starts.
            for start in sites[:: 1 + len(sites) // _STARTS]:
                fit = self._better(fit, self.resize(np.array([start], np.intp), 2))
        for count in (2 * n_knots, n_knots + 2, n_knots - 2):
            if fit.misfit > self.problem.exact:
                detour = self.resize(fit.knots, min(max(count, 1), self.capacity))
                fit = self._better(fit, self.resize(detour.knots, n_knots))
        return self._slide(fit, POLISH)

    def _slide(self, fit: Fit, how: Sliding) -> Fit:
        movable = len(fit.knots) - self._n_staying
        if movable < how.width:
            how = how._replace(width=movable)
        return self.space.slide(fit.knots, how) if movable > 0 else fit

    def _trim(self, fit: Fit) -> Fit:
        """Remove the knots that an exact fit can do without."""
        count, exact = len(fit.knots), self.problem.exact
        while count and fit.misfit <= exact:
            spare = np.flatnonzero(self.space.removals(fit.knots) <= exact)[:count]
            if len(spare) == 0:
                break
            fewer = self.space.fit(np.delete(fit.knots, spare))
            fit, count = (fewer, count) if fewer.misfit <= exact else (fit, len(spare) // 2)
        return fit

    def _better(self, fit: Fit, candidate: Fit) -> Fit:
        beaten = fit.misfit > self.problem.exact and candidate.misfit < (1 - TIE) * fit.misfit
        return candidate if beaten else fit
