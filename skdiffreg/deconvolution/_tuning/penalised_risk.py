"""The trials of `deconvolve`: rough solves of one problem, each with its misfit and its freedom.

For counts the deviance stands in for the squares. All betas here are in the caller's units.
"""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from skdiffreg._auto.risk import PROBE_SEED, KnotDof, Risk, Trial, random_signs
from skdiffreg._core.noise.model import NoiseModel, colour, is_even, marginal_power, variance_map
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import rms
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.background import solve_with_background
from skdiffreg.deconvolution._penalised.model import PenalisedModel
from skdiffreg.deconvolution._penalised.pieces import count_dof, knots_inside
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem
from skdiffreg.deconvolution._penalised.solve import solve
from skdiffreg.deconvolution._penalised.solvers.splitting import Splitting

# Behind a blur, stairs fit a smooth scene about as well as bends do. They must do so with fewer.
_STAIRS_HANDICAP = 0.2
_IMAGE_STAIRS_HANDICAP = 0.015
_LEAST_UNTIED = 0.4
_PROBE = 0.3  # The size of the probe, in units of the noise.
_ROUND = 12  # Steps between two looks at an image's risk.
_MOST_ROUNDS = 25
_SETTLED = 5e-4  # The share by which the risk may still change, for the steps to end.
_PILOT = 3  # Of the guess at beta. At less, a faint even scene would take up the background.
_FOLDS = 10
_MOST_FOLDS = 4  # No more of them are solved.
_HELD_OUT_ENOUGH = 400  # Measurements.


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


def make_blur_risk(model: PenalisedModel, data: Floats, noise: NoiseModel) -> "BlurRisk":
    """Return the trials of some data by Stein's estimate, at a background that is found first."""
    kind = SignalBlurRisk if model.is_signal else ImageBlurRisk
    risk = kind(model.problem(data), model.readings(data), noise)
    if model.seeks_background:
        problem = risk.problem
        beta = problem.reduce_beta(_PILOT * risk.guess())
        rough = solve_with_background(problem, beta, Settings(tol=1e-2), Run())
        risk.problem = replace(problem, background=problem.background + rough.background)
    return risk


class BlurRisk(Risk):
    """The trials of one problem. ``std`` is the deviation of its noise, in the problem's units."""

    least_std: float  # What the solver resolves.
    penalty: float  # Of a degree of freedom, where Stein's would be 2.

    def __init__(self, problem: PenalisedProblem, readings: Readings, noise: NoiseModel) -> None:
        self.problem = problem
        self.readings = readings
        self.noise = noise
        std, self.shares = dispersions(problem, readings, noise)
        self.is_resolved = std / problem.noise_unit >= self.least_std
        self.std = max(std / problem.noise_unit, self.least_std)
        self.size = problem.n_known
        self.expected = float(self.shares.sum())
        self.unit = self.std * problem.noise_unit
        self.long_run = float(marginal_power(noise, readings.values.shape[1])[0])

    @abstractmethod
    def expected_data(self, beta: float) -> Floats:
        """Solve, and return the blur of the solution in the problem's units."""

    @abstractmethod
    def _guess(self, passed: float) -> float:
        """Guess the penalty's weight, if the blur lets this share of white noise through."""

    def guess(self) -> float:
        """Return a beta that usually suits the noise."""
        problem = self.problem
        probe = np.random.default_rng(0).normal(size=(1, *problem.forward.shape))
        weight = self._guess(rms(problem.forward.apply(probe)) or 1.0)
        return weight / sum(problem.radii(1.0)) * problem.beta_unit

    def blurred_solution(self, beta: float) -> Floats:
        """Solve, and return the blur of the solution in the caller's units."""
        problem = self.problem
        base = np.broadcast_to(problem.base, problem.shape)
        return problem.scale * self.expected_data(beta) + problem.forward.apply(base)

    def _rate(self, u: Floats, dof: float) -> Trial:
        problem, variance = self.problem, self.std**2
        if problem.has_counts and (counts := float(problem.misfit.data.sum()) / variance):
            # Stein's formula is the first order of leaving one count out. That matters in full
            # where each degree of freedom rests on few counts.
            dof = -counts * math.log1p(-min(dof / counts, 0.999))
        return Trial(2 * problem.misfit.value(u) / variance, dof)


class SignalBlurRisk(BlurRisk):
    """The degrees of freedom of a signal are counted."""

    least_std = 1e-7
    penalty = 2.5

    def _guess(self, passed: float) -> float:
        return self.std * (2 * passed, 1.0, 3.0)[self.problem.penalties[0].order]

    def expected_data(self, beta: float) -> Floats:
        self._found = solve(self.problem, self.problem.reduce_beta(beta), Settings(tol=1e-6), Run())
        return self.problem.expected(self._found.z)

    def trial(self, *strengths: float) -> Trial:
        problem, u = self.problem, self.expected_data(strengths[0])
        z, breaks = self._found.z, self._found.breaks
        assert breaks is not None
        knots = knots_inside(problem, breaks[-1]) * u.shape[1] // problem.forward.operator.shape[0]
        # The blur spreads a piece beyond any gap in it, so gaps do not lower its noise.
        shares = np.ones(self.shares.shape[1]) if is_even(self.noise) else self.shares[0]
        dof = KnotDof(self.noise, shares)(count_dof(problem, z, breaks), knots)
        if not problem.has_counts:
            # Equal neighbours fuse at no cost, so even a copy of tied data would have few knots.
            known = problem.misfit.data[self.shares > 0]
            dof /= max((1 + np.count_nonzero(np.diff(known))) / self.size, _LEAST_UNTIED)
        has_jumps = problem.penalties[0].order == 1
        return self._rate(u, dof)._replace(extra=has_jumps * _STAIRS_HANDICAP * dof)


