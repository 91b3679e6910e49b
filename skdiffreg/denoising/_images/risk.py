"""Stein's unbiased estimate of the error (SURE), with random probes for the degrees of freedom.

With ``N`` known values, noise of variance ``s^2 / w`` and ``df = trace(du / df)``, the mean of
``w (u - truth)^2`` is estimated by ``(sum w (u - f)^2 - N s^2 + 2 s^2 df) / N``.

Saturated pixels count as free of noise, and so do Huber's outliers, for which the median of their
neighbours stands in. For counts the deviance replaces the squares, and ``s`` is 1.
"""

import math
from dataclasses import replace

import numpy as np

from skdiffreg._core.noise.pixels import as_planes, find_ties, without_outliers
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import inside, pad
from skdiffreg.denoising._images.probes import Probe, redraw_probe, sign_probe, thinning_probe
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solve import ImageSettings, minimise
from skdiffreg.denoising._images.state import Betas, State

# Any seed that callers are unlikely to have made their noise with.
_SEED = 0x5EED_D1FF
# A solver's errors do not correlate with the probe, so a rough solution will do.
_ROUGH_TOL = 1e-3
# The sum of inf-convolution's parts settles long before the gap can prove it, and so do outliers
# and runs of zero counts.
_ROUGH_SPECTRAL_STEPS, _ROUGH_SWEEPS = 30, 400
# A probe that changes few pixels is repeated until it has seen this many values.
_PROBED_VALUES, _MOST_PROBES = 2**16, 4


def rough_settings(problem: ImageProblem, alpha: float, betas: Betas) -> ImageSettings:
    """Return the settings of a solve that only has to rank its betas."""
    most = None if problem.plain else _ROUGH_SWEEPS
    return ImageSettings(
        alpha, "fast", _ROUGH_TOL, _ROUGH_SPECTRAL_STEPS if len(betas) == 2 else most
    )


class RiskEstimator:
    """SURE for the solutions of one problem. Each probe's solve starts from the one before."""

    def __init__(self, problem: ImageProblem, alpha: float, noise_std: float, run: Run) -> None:
        self.problem, self.alpha, self.run = problem, alpha, replace(run, verbose=False)
        self.noise = problem.reduce_noise(noise_std)
        known = np.broadcast_to(inside(problem.weights) > 0, inside(problem.data).shape)
        self.target = inside(problem.data)
        if problem.loss.delta < np.inf:
            self.target = without_outliers(self.target, inside(problem.weights), self.noise)
        self.n_known, self.noisy = (
            np.count_nonzero(known),
            known & (self.target == inside(problem.data)),
        )
        probes = self._make_probes() if self.noise else []
        self.gauges = [probe.gauge / len(probes) for probe in probes]
        self.probed = [
            replace(problem, data=problem.data + pad(probe.change), constant=False)
            for probe in probes
        ]
        self.states: list[State | None] = [None] * len(probes)
        self.n_iter = 0

    def __call__(self, state: State, betas: Betas) -> float:
        """Return the risk of the solution for ``betas``, in the caller's units."""
        return self.problem.restore_objective(self.relative(state, betas))

    def relative(self, state: State, betas: Betas) -> float:
        """Return the risk in the problem's units."""
        u, weights = inside(state.solution()), inside(self.problem.weights)
        if self.problem.is_poisson:
            residual = 2 * float(np.sum(self.problem.loss.excess(self.target, u, weights)))
        else:
            misfit = u - self.target
            residual = float(np.einsum("ijkl,ijkl", weights * misfit, misfit))
        freedom = sum(self._response(k, u, betas) for k in range(len(self.probed)))
        optimism = self.noise**2 * (2 * freedom - np.count_nonzero(self.noisy))
        return (residual + optimism) / self.n_known

    def _make_probes(self) -> list[Probe]:
        problem, rng = self.problem, np.random.default_rng(_SEED)
        repeats = range(min(math.ceil(_PROBED_VALUES / self.n_known), _MOST_PROBES))
        if problem.is_poisson:
            return [thinning_probe(problem, rng) for _ in repeats]
        image = problem.layout.arrange(problem.image)
        ties = find_ties([as_planes(image, inside(problem.weights) if problem.weighted else None)])
        if ties.quantum:
            # Counts, which crowd at their lowest value, have long tails. Rounded readings have
            # none, and there a long jump is texture.
            tails = 4 if np.mean(self.target == self.target.min()) > 0.2 else 1
            reach = tails * max(ties.quantum / problem.scale, 2 * self.noise)
            return [redraw_probe(problem, reach, self.noisy, rng) for _ in repeats]
        self.noisy &= ~np.isin(image, ties.stuck)
        return [sign_probe(problem, self.noise, self.noisy, rng)]

    def _response(self, k: int, solution: Floats, betas: Betas) -> float:
        settings = rough_settings(self.problem, self.alpha, betas)
        found = minimise(self.probed[k], settings, betas, self.run, self.states[k])
        self.states[k], self.n_iter = found.state, self.n_iter + found.n_iter
        response = inside(found.state.solution()) - solution
        return float(np.einsum("ijkl,ijkl", self.gauges[k], response))
