"""Stein's unbiased estimate of an image's error (SURE), with a probe for the degrees of freedom.

With ``N`` known values and noise of covariance ``S``, the mean of ``w (u - truth)^2`` is estimated
by ``(sum w (u - f)^2 - trace(w S) + 2 trace(w S du/df)) / N``. The solution's response to a
random probe of that covariance measures the last trace (Ramani, Blu and Unser, 2008). Under
Huber's loss, the median of its neighbours stands in for an outlier. For counts the deviance
replaces the squares.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.risk import PROBE_SEED, Risk, Trial, noise_variances, random_signs
from skdiffreg._core.noise.model import NoiseModel, colour
from skdiffreg._core.noise.outliers import find_outliers
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._images.layout import inside, pad
from skdiffreg.denoising._images.model import BaseImageModel
from skdiffreg.denoising._images.problem import LOOSE_WEIGHT, ImageProblem
from skdiffreg.denoising._images.solve import solve_reduced
from skdiffreg.denoising._images.state import Betas, State

# A solver's errors do not correlate with the probe, so a rough solution will do.
_ROUGH_TOL = 1e-3
# The sum of inf-convolution's parts settles long before the gap can prove it, and so do outliers
# and runs of zero counts.
_ROUGH_SPECTRAL_STEPS, _ROUGH_SWEEPS = 30, 400
_PROBE_SIZE = 0.1  # In units of the noise: it adds a hundredth to the variance.
_DROPPED = 0.05  # The share of the counts that a probe drops.
_PROBED_VALUES = 2**16  # On fewer values than this, that probe is repeated.
_MOST_PROBES = 4


class Probe(NamedTuple):
    """A change of the data, and the weights with which the solution's response counts."""

    change: Floats
    gauge: Floats


def rough_settings(problem: ImageProblem, betas: Betas) -> Settings:
    """Return the settings of a solve that only has to rank its betas."""
    most = None if problem.plain else _ROUGH_SWEEPS
    return Settings("fast", _ROUGH_TOL, _ROUGH_SPECTRAL_STEPS if len(betas) == 2 else most)


def loss_deviation(problem: ImageProblem, noise: NoiseModel) -> float:
    """Return the root of the deviance that one parameter gains on the noise."""
    if not problem.loss.has_link:
        return noise.std
    if noise.family != "normal":
        return math.sqrt(noise.step)
    return problem.loss.noise_scales(noise.std, float(np.nanmean(problem.image)), 1.0)[0] or 1.0


class ImageRisk(Risk):
    """The trials of one image. Each solve, and that of each probe, starts from the one before."""

    def __init__(self, model: BaseImageModel, image: Floats, noise: NoiseModel, run: Run) -> None:
        self.problem = problem = model.problem(image)
        self._model = model
        self._run = replace(run, verbose=False)
        self._readings = readings = model.readings(image)
        deviation = loss_deviation(problem, noise)
        self.noise = problem.reduce_noise(deviation)  # In the problem's units.
        self._target = inside(problem.data)
        self.size = len(readings.known)
        self.unit = deviation if self.noise else math.sqrt(problem.restore_objective(1.0))
        rng, probes = np.random.default_rng(PROBE_SEED), []
        self.expected = float(self.size) if self.noise else 0.0
        if problem.loss.has_link:
            repeats = min(math.ceil(_PROBED_VALUES / self.size), _MOST_PROBES)
            probes = [_thinning_probe(problem, self.noise**2, rng) for _ in range(repeats)]
        elif self.noise:
            variances = noise_variances(readings, noise)
            if problem.loss.resists_outliers:
                variances.flat[self._replace_outliers(noise)] = 0
            probes = [self._stein_probe(noise, variances, rng)]
            self.expected = float(variances.sum())
        self._gauges = [probe.gauge / len(probes) for probe in probes]
        self._probed = [
            replace(problem, data=problem.data + pad(probe.change), constant=False)
            for probe in probes
        ]
        self._state: State | None = None
        self._probed_states: list[State | None] = [None] * len(probes)

    def trial(self, *strengths: float) -> Trial:
        betas = self._model.by_order(strengths)
        settings = rough_settings(self.problem, betas)
        self._state = solve_reduced(self.problem, settings, betas, self._run, self._state).state
        return self.rate(self._state, betas)

    def rate(self, state: State, betas: Betas) -> Trial:
        """Return the trial of a solution that was found for ``betas``."""
        u, weights = inside(state.solution()), inside(self.problem.weights)
        loss = self.problem.loss if self.problem.loss.has_link else SQUARED
        deviance = 2 * float(np.sum(loss.excess(self._target, u, weights)))
        dof = sum(self._response(k, u, betas) for k in range(len(self._probed)))
        unit = self.noise or 1.0
        return Trial(deviance / unit / unit, dof if self.noise else 0.0)

    def _arranged(self, array: Floats) -> Floats:
        """Bring an array from the arrangement of the readings to the solvers'."""
        return self.problem.layout.arrange(self._readings.to_caller(array))

    def _replace_outliers(self, noise: NoiseModel) -> Indices:
        problem, found = self.problem, find_outliers(self._readings, noise)
        medians = self._arranged(found.replaced(np.full(self._readings.values.shape, np.nan)))
        medians = (medians - problem.offset) / problem.scale
        self._target = np.where(np.isnan(medians), self._target, medians)
        return found.places

    def _stein_probe(self, noise: NoiseModel, variances: Floats, rng: np.random.Generator) -> Probe:
        """Measure the solution's slope."""
        problem, signs = self.problem, np.empty(variances.shape)
        self._arranged(signs)[...] = random_signs(inside(problem.data).shape, rng)
        draw = self._arranged(colour(noise, signs) * np.sqrt(variances))
        # The bounds keep the probe clear of rounding and of overflow, whatever the noise is.
        size = min(max(_PROBE_SIZE * self.noise, 1e-9 * problem.grain), 1.0)
        sizes = size / np.sqrt(np.maximum(inside(problem.weights), LOOSE_WEIGHT))
        return Probe(draw * sizes, draw / sizes)

    def _response(self, k: int, solution: Floats, betas: Betas) -> float:
        settings = rough_settings(self.problem, betas)
        found = solve_reduced(self._probed[k], settings, betas, self._run, self._probed_states[k])
        self._probed_states[k] = found.state
        response = inside(found.state.solution()) - solution
        return float(np.einsum("ijkl,ijkl", self._gauges[k], response))


def _thinning_probe(problem: ImageProblem, variance: float, rng: np.random.Generator) -> Probe:
    """Drop each count by chance, and scale up the rest, for Hudson's identity.

    ``variance`` is that of the data at a mean and a weight of 1, and so the size of one count.
    """
    data, weights = inside(problem.data), inside(problem.weights)
    exposure = np.where(weights > 0, weights, 1) / variance
    counts = np.minimum(data * exposure, 1e15)
    whole = np.floor(counts * (1 + 1e-12))
    kept = rng.binomial(whole.astype(np.int64), 1 - _DROPPED)
    kept = kept + np.maximum(counts - whole, 0) * (rng.random(data.shape) >= _DROPPED)
    change = np.maximum((kept / (1 - _DROPPED) - counts) / exposure, -data)
    return Probe(change, exposure * change * ((1 - _DROPPED) / _DROPPED))