class ImageBlurRisk(BlurRisk):
    """The degrees of freedom of an image are how far its fit follows a random probe in the data.

    The blur hides fine detail from the risk, which at Stein's own penalty smooths a little too
    much.
    """

    least_std = 1e-3
    penalty = 1.8
    _state: Splitting | None = None
    _twin: Splitting | None = None  # The same iteration, on the probed data.

    def _guess(self, passed: float) -> float:
        if self.problem.penalties[0].order == 0:
            return self.std * passed
        return 0.7 * self.std**1.5 * math.sqrt(passed * self.problem.shape[0])

    def expected_data(self, beta: float) -> Floats:
        beta = self.problem.reduce_beta(beta)
        self._state = self._state or Splitting(self.problem, beta)
        self._state.retune(beta)
        last = math.inf
        for _ in range(_MOST_ROUNDS):
            self._state.advance(2 * _ROUND)
            u = self._positive(self._state.blurred())
            misfit = self.problem.misfit.value(u)
            if abs(misfit - last) < 0.02 * misfit:
                break
            last = misfit
        return u

    def trial(self, *strengths: float) -> Trial:
        misfit, beta = self.problem.misfit, self.problem.reduce_beta(strengths[0])
        if self._state is None or self._twin is None:
            self._state = Splitting(self.problem, beta)
            self._state.advance(2 * _ROUND)
            self._twin = self._state.fork(replace(misfit, data=self._probed_data()))
        state, twin = self._state, self._twin
        state.retune(beta)
        twin.retune(beta, state)
        gauge = misfit.weights * (twin.misfit.data - state.misfit.data)
        last = math.inf
        for _ in range(_MOST_ROUNDS):
            state.advance(_ROUND)
            twin.advance(_ROUND)
            u, other = (self._positive(each.blurred()) for each in (state, twin))
            change = (other - u) / np.maximum(u, 1e-30) if self.problem.has_counts else other - u
            response = float(np.sum(gauge * change, dtype=np.float64))
            trial = self._rate(u, response / (_PROBE * self.std) ** 2)
            risk = trial.misfit + self.penalty * trial.dof
            if abs(risk - last) < _SETTLED * risk:
                break
            last = risk
        has_only_jumps = [each.order for each in self.problem.penalties] == [1]
        return trial._replace(extra=has_only_jumps * _IMAGE_STAIRS_HANDICAP * trial.dof)

    def _probed_data(self) -> Floats:
        misfit = self.problem.misfit
        variances = self.shares / np.where(misfit.weights > 0, misfit.weights, 1)
        if self.problem.has_counts:
            variances *= misfit.data
        signs = random_signs(variances.shape, np.random.default_rng(PROBE_SEED))
        probed = misfit.data + _PROBE * self.std * np.sqrt(variances) * colour(self.noise, signs)
        return np.maximum(probed, misfit.loss.support[0])

    def _positive(self, u: Floats) -> Floats:
        """An iterate is not yet positive, so count a little light."""
        return np.maximum(u, 1e-2 * self.problem.misfit.data) if self.problem.has_counts else u


class HeldOutBlurRisk(Risk):
    """Trials that each leave a random tenth of the measurements out, and predict those."""

    expected = math.inf

    def __init__(self, whole: BlurRisk) -> None:
        problem, misfit = whole.problem, whole.problem.misfit
        weights = np.broadcast_to(misfit.weights, misfit.data.shape)
        shuffled = np.random.default_rng(PROBE_SEED).permutation(weights.size)
        folds = shuffled.reshape(weights.shape) % _FOLDS
        self._folds = []
        for k in range(min(math.ceil(_FOLDS * _HELD_OUT_ENOUGH / whole.size), _MOST_FOLDS)):
            kept = replace(misfit, data=misfit.data * (folds != k), weights=weights * (folds != k))
            risk = type(whole)(replace(problem, misfit=kept), whole.readings, whole.noise)
            self._folds.append((risk, replace(misfit, weights=weights * (folds == k))))
        self.size = sum(int(np.count_nonzero(held.weights)) for _, held in self._folds)
        self._noise_unit = problem.noise_unit
        self._variance: float | None = None

    def trial(self, *strengths: float) -> Trial:
        total = sum(2 * held.value(risk.expected_data(strengths[0])) for risk, held in self._folds)
        if self._variance is None:  # The noise is not known, so the first misfit stands for it.
            self._variance = total / max(self.size, 1) or 1.0
            self.unit = math.sqrt(self._variance) * self._noise_unit
        return Trial(total / self._variance, 0.0)
