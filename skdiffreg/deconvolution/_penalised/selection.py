"""The noise level, and the beta of least estimated error.

The risk is Stein's: the misfit, plus twice the noise's variance for each degree of freedom.
For counts, the deviance stands in for the squares.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skdiffreg._core.norms import rms
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.search import line_search
from skdiffreg.deconvolution._penalised.forward import FramedBlur
from skdiffreg.deconvolution._penalised.noise import fine_noise, keeps_neighbours, with_psf_error
from skdiffreg.deconvolution._penalised.pieces import count_freedom
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem
from skdiffreg.deconvolution._penalised.solve import PenalisedSettings, solve
from skdiffreg.deconvolution._penalised.solvers.splitting import Splitting

_PROBE = 0.3  # The size of the probe, in units of the noise.
_ROUND, _MOST_ROUNDS = 12, 25  # Steps between two looks at an image's risk, and how many looks.
_SETTLED = 5e-4  # A change in the risk, in units of the variance, that ends them.
_TOO_GOOD = 0.3  # A residual this far below the noise level shows that level to be wrong.


@dataclass(frozen=True)
class RoughFit:
    """Twice the misfit and the degrees of freedom, both for each known value."""

    misfit: float
    freedom: float

    @property
    def noise(self) -> float:
        """The noise level that the residual suggests."""
        return math.sqrt(self.misfit / max(1 - self.freedom, 0.01))


class Trials(ABC):
    """Rough solves of one problem. Arguments and results are in the caller's units."""

    price: float  # Of a degree of freedom, relative to Stein's.
    stride: float  # Stretches the steps of the search.
    least_noise: float  # In the problem's units.

    def __init__(self, problem: PenalisedProblem, noise_std: float) -> None:
        self.problem = problem
        self.noise = max(noise_std / problem.noise_unit, self.least_noise)
        self.state: Splitting | None = None

    @staticmethod
    def of(problem: PenalisedProblem, noise_std: float) -> "Trials":
        """Return the trials that suit a problem."""
        return (SignalTrials if problem.is_signal else ImageTrials)(problem, noise_std)

    def fit(self, beta: float) -> RoughFit:
        """Solve at one beta."""
        problem = self.problem
        found = self._fit(beta / problem.beta_unit)
        freedom, counts = found.freedom, problem.misfit.data.sum() / self.noise**2 / problem.n_known
        if problem.poisson and counts > 0:
            # Stein's formula is the first order of leaving one count out. That matters in full
            # where each degree of freedom rests on few counts.
            freedom = -counts * math.log1p(-min(freedom / counts, 0.999))
        return RoughFit(found.misfit * problem.objective_unit, freedom)

    def risk(self, fit: RoughFit, noise_std: float) -> float:
        """Estimate the mean squared error of the blurred solution."""
        return fit.misfit + noise_std**2 * (2 * self.price * fit.freedom - 1)

    def guess(self) -> float:
        """Return a beta that usually suits the noise."""
        problem = self.problem
        probe = np.random.default_rng(0).normal(size=(1, *problem.forward.shape))
        typical = self._guess(rms(problem.forward.apply(probe)) or 1.0)
        return typical * problem.beta_unit / sum(problem.radii(1.0))

    @abstractmethod
    def _guess(self, passed: float) -> float:
        """Guess the penalty's weight, if the blur lets this share of white noise through."""

    @abstractmethod
    def _fit(self, beta: float) -> RoughFit:
        """Solve, in the problem's units."""


class SignalTrials(Trials):
    """The degrees of freedom of a signal are counted.

    Few knots make the risk erratic, and too many cost far more in the solution than in its
    blur, so each is priced higher than Stein's.
    """

    price, stride, least_noise = 1.25, 3.0, 1e-7

    def _guess(self, passed: float) -> float:
        return self.noise * (2 * passed, 1.0, 3.0)[self.problem.penalties[0].order]

    def _fit(self, beta: float) -> RoughFit:
        problem = self.problem
        found = solve(problem, beta, PenalisedSettings(tol=1e-6), Run())
        assert found.breaks is not None
        freedom = count_freedom(problem, found.z, found.breaks)
        # Equal neighbours fuse at no cost, so that even a copy of tied data would have few knots.
        known = problem.misfit.data[problem.misfit.weights * np.ones_like(problem.misfit.data) > 0]
        untied = 1.0 if problem.poisson else (1 + np.count_nonzero(np.diff(known))) / len(known)
        return RoughFit(
            2 * found.proof.misfit / len(known), freedom / len(known) / max(untied, 0.4)
        )


