"""Stein's unbiased estimate of an image's error (SURE), with a probe for the degrees of freedom.

With ``N`` known values and noise of covariance ``S``, the mean of ``w (u - truth)^2`` is estimated
by ``(sum w (u - f)^2 - trace(w S) + 2 trace(w S du/df)) / N``. The solution's response to a
random probe of that covariance measures the last trace (Ramani, Blu and Unser, 2008). Clipped
pixels count as free of noise, and so do outliers, for which the median of their neighbours stands
in. For counts the deviance replaces the squares.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skdiffreg._auto.noise.rounding import find_limits
from skdiffreg._auto.risk import PROBE_SEED, random_signs
from skdiffreg._core.noise.model import NoiseModel, colour, variance_map
from skdiffreg._core.noise.outliers import OUTLYING, find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._images.layout import inside, pad
from skdiffreg.denoising._images.problem import LOOSE_WEIGHT, ImageProblem
from skdiffreg.denoising._images.solve import solve_reduced
from skdiffreg.denoising._images.state import Betas, State

# A solver's errors do not correlate with the probe, so a rough solution will do.
_ROUGH_TOL = 1e-3
# The sum of inf-convolution's parts settles long before the gap can prove it, and so do outliers
# and runs of zero counts.
_ROUGH_SPECTRAL_STEPS, _ROUGH_SWEEPS = 30, 400
_PROBE_SIZE = 0.1  # In units of the noise: it adds a hundredth to the variance.
_RESAMPLED, _DROPPED = 0.15, 0.05  # The shares of the pixels and of the counts that probes change.
_PROBED_VALUES, _MOST_PROBES = 2**16, 4  # A probe that changes few pixels is repeated.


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


class RiskEstimator:
    """SURE for the solutions of one problem. Each probe's solve starts from the one before."""

    def __init__(
        self, problem: ImageProblem, readings: Readings, noise: NoiseModel, run: Run
    ) -> None:
        self.problem, self.run, self._readings = problem, replace(run, verbose=False), readings
        self.noise = problem.reduce_noise(loss_deviation(problem, noise))
        self.target, self.n_known = inside(problem.data), len(readings.known)
        variances = 1.0 * ~np.isnan(readings.values)
        rng, probes = np.random.default_rng(PROBE_SEED), []
        repeats = min(math.ceil(_PROBED_VALUES / self.n_known), _MOST_PROBES)
        if problem.loss.has_link:
            probes = [_thinning_probe(problem, self.noise**2, rng) for _ in range(repeats)]
        elif self.noise:
            variances *= variance_map(noise, readings)
            if noise.family == "binary":  # A local mean is near 1/2 all along an edge.
                variances *= self.n_known / variances.sum()
            if problem.loss.resists_outliers or noise.outlier_share:
                variances.flat[self._replace_outliers(noise)] = 0
            if noise.std > noise.step and noise.family == "normal":
                variances[np.isin(readings.values, find_limits(readings))] = 0
            if noise.step > noise.std / 2 and readings.is_tied:
                probes = [
                    _resampling_probe(problem, noise, variances.sum(), rng) for _ in range(repeats)
                ]
            else:
                probes = [self._stein_probe(noise, variances, rng)]
        self.total_variance = float(variances.sum())
        self.gauges = [probe.gauge / len(probes) for probe in probes]
        self.probed = [
            replace(problem, data=problem.data + pad(probe.change), constant=False)
            for probe in probes
        ]
        self.states: list[State | None] = [None] * len(probes)
        self.n_iter = 0

    def __call__(self, state: State, betas: Betas) -> float:
        """Return the risk of the solution for ``betas``, in the caller's units."""
        return self.problem.restore_objective(self.summed(state, betas) / self.n_known)

    def summed(self, state: State, betas: Betas) -> float:
        """Return the risk of all pixels together, in the problem's units."""
        u, weights = inside(state.solution()), inside(self.problem.weights)
        loss = self.problem.loss if self.problem.loss.has_link else SQUARED
        residual = 2 * float(np.sum(loss.excess(self.target, u, weights)))
        dof = sum(self._response(k, u, betas) for k in range(len(self.probed)))
        return residual + self.noise**2 * (2 * dof - self.total_variance)

    def _arranged(self, array: Floats) -> Floats:
        """Bring an array from the arrangement of the readings to the solvers'."""
        layout = self.problem.layout
        return layout.arrange(self._readings.to_caller(array, layout.channel))

    def _replace_outliers(self, noise: NoiseModel) -> Indices:
        problem, found = self.problem, find_outliers(self._readings, noise)
        found = found if problem.loss.resists_outliers else found.lone()
        medians = self._arranged(found.replaced(np.full(self._readings.values.shape, np.nan)))
        medians = (medians - problem.offset) / problem.scale
        self.target = np.where(np.isnan(medians), self.target, medians)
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
        found = solve_reduced(self.probed[k], settings, betas, self.run, self.states[k])
        self.states[k], self.n_iter = found.state, self.n_iter + found.n_iter
        response = inside(found.state.solution()) - solution
        return float(np.einsum("ijkl,ijkl", self.gauges[k], response))


def _resampling_probe(
    problem: ImageProblem, noise: NoiseModel, variance: float, rng: np.random.Generator
) -> Probe:
    """Give some pixels the residual of one near by. The gauge sums to the total ``variance``.

    Tied pixels fuse at no cost, so the slope there says nothing of the noise's jumps.
    """
    data, weights = inside(problem.data), inside(problem.weights)
    own = other = data - ndimage.median_filter(data, (5, 1, 1, 5), mode="mirror")
    for axis in (0, -1):  # An adjacent pixel would fuse with its copy.
        n, distance = data.shape[axis], rng.choice([-2, 2])
        other = other.take(np.pad(np.arange(n), 2, "reflect")[2 + distance :][:n], axis)
    # Counts have a long tail. Among rounded readings, a long jump is texture.
    reach = (
        (1 if noise.family == "normal" else OUTLYING) * max(noise.step, noise.std) / problem.scale
    )
    redrawn = np.clip(data + np.clip(other - own, -reach, reach), data.min(), data.max())
    change = (redrawn - data) * (rng.random(data.shape) < _RESAMPLED) * (weights > 0)
    return Probe(change, weights * change * (variance / (np.sum(weights * change**2) or 1.0)))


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
