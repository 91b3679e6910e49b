"""The fast method for one penalty: fused primal-dual sweeps, with step lengths that adapt.

The data term is strongly convex, so the primal step ``tau`` can shrink like ``1 / k`` while the
dual steps grow, which accelerates the method (Chambolle and Pock). Weights, gaps and alpha change
the best rate, so it is steered by whichever share of the duality gap is the larger.
"""

import math

import numpy as np

from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images import kernels
from skdiffreg.denoising._images.certificate import Certificate
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solvers.bands import Bands
from skdiffreg.denoising._images.solvers.precision import suits_single
from skdiffreg.denoising._images.state import State

_RELAXATION = 1.9
# The lag of a certificate at which its gap falls fastest.
_BEST_LAG, _BEST_GAPPY_LAG = 0.15, 50.0
_STEPS_PER_TABLE = 2**14


class Sweeps:
    """Each step is one pass over the image, for the primal and the dual update together."""

    def __init__(self, problem: ImageProblem, state: State, bands: Bands) -> None:
        self.problem, self.state, self.bands = problem, state, bands
        self.first_check = 20 if state.pace is None else max(8, state.expected_steps)
        self.max_iter = min(max(10**9 // problem.data.size, 50_000), 10**6)
        self.n_iter = 0
        # Beyond this, the dual step that is left for the gradient fit holds everything up.
        self.longest = 0.5 / math.sqrt(max(state.alpha, 0.0025))
        if problem.loose is None:
            self.tau, self.damping = min(self.longest, 0.5), 0.7
        else:
            # Only the penalty moves a gap, so the steps stay long, and the longer if it is weak.
            self.longest = max(min(self.longest, 0.3), 0.05 / state.last.beta / (1 + state.alpha))
            self.tau, self.damping = self.longest, 0.0
        if state.pace is not None:
            self.tau = min(self.tau, 1.5 * state.pace)
        self._load()

    def _load(self) -> None:
        self.data = self.problem.data.astype(self.state.dtype, copy=False)
        self.weights = self.problem.weights.astype(self.state.dtype, copy=False)

    def advance(self, n_steps: int) -> None:
        """Sweep; the last one is not over-relaxed, so that it ends on a projection."""
        for remaining in range(n_steps, 0, -_STEPS_PER_TABLE):
            taus = 1 / (1 / self.tau + self.damping * np.arange(min(remaining, _STEPS_PER_TABLE)))
            steps = self._table(taus)
            steps[-1, kernels.RELAXATION] = 1
            self.bands.sweep(self._sweep, steps)
            self.tau = self.state.pace = float(taus[-1])
        self.n_iter += n_steps

    def adapt(self, certificate: Certificate, tol: float) -> None:
        """Lengthen the steps on the side that lags."""
        # With gaps, nothing else shortens the steps, so this may do it faster.
        best_lag, least = (_BEST_LAG, 0.7) if self.problem.loose is None else (_BEST_GAPPY_LAG, 0.5)
        factor = min(max((certificate.lag / best_lag) ** 0.25, least), 2)
        self.tau, self.damping = min(self.tau * factor, self.longest), self.damping / factor
        if not suits_single(self.problem, self.state, certificate, tol, self.n_iter):
            self.state.convert(np.float64)
            self._load()

    def _table(self, taus: Floats) -> Floats:
        """Return the longest dual steps for which ``tau sum sigma |L|^2 <= 1``."""
        ((order, part),) = self.state.parts.items()
        slope_sigmas = np.minimum(1 / (16 * taus), 0.3 * self.state.alpha)
        sigmas = (1 / taus - 8 * slope_sigmas) / 8**order  # |D_order|^2 is at most 8^order.
        steps = np.zeros((len(taus), kernels.N_STEPS), self.state.dtype)
        steps[:, kernels.RELAXATION] = _RELAXATION
        steps[:, kernels.SLOPE_SIGMA] = slope_sigmas
        steps[:, kernels.TAU_1 + order - 1] = taus
        steps[:, kernels.SIGMA_1 + order - 1] = sigmas / part.beta
        return steps

    def _sweep(self, steps: Floats, region: tuple[int, int, int, int]) -> None:
        spare = np.zeros(self.data.shape[2], self.data.dtype)
        kernels.sweep(self.data, self.weights, *self.state.terms(), steps, spare, region)