class ImageTrials(Trials):
    """The degrees of freedom of an image are how far its fit follows a random probe in the data.

    The blur hides fine detail from the risk, which therefore smooths a little too much at
    Stein's own price.
    """

    price, stride, least_noise = 0.9, 1.4, 1e-3

    def __init__(self, problem: PenalisedProblem, noise_std: float) -> None:
        super().__init__(problem, noise_std)
        self.twin: Splitting | None = None

    def _guess(self, passed: float) -> float:
        if self.problem.penalties[0].order == 0:
            return self.noise * passed
        return 0.7 * self.noise**1.5 * math.sqrt(passed * self.problem.shape[0])

    def _fit(self, beta: float) -> RoughFit:
        if self.state is None or self.twin is None:
            self.state = Splitting(self.problem, beta)
            self.state.advance(2 * _ROUND)
            self.twin = self.state.fork(self.state.misfit.shaken(_PROBE * self.noise))
        self.state.retune(beta)
        self.twin.retune(beta, self.state)
        last = math.inf
        for _ in range(_MOST_ROUNDS):
            self.state.advance(_ROUND)
            self.twin.advance(_ROUND)
            fit = self._measure(self.state, self.twin)
            risk = fit.misfit / self.noise**2 + 2 * fit.freedom
            if abs(risk - last) < _SETTLED * max(risk, 1):
                break
            last = risk
        return fit

    def _measure(self, state: Splitting, twin: Splitting) -> RoughFit:
        misfit, n = self.problem.misfit, self.problem.n_known
        u, other = state.blurred(), twin.blurred()
        pull = misfit.weights * (twin.misfit.data - state.misfit.data)
        if self.problem.poisson:  # An iterate is not yet positive, so count a little light.
            u, other = (np.maximum(each, 1e-2 * misfit.data) for each in (u, other))
            pull = pull / np.maximum(u, 1e-30)
        response = float(np.sum(pull * (other - u), dtype=np.float64))
        return RoughFit(2 * misfit.value(u) / n, response / (_PROBE * self.noise) ** 2 / n)


def estimate_noise(problems: Sequence[PenalisedProblem], run: Run) -> float:
    """Estimate the noise level that some problems share."""
    first = problems[0]
    noise = float(np.median([fine_noise(each) * each.noise_unit for each in problems]))
    if noise == 0:
        return noise
    if not keeps_neighbours(first.forward):
        # Generalised cross-validation needs no noise level, and its residual gives one.
        search = TrialSearch(problems, noise / 10, run)
        beta = search.minimise(
            lambda fit: math.log(fit.noise / max(1 - 1.2 * fit.freedom, 1e-3) ** 0.5 + 1e-300)
        )
        return min(noise, search.nearest(beta).noise)
    if isinstance(first.forward, FramedBlur) and not (first.is_signal or first.poisson):
        return noise * float(np.median([_psf_factor(each, noise) for each in problems]))
    return noise


def _psf_factor(problem: PenalisedProblem, noise_std: float) -> float:
    """Return the factor by which the psf's error raises the noise."""
    blur, data, weights = problem.forward, problem.misfit.data, problem.misfit.weights
    assert isinstance(blur, FramedBlur)
    if blur.is_identity:
        return 1.0
    noise = noise_std / problem.noise_unit
    if np.ndim(weights):
        noise *= math.sqrt(np.mean(1 / weights[weights > 0]))
    if problem.has_gaps:  # A rough fit fills the gaps with what the psf explains.
        pilot = Splitting(problem, ImageTrials(problem, noise_std).guess() / problem.beta_unit)
        pilot.advance(5 * _ROUND)
        data = np.where(weights > 0, data, pilot.blurred())
    return with_psf_error(data, blur.operator.psf / blur.gain, noise) / noise


class TrialSearch:
    """The mean fit of some problems, as a function of the caller's beta."""

    def __init__(self, problems: Sequence[PenalisedProblem], noise_std: float, run: Run) -> None:
        self.trials = [Trials.of(problem, noise_std) for problem in problems]
        self.run, self.fits = run, dict[float, RoughFit]()

    def minimise(self, loss: Callable[[RoughFit], float]) -> float:
        """Return the beta whose fit has the least loss."""
        guess = float(np.median([each.guess() for each in self.trials]))
        with progress_bar(self.run, None, "beta") as bar:

            def beta_at(x: float) -> float:
                return guess * math.exp(self.trials[0].stride * x)

            def loss_at(x: float) -> float:
                fits = [each.fit(beta_at(x)) for each in self.trials]
                misfit, freedom = np.mean([(fit.misfit, fit.freedom) for fit in fits], axis=0)
                self.fits[beta_at(x)] = fit = RoughFit(float(misfit), float(freedom))
                bar.update()
                return loss(fit)

            return beta_at(line_search(loss_at, 0.0))

    def nearest(self, beta: float) -> RoughFit:
        """Return the fit that was tried nearest to a beta."""
        return self.fits[min(self.fits, key=lambda tried: abs(math.log(tried / beta)))]


@dataclass(frozen=True, eq=False)
class Choice:
    """A beta, the noise level for which it was chosen, and the first problem's last iterate."""

    beta: float
    noise_std: float | None
    start: Splitting | None = None


def choose_beta(
    problems: Sequence[PenalisedProblem], noise_std: float, run: Run, *, trusted: bool
) -> Choice:
    """Return the beta of least risk. A noise level that is not ``trusted`` may be lowered."""
    problems = [each for each in problems if each.misfit.data.any()] or problems[:1]
    if noise_std == 0 and problems[0].forward.is_identity and not problems[0].has_gaps:
        return Choice(0.0, 0.0)
    search = TrialSearch(problems, noise_std, run)
    first = search.trials[0]
    level = first.noise * first.problem.noise_unit
    if level > noise_std:  # Without noise, the least that the solver resolves stands in.
        return Choice(first.guess(), noise_std)
    beta = search.minimise(lambda fit: first.risk(fit, level) / level**2 + 1)
    fit = search.nearest(beta)
    if (
        not (trusted or first.problem.poisson)
        and fit.freedom < 0.5
        and fit.noise < _TOO_GOOD * noise_std
    ):
        return choose_beta(problems, fit.noise, run, trusted=False)
    return Choice(beta, noise_std, first.state)
