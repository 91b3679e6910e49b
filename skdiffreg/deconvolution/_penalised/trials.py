"""Rough solves of one problem, each with its estimated error.

Behind a convolution the estimate is Stein's: the misfit, plus twice the noise that the fit takes
up. For counts the deviance stands in for the squares. Behind any other operator, whose own error
is often the larger noise, it is the misfit of held-out measurements.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.risk import PROBE_SEED, KnotDof, random_signs
from skdiffreg._core.noise.model import NoiseModel, colour, variance_map
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import rms
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.pieces import count_dof, knots_inside
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem
from skdiffreg.deconvolution._penalised.solve import solve
from skdiffreg.deconvolution._penalised.solvers.splitting import Splitting

_PROBE = 0.3  # The size of the probe, in units of the noise.
_ROUND, _MOST_ROUNDS = 12, 25  # Steps between two looks at an image's risk, and how many looks.
_SETTLED = 5e-4  # A change in the risk of one value, in units of the variance, that ends them.
_LEAST_UNTIED = 0.4
_FOLDS, _MOST_FOLDS, _HELD_OUT_ENOUGH = 10, 4, 400


class RoughFit(NamedTuple):
    """The unknowns, and their estimated error summed over the data, in the problem's units."""

    z: Floats
    risk: float


def dispersions(
    problem: PenalisedProblem, readings: Readings, noise: NoiseModel
) -> tuple[float, Floats]:
    """Return the noise's ``std`` as the loss feels it, and each sample's share of its square.

    For counts that is the variance over the level.
    """
    shares = variance_map(noise, readings) * ~np.isnan(readings.values)
    if problem.has_counts and noise.family == "poisson":
        return math.sqrt(noise.step), 1.0 * ~np.isnan(readings.values)
    if problem.has_counts:
        shares /= np.maximum(readings.level, problem.scale / problem.n_known)
        mean = float(shares.sum()) / problem.n_known or 1.0
        return noise.std * math.sqrt(mean), shares / mean
    return noise.std, shares


class Trials(ABC):
    """The trials of one problem. ``noise`` is its deviation, in the problem's units."""

    least_noise: float  # What the solver resolves.

    def __init__(self, problem: PenalisedProblem, readings: Readings, noise: NoiseModel) -> None:
        self.problem, self.model = problem, noise
        std, self.shares = dispersions(problem, readings, noise)
        self.is_resolved = std / problem.noise_unit >= self.least_noise
        self.noise = max(std / problem.noise_unit, self.least_noise)
        self.size = problem.n_known
        self.state: Splitting | None = None

    @abstractmethod
    def fit(self, beta: float) -> RoughFit:
        """Solve at one beta, in the problem's units."""

    @abstractmethod
    def blurred_fit(self, beta: float) -> tuple[Floats, Floats]:
        """Return the unknowns and their blur, without an estimate of the error."""

    def guess(self) -> float:
        """Return a beta that usually suits the noise, in the problem's units."""
        problem = self.problem
        probe = np.random.default_rng(0).normal(size=(1, *problem.forward.shape))
        return self._guess(rms(problem.forward.apply(probe)) or 1.0) / sum(problem.radii(1.0))

    @abstractmethod
    def _guess(self, passed: float) -> float:
        """Guess the penalty's weight, if the blur lets this share of white noise through."""

    def _stein(self, u: Floats, dof: float, penalty: float) -> float:
        """Return the risk, if a degree of freedom costs ``penalty`` times Stein's."""
        problem, variance = self.problem, self.noise**2
        if problem.has_counts and (counts := float(problem.misfit.data.sum()) / variance):
            # Stein's formula is the first order of leaving one count out. That matters in full
            # where each degree of freedom rests on few counts.
            dof = -counts * math.log1p(-min(dof / counts, 0.999))
        return 2 * problem.misfit.value(u) + variance * (2 * penalty * dof - self.shares.sum())


class SignalTrials(Trials):
    """The degrees of freedom of a signal are counted.

    Too many knots cost far more in the solution than in its blur, so each costs more than Stein's.
    """

    least_noise, penalty = 1e-7, 1.25

    def _guess(self, passed: float) -> float:
        return self.noise * (2 * passed, 1.0, 3.0)[self.problem.penalties[0].order]

    def blurred_fit(self, beta: float) -> tuple[Floats, Floats]:
        self._found = solve(self.problem, beta, Settings(tol=1e-6), Run())
        return self._found.z, self.problem.expected(self._found.z)

    def fit(self, beta: float) -> RoughFit:
        problem, (z, u) = self.problem, self.blurred_fit(beta)
        breaks = self._found.breaks
        assert breaks is not None
        knots = knots_inside(problem, breaks[-1]) * u.shape[1] // problem.forward.operator.shape[0]
        dof = KnotDof(self.model, self.shares[0])(count_dof(problem, z, breaks), knots)
        if not problem.has_counts:
            # Equal neighbours fuse at no cost, so even a copy of tied data would have few knots.
            known = problem.misfit.data[self.shares > 0]
            dof /= max((1 + np.count_nonzero(np.diff(known))) / self.size, _LEAST_UNTIED)
        return RoughFit(z, self._stein(u, dof, self.penalty))


