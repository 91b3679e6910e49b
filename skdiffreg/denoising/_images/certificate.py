"""The duality gap: a proof of how far an image's objective is from the optimum.

For multipliers with ``|V| <= 1`` the gap is a sum of terms that are never negative ::

    beta sum (|L u| - <V, L u>)  +  1/2 sum force^2 / w,     force = w (u - f) + beta L' V,

and likewise for the gradient fit. The second term, the imbalance, is infinite unless the force
vanishes in the gaps and is the same on both parts. So the multipliers are first corrected until
it does and is, and then shrunk back into their unit balls.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images import kernels
from skdiffreg.denoising._images.calculus import AXES, difference, solve_poisson
from skdiffreg.denoising._images.problem import ImageProblem, inside
from skdiffreg.denoising._images.solvers.bands import Bands
from skdiffreg.denoising._images.state import State

_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Certificate:
    """An objective and its gap, in the units of the problem.

    Attributes
    ----------
    slack : float
        The share of the gap that longer dual steps reduce; longer primal steps reduce the rest.
    rounding : float
        The share that allows for rounding errors, and that no step reduces.
    excused : float
        A gap that `meets` accepts even when the optimum is 0.
    """

    objective: float
    gap: float
    slack: float
    rounding: float
    excused: float = 0.0

    def meets(self, tol: float) -> bool:
        """Tell whether the objective is within ``tol`` of the optimum, relative to that."""
        return self.gap <= tol * (self.objective - self.gap) + self.excused

    @property
    def lag(self) -> float:
        """The rest of the gap over its slack: how far the primal steps lag behind the dual."""
        return max(self.gap - self.slack, 1e-9 * self.gap) / max(self.slack, 1e-9 * self.gap)

    @property
    def relative_gap(self) -> float:
        """The gap as a share of the objective."""
        return self.gap / self.objective if self.objective else 0.0


def certify(
    problem: ImageProblem, state: State, bands: Bands, *, level: bool = False
) -> Certificate:
    """Bound the error of the images in ``state``, and of any within rounding of them.

    ``level`` corrects the force at every pixel, which proves a constant optimal when it is.
    """
    corrected = level or len(state.parts) > 1 or problem.loose is not None
    state = _in_double(state, with_duals=corrected)
    sums = _measure(problem, state, bands)
    slack = sums[kernels.PENALTY] - sums[kernels.ALIGNMENT]
    if corrected and min(part.beta for part in state.parts.values()) > 0:
        _balance(problem, state, level)
        sums = _measure(problem, state, bands)
    fit, penalty, alignment, imbalance, largest_square = sums
    shrink = 1 / math.sqrt(max(1.0, largest_square))
    # Shrinking turns the force into `shrink * force + (1 - shrink) * w (u - f)`.
    imbalance = (shrink * math.sqrt(imbalance) + (1 - shrink) * math.sqrt(fit)) ** 2
    objective = fit + penalty
    rounding = 8 * _EPS * (objective + _sensitivity(problem, state, fit, penalty))
    gap = max(penalty - shrink * alignment, 0.0) + imbalance + rounding
    # The optimum is not negative, which also covers a gap that is NaN.
    return Certificate(objective, gap if gap < objective else objective, slack, rounding)


def _sensitivity(problem: ImageProblem, state: State, fit: float, penalty: float) -> float:
    """Bound the rate at which the objective changes when all values move."""
    betas = sum(part.beta for part in state.parts.values())
    pull = math.sqrt(fit * problem.total_weight) * math.sqrt(1 + 8 * state.alpha)
    # Equal values are rounded alike, so a constant stays one.
    return pull + (betas * problem.data.size if penalty else 0.0)


def _in_double(state: State, *, with_duals: bool) -> State:
    """Return what `measure` reads; ``with_duals`` makes room for forces and corrections."""
    parts = {
        order: kernels.Part(
            part.image.astype(np.float64, copy=False),
            np.empty(part.image.shape if with_duals else (0, 0, 0)),
            part.dual.astype(np.float64) if with_duals else part.dual,
            part.beta,
        )
        for order, part in state.parts.items()
    }
    if with_duals and state.slope is not None:
        return replace(state, parts=parts, slope=state.slope.astype(np.float64, copy=False))
    return replace(state, parts=parts)


def _measure(problem: ImageProblem, state: State, bands: Bands) -> list[float]:
    data, weights = problem.data, problem.weights
    sums = np.zeros((len(data), kernels.N_SUMS))

    def measure_band(rows: tuple[int, int]) -> None:
        spare = np.zeros((2, data.shape[2]))
        kernels.measure(data, weights, *state.terms(), sums, spare, rows)

    bands.each(measure_band)
    totals = sums.sum(axis=0)
    totals[kernels.LARGEST_SQUARE] = sums[:, kernels.LARGEST_SQUARE].max()
    return totals.tolist()


def _balance(problem: ImageProblem, state: State, level: bool) -> None:
    """Correct the multipliers, so that all parts feel one force, which loose pixels do not."""
    force = inside(state.last.leading)
    kept = force
    if (freed := True if level else problem.loose) is not None:
        kept = np.where(freed, 0.0, force)
        # No multiplier changes the total force, so the pixels share it by weight.
        weights = np.broadcast_to(inside(problem.weights), force.shape)
        total = np.sum(force - kept, axis=AXES, keepdims=True)
        kept += weights * (total / weights.sum(axis=AXES, keepdims=True))
    for order, part in state.parts.items():
        if kept is not force or part is not state.last:
            _take_away(inside(part.leading) - kept, part, order)


def _take_away(force: Floats, part: kernels.Part, order: int) -> None:
    """Lower ``beta L' V`` by ``force``: ``D1' (D1 z)`` and ``D2' (z, z, 0, 0)`` are Laplacians."""
    potential = solve_poisson(force)
    # A correction this large spoils the proof anyway; the cap keeps its square finite.
    potential /= max(part.beta, 1e-100 * float(np.abs(potential).max()))
    for k, axis in enumerate(AXES):
        inside(part.dual)[:, k] -= difference(potential, axis) if order == 1 else potential
