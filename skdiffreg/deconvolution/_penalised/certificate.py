"""The duality gap: a proof of how far an objective is from the optimum.

Multipliers ``y``, ``p`` and ``s`` with ``A' y + D' p + s = 0`` and ``|p| <= beta`` bound the
optimum from below by ``<y, background> - F*(y) - max <s, z>``, the maximum being over the bounds. A
solver's multipliers leave a residual in that equation. ``s`` cancels what it can, ``y`` the part
that no ``D' p`` can cancel, and ``p`` the rest. Then all shrink together until ``p`` is short
enough.
"""

import numpy as np

from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.problem import (
    EPS,
    LowerBound,
    Multipliers,
    PenalisedProblem,
    Proof,
)
from skdiffreg.operators._penalties import lengths

_ROUNDING = 1e3 * EPS  # Of a residual, relative to the data.


def prove(problem: PenalisedProblem, beta: float, z: Floats, bound: LowerBound) -> Proof:
    """Measure a point within the bounds against a lower bound."""
    misfit = problem.misfit.value(problem.expected(z))
    # Counts near their fit lose their digits in a difference, not in its square.
    excused = problem.n_known * (_ROUNDING**2 * 1e6 if problem.loss.is_quadratic else _ROUNDING)
    return Proof(misfit + problem.penalty(z, beta), misfit, bound, excused)


def lower_bound(problem: PenalisedProblem, beta: float, multipliers: Multipliers) -> LowerBound:
    """Repair some multipliers, and return the bound that they then prove."""
    forward, first = problem.forward, problem.penalties[0]
    y = problem.misfit.censor(multipliers.misfit.astype(np.float64))
    residual = np.ascontiguousarray(forward.adjoint(y))
    for penalty, p in zip(problem.penalties, multipliers.penalties, strict=True):
        residual += penalty.adjoint(p.astype(np.float64, copy=False))
    s = None
    if multipliers.bounds is not None:
        s = _absorb(problem, multipliers.bounds, residual)
        residual += s
    if len(problem.seen):
        null_space_correction = problem.null_space_correction(residual)
        y -= null_space_correction
        residual -= forward.adjoint(null_space_correction)
        del null_space_correction

    excess = problem.misfit.infeasibility(y)
    if beta > 0:
        repaired = first.preimage(residual)
        residual -= first.adjoint(repaired)
        repaired -= multipliers.penalties[0]
        for p, radius in zip(
            [repaired, *multipliers.penalties[1:]], problem.radii(beta), strict=True
        ):
            longest = lengths(p.astype(np.float64, copy=False)).max(initial=0)
            excess = max(excess, float(longest) / radius)
    if not np.abs(residual).max() <= _ROUNDING * max(1.0, beta, np.abs(y).max()):
        return LowerBound(0.0)  # The optimum is never negative.
    y /= excess
    bound = -problem.misfit.conjugate(y) - (0.0 if s is None else _support(problem, s) / excess)
    bound += float(np.sum(y * problem.background))
    return LowerBound(bound, float(y.sum())) if bound > 0 else LowerBound(0.0)


def _absorb(problem: PenalisedProblem, s: Floats, residual: Floats) -> Floats:
    """Let the active bounds' multipliers cancel the residual, as far as their signs allow."""
    return np.where(s * residual < 0, -residual, 0.0)


def _support(problem: PenalisedProblem, s: Floats) -> float:
    """Return the largest ``<s, z>`` within the bounds."""
    below = 0.0 if problem.low is None else np.sum(np.minimum(s, 0) * problem.low)
    above = 0.0 if problem.high is None else np.sum(np.maximum(s, 0) * problem.high)
    return float(below + above)