class ImageTrials(Trials):
    """The degrees of freedom of an image are how far its fit follows a random probe in the data.

    The blur hides fine detail from the risk, which at Stein's own penalty smooths a little too
    much.
    """

    least_noise, penalty = 1e-3, 0.9
    twin: Splitting | None = None

    def _guess(self, passed: float) -> float:
        if self.problem.penalties[0].order == 0:
            return self.noise * passed
        return 0.7 * self.noise**1.5 * math.sqrt(passed * self.problem.shape[0])

    def blurred_fit(self, beta: float) -> tuple[Floats, Floats]:
        self.state = self.state or Splitting(self.problem, beta)
        self.state.retune(beta)
        last = math.inf
        for _ in range(_MOST_ROUNDS):
            self.state.advance(2 * _ROUND)
            misfit = self.problem.misfit.value(u := self._positive(self.state.blurred()))
            if abs(misfit - last) < 0.02 * misfit:
                break
            last = misfit
        return self.state.z, u

    def fit(self, beta: float) -> RoughFit:
        misfit = self.problem.misfit
        if self.state is None or self.twin is None:
            self.state = Splitting(self.problem, beta)
            self.state.advance(2 * _ROUND)
            self.twin = self.state.fork(replace(misfit, data=self._probed_data()))
        self.state.retune(beta)
        self.twin.retune(beta, self.state)
        last, gauge = math.inf, misfit.weights * (self.twin.misfit.data - self.state.misfit.data)
        for _ in range(_MOST_ROUNDS):
            self.state.advance(_ROUND)
            self.twin.advance(_ROUND)
            u, other = (self._positive(each.blurred()) for each in (self.state, self.twin))
            change = (other - u) / np.maximum(u, 1e-30) if self.problem.has_counts else other - u
            response = float(np.sum(gauge * change, dtype=np.float64))
            risk = self._stein(u, response / (_PROBE * self.noise) ** 2, self.penalty)
            if abs(risk - last) < _SETTLED * max(risk + self.size * self.noise**2, 0):
                break
            last = risk
        return RoughFit(self.state.z, risk)

    def _probed_data(self) -> Floats:
        misfit = self.problem.misfit
        variances = self.shares / np.where(misfit.weights > 0, misfit.weights, 1)
        if self.problem.has_counts:
            variances *= misfit.data
        signs = random_signs(variances.shape, np.random.default_rng(PROBE_SEED))
        probed = misfit.data + _PROBE * self.noise * np.sqrt(variances) * colour(self.model, signs)
        return np.maximum(probed, misfit.loss.support[0])

    def _positive(self, u: Floats) -> Floats:
        """An iterate is not yet positive, so count a little light."""
        return np.maximum(u, 1e-2 * self.problem.misfit.data) if self.problem.has_counts else u


def make_trials(problem: PenalisedProblem, readings: Readings, noise: NoiseModel) -> Trials:
    """Return the trials by Stein's estimate."""
    return (SignalTrials if problem.is_signal else ImageTrials)(problem, readings, noise)


class HeldOutTrials:
    """Trials that each leave a random tenth of the measurements out, and predict those."""

    def __init__(self, whole: Trials, readings: Readings) -> None:
        self.problem = whole.problem
        self.guess = whole.guess
        self.noise = whole.noise
        self.state = None
        self.is_resolved, misfit = whole.is_resolved, whole.problem.misfit
        weights = np.broadcast_to(misfit.weights, misfit.data.shape)
        folds = (
            np.random.default_rng(PROBE_SEED).permutation(weights.size).reshape(weights.shape)
            % _FOLDS
        )
        self._folds = []
        for k in range(min(math.ceil(_FOLDS * _HELD_OUT_ENOUGH / whole.size), _MOST_FOLDS)):
            kept = replace(misfit, data=misfit.data * (folds != k), weights=weights * (folds != k))
            trials = make_trials(replace(whole.problem, misfit=kept), readings, whole.model)
            self._folds.append((trials, replace(misfit, weights=weights * (folds == k))))
        self.size = sum(np.count_nonzero(held.weights) for _, held in self._folds)
        self.stds: dict[float, float] = {}

    def fit(self, beta: float) -> RoughFit:
        """Solve at one beta, and note the noise that the residuals suggest."""
        unseen = seen = 0.0
        for trials, held in self._folds:
            z, u = trials.blurred_fit(beta)
            unseen += 2 * held.value(u)
            seen += 2 * trials.problem.misfit.value(u) / trials.size / len(self._folds)
        # A fit lowers the one misfit by the factor by which it raises the other.
        self.stds[beta] = (seen * unseen / max(self.size, 1)) ** 0.25
        return RoughFit(z, unseen)
