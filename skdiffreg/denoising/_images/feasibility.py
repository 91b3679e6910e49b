"""Dual feasibility: at each pixel, ``-p = -beta L' V`` must be a slope of the loss or a bound."""

import math

import numpy as np

from skdiffreg._core.objective.bounds import UNBOUNDED, Bounds
from skdiffreg._core.objective.loss import Weights
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.flat import combine, flat_basis, moments, weighted_projection
from skdiffreg.denoising._images.layout import inside
from skdiffreg.denoising._images.problem import LOOSE_WEIGHT, ImageProblem
from skdiffreg.denoising._images.state import State

# In units of beta, a ``p`` this small is the rounding of one that is 0.
_ROUNDING = 1e-13
_MOST_ROOM = 1e8
_AT_BOUND = 1e-6  # An interior-point method stops this far short of one.


def fenchel_gap(problem: ImageProblem, state: State, p: Floats) -> float:
    """Return the data term's share of the duality gap.

    ``-p`` is split into a slope that the loss has within the bounds, and the bounds' multipliers.
    """
    f, u, w = map(inside, (problem.data, state.last.image, problem.weights))
    low, high = _enclosure(problem, state)
    slope = np.clip(-p, *_slopes(problem, low, high))
    rest, total = -p - slope, 0.0
    for bound, multiplier in ((low, np.minimum(rest, 0)), (high, np.maximum(rest, 0))):
        if math.isfinite(bound):
            total += float(np.sum(multiplier * (bound - u)))
        elif np.abs(multiplier).max() > _ROUNDING * state.last.beta:
            return math.inf
    return total + float(np.sum(problem.loss.gap(f, u, slope, w)))


def feasible_scale(problem: ImageProblem, p: Floats) -> float:
    """Return the factor that brings ``p`` within Huber's slopes, wherever no bound helps."""
    if not problem.loss.is_lipschitz:
        return 1.0
    w, (low, high) = inside(problem.weights), problem.box
    excess = p * np.divide(1, np.sqrt(w), out=np.zeros(w.shape), where=w > 0) / problem.delta
    return 1 / max(1.0, excess.max() * (low == -math.inf), -excess.min() * (high == math.inf))


def feasible_dual(problem: ImageProblem, state: State, p: Floats, level: bool) -> Floats | None:
    """Return a feasible ``p`` near the given one, which is ``beta L' V`` for some ``V``.

    Where the weight is small, or with ``level`` everywhere, it is the loss's own slope.
    """
    f, w, loss = inside(problem.data), inside(problem.weights), problem.loss
    u = inside(state.solution())
    if problem.plain and not level and problem.loose is None:
        return p.copy()
    room = w if problem.plain else loss.curvature(f, u, w)
    kept = np.where(level | (w < LOOSE_WEIGHT), -loss.derivative(f, u, w), p)
    if problem.plain and not level:
        # A gap's ``p`` moves to the nearest known pixel, so that V changes only near by.
        kept += np.bincount(problem.nearest_known, (p - kept).ravel(), kept.size).reshape(f.shape)
    if problem.loss.has_link:  # No rate is negative.
        kept = np.minimum(kept, w * f)
        room = w * f - kept
    if problem.bounds != UNBOUNDED:
        near = _AT_BOUND * problem.grain
        at_low, at_high = u <= problem.box[0] + near, u >= problem.box[1] - near
        if level:
            room = room + _MOST_ROOM * (at_low | at_high)
        else:  # An active bound's multiplier takes any ``p`` of the right sign.
            kept = np.where((at_low & (p > kept)) | (at_high & (p < kept)), p, kept)
    # ``p`` must be orthogonal to the flat images. The pixels that have room share the change.
    basis, room = flat_basis(problem), np.minimum(room, _MOST_ROOM)
    size = np.abs(kept).sum() + state.last.beta
    # The gradient fit's part need not be, and stays.
    fixed = 0.0 if state.slope is None else problem.layout.penalty(1).adjoint(inside(state.slope))
    for _ in basis[:2]:  # The equations of a plane can be ill-conditioned, so refine once.
        kept -= room * combine(basis, weighted_projection(basis, room, kept - fixed))
    return kept if np.abs(moments(basis, kept - fixed)).max() <= _ROUNDING * size else None


def _slopes(
    problem: ImageProblem, low: float = -math.inf, high: float = math.inf
) -> tuple[Weights, Weights]:
    """Return the least and the greatest slope of the loss between two values."""
    f, w, loss = inside(problem.data), inside(problem.weights), problem.loss
    least, most = (
        loss.derivative(f, np.asarray(end), w) if math.isfinite(end) else np.where(w > 0, limit, 0)
        for end, limit in zip((low, high), loss.slopes(f, w), strict=True)
    )
    return least, most


def _enclosure(problem: ImageProblem, state: State) -> Bounds:
    """Return bounds that hold an optimum. Total variation alone never leaves the data's range."""
    if state.order > 1 or state.alpha:
        return problem.box
    ends = np.array([inside(problem.data).min(), inside(problem.data).max()])
    if problem.loss.has_link:
        ends = np.log(ends, out=np.full(2, -np.inf), where=ends > 0)
    low, high = np.clip(ends, *problem.box).tolist()
    return low, high
