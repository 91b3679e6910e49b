"""Which features get the knots, and roughly where: add too many, and then take some away."""

import math

import numpy as np

from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.exhaustive import better_corners, is_small
from skdiffreg.regression._free_knots.fit import AdditiveFit, Fitter
from skdiffreg.regression._free_knots.lattice import Lattice, Proposer
from skdiffreg.regression._free_knots.polish import Polished, polish
from skdiffreg.regression._free_knots.problem import FreeKnotProblem

_ROUGH, _FINE = 1e-2, 1e-7  # The gains, as shares of the misfit, at which polishing stops.
_SLIGHT = 0.05
_TIE = 1e-6  # Gains closer than this share are equal, and the first feature wins.
_NO_GAIN = 1 - 1e-12  # A misfit that keeps this share has changed by rounding alone.


class AdditiveSearch:
    """The search for the knots of all features; ``n_iter`` counts its steps."""

    def __init__(self, problem: FreeKnotProblem, solver: str) -> None:
        self.problem, self.n_iter, self._fitter = problem, 0, Fitter(problem)
        self._lattices = [Lattice(feature, solver) for feature in problem.features]
        self._fits = {0: self._fitter.fit([np.zeros(0) for _ in problem.features])}

    def on_knots(self, knots: list[Floats]) -> AdditiveFit:
        """Return the best fit on given knots."""
        return self._fitter.fit(knots)

    def from_knots(self, knots: list[Floats]) -> Polished:
        """Move given knots to the nearest minimum."""
        return self._polished(self.on_knots(knots), _FINE)

    def with_count(self, n_knots: int) -> Polished:
        """Find ``n_knots`` knots, or fewer if more gain nothing."""
        return self.finish(self.rough(n_knots))

    def rough(self, n_knots: int) -> AdditiveFit:
        """Place ``n_knots`` knots roughly, from the nearest counts that were tried."""
        if not n_knots:
            return self._fits[0]
        if n_knots >= max(self._fits):
            self._grow_to(self._grow_to(self._at_most(n_knots), n_knots), n_knots + 2)
        fit = self._fits[min((k for k in self._fits if k > n_knots), default=max(self._fits))]
        while fit.n_knots > n_knots and (shrunk := self._shrink(fit, 1)):
            fit = shrunk
        return self._at_most(n_knots)

    def _at_most(self, n_knots: int) -> AdditiveFit:
        return self._fits[max(count for count in self._fits if count <= n_knots)]

    def _grow_to(self, fit: AdditiveFit, goal: int) -> AdditiveFit:
        while fit.n_knots < goal and (grown := self._grow(fit, 1 + fit.n_knots // 8, goal)):
            fit = grown
        return fit

    def _grow(self, fit: AdditiveFit, stride: int, limit: int) -> AdditiveFit | None:
        """Add ``stride`` knots, or twice as many; return None if that gains nothing."""
        if fit.misfit <= self.problem.exact:
            return None
        room = limit - fit.n_knots
        grown = self._change(fit, {min(stride, room), min(2 * stride, room)})
        return self._record(grown) if grown and grown.misfit < _NO_GAIN * fit.misfit else None

    def _shrink(self, fit: AdditiveFit, stride: int) -> AdditiveFit | None:
        shrunk = self._change(fit, {-stride})
        return shrunk and self._record(shrunk)

    def _change(self, fit: AdditiveFit, changes: set[int]) -> AdditiveFit | None:
        """Change the number of knots of the one feature where each of them does most good."""
        best, top = None, -math.inf
        for j, (lattice, knots) in enumerate(zip(self._lattices, fit.knots, strict=True)):
            counts = {max(min(len(knots) + change, lattice.capacity), 0) for change in changes}
            if not (counts := counts - {len(knots)}):
                continue
            proposer = self._proposer(fit, j)
            for count in sorted(counts):
                new, gain = proposer.resized(knots, count)
                added = (len(new) - len(knots)) * (1 if count > len(knots) else -1)
                wins = added > 0 and gain / added - _TIE * abs(gain) > top
                if wins and lattice.feature.admits(new):
                    best, top = fit.knots_with(j, new), gain / added
        if best is None:
            return None
        changed, self.n_iter = self._fitter.fit(best), self.n_iter + 1
        # Where noise dwarfs what a whole knot gains, its exact place can wait.
        is_slight = abs(changed.misfit - fit.misfit) < _SLIGHT * fit.misfit
        return changed if is_slight else self._polished(changed, _ROUGH).fit

    def _record(self, fit: AdditiveFit) -> AdditiveFit:
        if fit.n_knots not in self._fits or fit.misfit < self._fits[fit.n_knots].misfit:
            self._fits[fit.n_knots] = fit
        return fit

    def finish(self, fit: AdditiveFit) -> Polished:
        """Search each feature afresh, polish, and drop the knots that an exact fit can spare."""
        best = self._polished(fit, _FINE)
        for j, feature in enumerate(self.problem.features):
            if best.fit.misfit <= self.problem.exact or not len(fit.knots[j]):
                continue
            if (new := self._afresh(best.fit, j)) is not None and feature.admits(new):
                candidate = self._polished(self._fitter.fit(best.fit.knots_with(j, new)), _FINE)
                best = candidate if candidate.fit.misfit < (1 - _FINE) * best.fit.misfit else best
        while best.fit.misfit <= self.problem.exact and (fewer := self._shrink(best.fit, 1)):
            if (candidate := self._polished(fewer, _FINE)).fit.misfit > self.problem.exact:
                break
            best = candidate
        return best

    def _afresh(self, fit: AdditiveFit, j: int) -> Floats | None:
        """Return other knots for one feature, if they may be better."""
        feature, count, alone = self.problem.features[j], len(fit.knots[j]), len(fit.knots) == 1
        if alone and is_small(feature, count):
            errors = feature.total(self.problem.roots * fit.residual) / feature.weights
            means, misfit = fit.splines[j](feature.nodes) + errors, feature.weights @ errors**2
            return better_corners(feature, means, count, (1 - _FINE) * float(misfit))
        new, gain = self._proposer(fit, j).afresh(count)
        return new if alone or gain > fit.misfit / self.problem.n_samples else None

    def _proposer(self, fit: AdditiveFit, j: int) -> Proposer:
        return Proposer(self._lattices[j], fit.splines[j], self.problem.roots * fit.residual)

    def _polished(self, fit: AdditiveFit, stalled: float) -> Polished:
        polished = polish(self._fitter, fit, stalled)
        self.n_iter += polished.n_steps
        return polished
