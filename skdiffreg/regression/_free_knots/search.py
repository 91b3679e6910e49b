"""How many knots each feature gets, and roughly where: add too many, and then take some away."""

import math

import numpy as np

from skdiffreg._auto.risk import schwarz_penalty
from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.exhaustive import better_corners, is_small
from skdiffreg.regression._free_knots.fit import AdditiveFit, Fitter
from skdiffreg.regression._free_knots.lattice import Lattice, Proposer
from skdiffreg.regression._free_knots.polish import Polished, polish
from skdiffreg.regression._free_knots.problem import FreeKnotProblem

MAX_AUTO_KNOTS = 256
_ROUGH, _FINE = 1e-2, 1e-7  # The gains, as shares of the misfit, at which polishing stops.
_SLIGHT = 0.05
_TIE = 1e-6  # Gains closer than this share are equal, and the first feature wins.
_NO_GAIN = 1 - 1e-12  # A misfit that keeps this share has changed by rounding alone.
# With several features, a bend that is missed passes for noise and hides those of the others. So
# there a knot's place costs only this much, against 1 for a coefficient.
_ADDITIVE_PLACE_COST = 0.5
_PATIENCE = 3  # How many ever longer strides may fail, for knots that pay only as a group.


class AdditiveSearch:
    """The search for the knots of all features; ``n_iter`` counts its steps."""

    def __init__(self, problem: FreeKnotProblem, solver: str) -> None:
        self.problem, self.n_iter, self._fitter = problem, 0, Fitter(problem)
        self.inflation = 1.0  # By how much uneven or correlated noise raises a knot's penalty.
        self._lattices = [Lattice(feature, solver) for feature in problem.features]
        self._fits = {0: self._fitter.fit([np.zeros(0) for _ in problem.features])}
        self.n_polynomial = 1 + sum(feature.order - 1 for feature in problem.features)

    def from_knots(self, knots: list[Floats]) -> Polished:
        """Move given knots to the nearest minimum."""
        return self._polished(self._fitter.fit(knots), _FINE)

    def with_count(self, n_knots: int) -> Polished:
        """Find ``n_knots`` knots, or fewer if more gain nothing."""
        fit = self._fits[0]
        for goal in (n_knots, n_knots + 2) if n_knots else ():
            while fit.n_knots < goal:
                if not (grown := self._grow(fit, 1 + fit.n_knots // 8, goal)):
                    break
                fit = grown
        while fit.n_knots > n_knots and (shrunk := self._shrink(fit, 1)):
            fit = shrunk
        return self._finish(self._fits[max(count for count in self._fits if count <= n_knots)])

    def automatic(self) -> Polished:
        """Find the knots with the lowest `criterion`."""
        if len(self._fits) > 1:  # It has searched already, at a lower penalty.
            return self._finish_best()
        room = (len(self.problem.target) - self.n_polynomial - 1) // self.problem.knot_dof
        fit, failures, limit = self._fits[0], 0, min(room, MAX_AUTO_KNOTS)
        while failures < _PATIENCE and fit.n_knots < limit:
            if not (grown := self._grow(fit, (1 + fit.n_knots // 16) << failures, limit)):
                break
            fit, failures = grown, 0 if self._best() is grown else failures + 1
        while fit.n_knots > max(1, self._best().n_knots - 2):
            stride = max(1, (fit.n_knots - self._best().n_knots) // 2)
            if not (shrunk := self._shrink(fit, stride)):
                break
            fit = shrunk
        return self._finish_best()

    def _finish_best(self) -> Polished:
        # A badly placed knot can look like the need for another, so a lone curve is finished twice.
        count = self._best().n_knots
        counts = (count - 1, count) if len(self.problem.features) == 1 else (count,)
        candidates = [self._finish(self._fits[k]) for k in counts if k in self._fits]
        return min(candidates, key=lambda candidate: self.criterion(candidate.fit))

    def criterion(self, fit: AdditiveFit) -> float:
        """Return Schwarz's criterion for an unknown noise level, corrected for few samples."""
        n, n_coefficients = self.problem.n_samples, self.n_polynomial + fit.n_knots
        penalty = (
            self.inflation * schwarz_penalty(n) * n / max(n - n_coefficients - fit.n_knots - 1, 1)
        )
        places = fit.n_knots * (1 if len(fit.knots) == 1 else _ADDITIVE_PLACE_COST)
        return n * math.log(max(fit.misfit, self.problem.exact)) + penalty * (
            n_coefficients + places
        )

    def _best(self) -> AdditiveFit:
        return min(self._fits.values(), key=self.criterion)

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

    def _finish(self, fit: AdditiveFit) -> Polished:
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
