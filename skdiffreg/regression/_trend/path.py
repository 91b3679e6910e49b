"""Rough fits at one beta after another, each started from the nearest before it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._trend.problem import TrendProblem
from skdiffreg.regression._trend.working_set import Pass, WorkingSet

_ROUGH_TOL, _ROUGH_PASSES = 1e-2, 4  # The fits only have to be ranked.


class Visit(NamedTuple):
    """What a rough fit leaves for later ones."""

    sites: list[Indices]
    fit: Floats
    dof: float


class BetaPath:
    """Rough fits of some problems at the caller's betas, each from the nearest one before."""

    def __init__(self, problems: Sequence[TrendProblem]) -> None:
        self.solvers = [WorkingSet(problem) for problem in problems]
        self._last = [solver.polynomials() for solver in self.solvers]
        largest = [max(dual.max(initial=1e-12) for dual in each.duals) for each in self._last]
        self.top = 1.001 * max(d * p.beta_unit for d, p in zip(largest, problems, strict=True))
        self.visits = {self.top: [self._visit(each) for each in self._last]}
        self._last_beta = self.top

    def solve(self, beta: float) -> list[Visit]:
        """Return each problem's fit."""
        if beta not in self.visits:
            continues = self.start_near(beta) == self._last_beta
            for k, solver in enumerate(self.solvers):
                own = beta / solver.problem.beta_unit
                if continues:  # The last duals show which knots come next.
                    solver.exchange(self._last[k], own, drop=True)
                self._last[k] = solver.solve(own, _ROUGH_TOL, _ROUGH_PASSES - continues)
            self.visits[beta], self._last_beta = [self._visit(each) for each in self._last], beta
        return self.visits[beta]

    def start_near(self, beta: float) -> float:
        """Set the solvers to the nearest beta that was tried, and return that."""
        nearest = min(
            self.visits, key=lambda tried: abs(math.log(tried / beta)) - 0.01 * (tried < beta)
        )
        for solver, visit in zip(self.solvers, self.visits[nearest], strict=True):
            solver.sites, solver.fit = visit.sites, visit.fit
        return nearest

    @staticmethod
    def _visit(found: Pass) -> Visit:
        return Visit([c.sites for c in found.space.curves], found.optimum.fit, found.optimum.dof)
