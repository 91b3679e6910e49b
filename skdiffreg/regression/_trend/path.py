"""Rough fits at one beta after another, each started from the nearest before it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._trend.problem import TrendProblem
from skdiffreg.regression._trend.working_set import Pass, WorkingSet

_ROUGH_TOL, _ROUGH_PASSES = 1e-2, 4  # The fits only have to be ranked.


class Visit(NamedTuple):
    """A rough fit: what starts later ones, and how it was rated."""

    sites: list[Indices]
    fit: Floats
    dof: float
    rating: tuple[float, ...]


class BetaPath:
    """Rough fits of some problems at the caller's betas. From ``top`` on, they have no knots.

    ``rate`` sees each fit once, so that its large matrices need not be kept.
    """

    def __init__(
        self, problems: Sequence[TrendProblem], rate: Callable[[Pass], tuple[float, ...]]
    ) -> None:
        self.problems = problems
        self.solvers = [WorkingSet(problem) for problem in problems]
        self._rate = rate
        self._last = [solver.polynomials() for solver in self.solvers]
        largest = [max(dual.max(initial=1e-12) for dual in each.duals) for each in self._last]
        self.top = 1.001 * max(d * p.beta_unit for d, p in zip(largest, problems, strict=True))
        self._visits = {self.top: [*map(self._visit, self._last)]}
        self._last_beta = self.top

    def solve(self, beta: float, start: list[Visit] | None = None) -> list[Visit]:
        """Return each problem's fit, from a ``start`` on another path or else the nearest here."""
        beta = min(beta, self.top)
        if beta in self._visits:
            return self._visits[beta]
        continues = self.start_near(beta) == self._last_beta and start is None
        if start is not None:
            self._start_from(start)
        for k, solver in enumerate(self.solvers):
            own = beta / solver.problem.beta_unit
            if continues:  # The last duals show which knots come next.
                solver.exchange(self._last[k], own, drop=True)
            self._last[k] = solver.solve(own, _ROUGH_TOL, _ROUGH_PASSES - continues)
        self._visits[beta] = [*map(self._visit, self._last)]
        self._last_beta = beta
        return self._visits[beta]

    def start_near(self, beta: float) -> float:
        """Set the solvers to the nearest beta that was tried, and return that."""
        nearest = min(
            self._visits, key=lambda tried: abs(math.log(tried / beta)) - 0.01 * (tried < beta)
        )
        self._start_from(self._visits[nearest])
        return nearest

    def _start_from(self, visits: list[Visit]) -> None:
        for solver, visit in zip(self.solvers, visits, strict=True):
            solver.sites = visit.sites
            solver.fit = visit.fit

    def _visit(self, found: Pass) -> Visit:
        sites = [curve.sites for curve in found.space.curves]
        return Visit(sites, found.optimum.fit, found.optimum.dof, self._rate(found))
