"""The fast method for one penalty: fused primal-dual sweeps, with step lengths that adapt.

A square is strongly convex, so the primal step ``tau`` can shrink like ``1 / k`` while the dual
steps grow, which accelerates the method (Chambolle and Pock). Weights, gaps, alpha and the other
losses change the best rate, so it is steered by whichever share of the duality gap is the larger.
"""

import math
from typing import NamedTuple

import numpy as np

from skdiffreg._core.objective.bounds import round_towards
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.certificate import Certificate
from skdiffreg.denoising._images.kernels import sweeps as kernels
from skdiffreg.denoising._images.kernels.losses import DataFit
from skdiffreg.denoising._images.layout import CHANNEL
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solvers.bands import Bands
from skdiffreg.denoising._images.solvers.precision import suits_single
from skdiffreg.denoising._images.state import State

_RELAXATION = 1.9
_STEPS_PER_TABLE = 2**14
_VAST = 1e25  # It stands for infinity, which a weight of 0 would turn into NaN.


class _StepRule(NamedTuple):
    """How ``tau`` follows the certificates."""

    best_lag: float  # The lag at which the gap falls fastest.
    least: float  # The range of one change.
    most: float
    headroom: float  # How far it may outgrow its first value, where it is not damped.
    shortest: float = 0.0


_STRONGLY_CONVEX = _StepRule(0.15, 0.7, 2, 1)
# Where the loss is not strongly convex, nothing else shortens the steps, so these may do it faster.
_WITH_GAPS = _StepRule(100, 0.5, 2, 1)
_WEAKLY_CONVEX = _StepRule(30, 0.5, 3, 1000)
_POISSON_GRADIENT = _StepRule(0.5, 0.5, 3, 1000)
# Wide areas without a count settle in slow waves, of which the lag says little.
_SPARSE_COUNTS = _StepRule(30, 0.5, 3, 3, 0.3)


def _step_rule(problem: ImageProblem, order: int) -> _StepRule:
    if problem.loss.has_link and problem.has_empty_areas:
        return _SPARSE_COUNTS
    if problem.loss.has_link and order == 1 and problem.loose is None:
        return _POISSON_GRADIENT
    if problem.loss.has_link or problem.loss.is_lipschitz:
        return _WEAKLY_CONVEX
    return _STRONGLY_CONVEX if problem.loose is None else _WITH_GAPS


class Sweeps:
    """Each step is one pass over the image, for the primal and the dual update together."""

    def __init__(self, problem: ImageProblem, state: State, bands: Bands) -> None:
        self.problem, self.state, self.bands = problem, state, bands
        self.first_check = 20 if state.step_length is None else max(8, state.expected_steps)
        self.max_iter = min(max(10**9 // problem.data.size, 50_000), 10**6)
        self.n_iter = 0
        self.rule = _step_rule(problem, state.order)
        # Beyond this, the dual step that is left for the gradient fit holds everything up.
        self.longest = 0.5 / math.sqrt(max(state.alpha, 0.0025))
        if self.rule is _STRONGLY_CONVEX:
            self.tau, self.damping = min(self.longest, 0.5), 0.7
        else:
            # Only the penalty moves a gap or an outlier, so the steps stay long, and the longer
            # if it is weak beside the distances to be covered.
            beta, near = state.last.beta, problem.plain and problem.grain == 1
            span = 1.0 if near else min(1.0, 100 * max(problem.step, beta))
            self.tau = max(min(self.longest, 0.3), 0.05 * span / beta / (1 + state.alpha))
            self.longest, self.damping = self.tau * self.rule.headroom, 0.0
        if state.step_length is not None:
            self.tau = min(self.tau if self.damping else self.longest, 1.5 * state.step_length)
        self.fit = _data_fit(problem, state.dtype)

    def advance(self, n_steps: int) -> None:
        """Sweep; the last one is not over-relaxed, so that it ends on a projection."""
        for remaining in range(n_steps, 0, -_STEPS_PER_TABLE):
            taus = 1 / (1 / self.tau + self.damping * np.arange(min(remaining, _STEPS_PER_TABLE)))
            steps = self._table(taus)
            steps[-1, kernels.RELAXATION] = 1
            self.bands.sweep(self._sweep, steps)
            self.tau = self.state.step_length = float(taus[-1])
        self.n_iter += n_steps

    def adapt(self, certificate: Certificate, tol: float) -> None:
        """Lengthen the steps on the side that lags."""
        if not certificate.exhausted:
            best_lag, least, most, _, shortest = self.rule
            factor = min(max((certificate.lag / best_lag) ** 0.25, least), most)
            self.tau = min(max(self.tau * factor, shortest), self.longest)
            self.damping /= factor
        if not suits_single(self.problem, self.state, certificate, tol, self.n_iter):
            self.state.convert(np.float64)
            self.fit = _data_fit(self.problem, self.state.dtype)

    def _table(self, taus: Floats) -> Floats:
        """Return the longest dual steps for which ``tau sum sigma |L|^2 <= 1``."""
        norm, state = self.problem.layout.norm, self.state
        slope_sigmas = np.minimum(1 / (2 * norm(1) * taus), 0.3 * state.alpha)
        sigmas = (1 / taus - norm(1) * slope_sigmas) / norm(state.order)
        steps = np.empty((len(taus), kernels.N_STEPS), state.dtype)
        steps[:, kernels.RELAXATION] = _RELAXATION
        steps[:, kernels.TAU] = taus
        steps[:, kernels.SIGMA] = sigmas / state.last.beta
        steps[:, kernels.SLOPE_SIGMA] = slope_sigmas
        return steps

    def _sweep(self, steps: Floats, region: tuple[int, int, int, int]) -> None:
        layout, state, image = self.problem.layout, self.state, self.state.last.image
        penalty, slope = state.last.for_kernels(layout, state.order), state.slope_fit(layout)
        sides = layout.sides(image)
        kernels.sweep(self.fit, penalty, slope, sides, steps, spare_line(state.last.dual), region)


def spare_line(dual: Floats) -> Floats | None:
    """Return the room in which a kernel gathers a row's norms, if it needs any."""
    return (
        np.empty(dual.shape[-1], dual.dtype)
        if dual.shape[1 + CHANNEL] > 1 or len(dual) == 9
        else None
    )


def _data_fit(problem: ImageProblem, dtype: np.dtype) -> DataFit:
    data, weights = (a.astype(dtype, copy=False).ravel() for a in (problem.data, problem.weights))
    if problem.plain:
        return DataFit(data, weights, None, None)
    low, high = problem.box
    # Rounded outwards, the bounds leave a pixel that rests on one exactly there after clipping.
    box = round_towards(low, dtype, -1), round_towards(high, dtype, 1)
    delta = None if problem.loss.has_link else dtype.type(min(problem.delta, _VAST))
    return DataFit(data, weights, box, delta)
