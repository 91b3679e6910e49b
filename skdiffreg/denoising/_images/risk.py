"""Stein's unbiased estimate of the error (SURE), with a random probe for the degrees of freedom.

With ``N`` known values, noise of variance ``s^2 / w`` and ``df = trace(du / df)``, the mean of
``w (u - truth)^2`` is estimated by ``(sum w (u - f)^2 - N s^2 + 2 s^2 df) / N``. For random signs
``b`` and a small ``h``, ``df`` is about ``<b, u(f + h b) - u(f)> / h``.
"""

from dataclasses import replace

import numpy as np

from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.problem import LOOSE_WEIGHT, ImageProblem, inside, pad
from skdiffreg.denoising._images.solve import ImageSettings, minimise
from skdiffreg.denoising._images.state import Betas, State

# Any seed that callers are unlikely to have made their noise with.
_SEED = 0x5EED_D1FF
# The probe, in units of the noise: it adds a hundredth to the variance.
_PROBE_SIZE = 0.1
# A solver's errors do not correlate with the probe's signs, so a rough solution will do.
_ROUGH_TOL = 1e-3
# The sum of inf-convolution's parts settles long before the gap can prove it.
_ROUGH_SPECTRAL_STEPS = 30


def rough_settings(alpha: float, betas: Betas) -> ImageSettings:
    """Return the settings of a solve that only has to rank its betas."""
    return ImageSettings(
        alpha, "fast", _ROUGH_TOL, _ROUGH_SPECTRAL_STEPS if len(betas) == 2 else None
    )


class RiskEstimator:
    """SURE for the solutions of one problem. Each probe solve starts from the one before."""

    def __init__(self, problem: ImageProblem, alpha: float, noise_std: float, run: Run) -> None:
        self.problem, self.alpha, self.run = problem, alpha, replace(run, verbose=False)
        self.noise = problem.reduce_noise(noise_std)
        weights, shape = inside(problem.weights), inside(problem.data).shape
        self.n_known = np.count_nonzero(np.broadcast_to(weights, shape))
        signs = np.random.default_rng(_SEED).integers(0, 2, shape, np.int8) * 2 - 1
        # The bounds keep the probe clear of rounding and of overflow, whatever the noise is.
        size = min(max(_PROBE_SIZE * self.noise, 1e-9), 1.0)
        sizes = size / np.sqrt(np.maximum(weights, LOOSE_WEIGHT))
        self.probed = replace(problem, data=problem.data + pad(signs * sizes), constant=False)
        self.inverse_probe = pad(signs * ((weights > 0) / sizes))
        self.state: State | None = None
        self.n_iter = 0

    def __call__(self, state: State, betas: Betas) -> float:
        """Return the risk of the solution for ``betas``, in the caller's units."""
        return self.problem.restore_objective(self.relative(state, betas))

    def relative(self, state: State, betas: Betas) -> float:
        """Return the risk in the problem's units."""
        solution = state.solution()
        misfit = solution - self.problem.data
        residual = float(np.einsum("ijk,ijk", self.problem.weights * misfit, misfit))
        freedom = self._degrees_of_freedom(solution, betas) if self.noise else 0.0
        return (residual + self.noise**2 * (2 * freedom - self.n_known)) / self.n_known

    def _degrees_of_freedom(self, solution: Floats, betas: Betas) -> float:
        settings = rough_settings(self.alpha, betas)
        found = minimise(self.probed, settings, betas, self.run, self.state)
        self.state, self.n_iter = found.state, self.n_iter + found.n_iter
        return float(np.einsum("ijk,ijk", self.inverse_probe, found.state.solution() - solution))
