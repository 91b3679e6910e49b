"""The compiled steps of `interior_point`, over terms whose dual variable lies in a box.

Term ``j`` is a function of ``x = arguments[at[j]] - centre[j]``::

    max over low <= y <= high of  y x - softness y^2 / 2.

That is ``beta |x|`` for the box ``[-beta, beta]``, the quantile loss for a lopsided box, Huber's
loss with a softness, and the constraint ``x >= 0`` for the box ``[-inf, 0]``. With the slacks
``s = (high - y, y - low)`` and their multipliers ``m``, the optimality conditions are ::

    x - softness y = m[0] - m[1],    m s = 0.

Newton's step towards ``m s = target`` is ``dy = curvature (dx + residual)``, where ::

    curvature = 1 / (softness + m[0] / s[0] + m[1] / s[1]),
    residual = x - softness y - target[0] / s[0] + target[1] / s[1].
"""

from typing import NamedTuple

from skdiffreg._core.running.jit import unsigned, workspace_kernel
from skdiffreg._core.typing import Floats, Indices

FAR = 1e100  # It stands for an infinite side of a box.


class BoxTerms(NamedTuple):
    """The terms, with one entry for each."""

    at: Indices
    centre: Floats
    softness: Floats
    low: Floats
    high: Floats
    share: Floats  # Of the barrier parameter, at which this term's products aim.


class BoxIterate(NamedTuple):
    """The terms' unknowns. In pairs of rows, 0 is for the upper side and 1 for the lower."""

    dual: Floats
    multipliers: Floats
    slacks: Floats
    targets: Floats  # Of the products, over their slacks.
    decreases: Floats  # The largest share of a multiplier (row 0) or slack (1) that a step takes.
    curvature: Floats
    residual: Floats
    dual_step: Floats


@workspace_kernel
def add_curvatures(terms: BoxTerms, state: BoxIterate, ridge: float, hessian: Floats) -> None:
    """Add each term's curvature, at most ``1 / ridge``, to a diagonal; set the targets to 0."""
    multipliers, slacks = state.multipliers, state.slacks
    for j in range(len(terms.at)):
        barrier = multipliers[0, j] / slacks[0, j] + multipliers[1, j] / slacks[1, j]
        state.curvature[j] = 1 / (terms.softness[j] + ridge + barrier)
        state.targets[0, j] = state.targets[1, j] = 0.0
    for j in range(len(terms.at)):
        hessian[unsigned(terms.at[j])] += state.curvature[j]


@workspace_kernel
def add_right_side(terms: BoxTerms, state: BoxIterate, arguments: Floats, right: Floats) -> None:
    """Add the terms' part to the right-hand side of Newton's system."""
    for j in range(len(terms.at)):
        at, dual = unsigned(terms.at[j]), state.dual[j]
        x = arguments[at] - terms.centre[j]
        residual = x - terms.softness[j] * dual - state.targets[0, j] + state.targets[1, j]
        state.residual[j] = residual
        right[at] -= dual + state.curvature[j] * residual


@workspace_kernel
def find_dual_step(terms: BoxTerms, state: BoxIterate, step: Floats) -> None:
    """Recover the duals' step from the arguments', and what it takes of multipliers and slacks."""
    multipliers, slacks, targets = state.multipliers, state.slacks, state.targets
    for j in range(len(terms.at)):
        state.dual_step[j] = state.curvature[j] * (step[unsigned(terms.at[j])] + state.residual[j])
    for j in range(len(terms.at)):
        upper, lower = state.dual_step[j] / slacks[0, j], -state.dual_step[j] / slacks[1, j]
        first = upper + targets[0, j] / multipliers[0, j]
        second = lower + targets[1, j] / multipliers[1, j]
        state.decreases[0, j] = 1 - (first if first < second else second)
        state.decreases[1, j] = upper if upper > lower else lower


@workspace_kernel
def set_targets(terms: BoxTerms, state: BoxIterate, centre: float, weight: float) -> None:
    """Aim at shares of ``centre``, less ``weight`` times the predictor's second-order term."""
    for side in range(2):
        for j in range(len(state.dual)):
            closing, inverse = state.dual_step[j] * (1 - 2 * side), 1 / state.slacks[side, j]
            change = state.multipliers[side, j] * (closing * inverse - 1)
            state.targets[side, j] = (centre * terms.share[j] + weight * change * closing) * inverse


@workspace_kernel
def take_step(state: BoxIterate, primal: float, dual: float) -> float:
    """Move the multipliers and the duals by these lengths; return the sum of the products."""
    total = 0.0
    for side in range(2):
        for j in range(len(state.dual)):
            closing, slack = state.dual_step[j] * (1 - 2 * side), state.slacks[side, j]
            change = state.targets[side, j] + state.multipliers[side, j] * (closing / slack - 1)
            state.multipliers[side, j] += primal * change
            state.slacks[side, j] = slack - dual * closing
            total += state.multipliers[side, j] * state.slacks[side, j]
    for j in range(len(state.dual)):
        state.dual[j] += dual * state.dual_step[j]
    return total


@workspace_kernel
def fenchel_gap(
    terms: BoxTerms, state: BoxIterate, arguments: Floats, correction: Floats
) -> tuple[float, float]:
    """Return the terms' duality gap at corrected duals, and how far those lie outside their boxes.

    The distance to a side comes from its slack, which keeps the digits that the dual has lost.
    """
    gap = outside = 0.0
    for j in range(len(terms.at)):
        x, softness = arguments[unsigned(terms.at[j])] - terms.centre[j], terms.softness[j]
        if terms.low[j] == -FAR or terms.high[j] == FAR:  # Rounding may have crossed a constraint.
            x = abs(x) if terms.low[j] == -FAR else -abs(x)
        above, below = state.slacks[0, j] - correction[j], state.slacks[1, j] + correction[j]
        slope = x - softness * (state.dual[j] + correction[j])  # Of the term, in its dual.
        room = abs(above if slope > 0 else below)
        distance = abs(slope) / softness if softness * room > abs(slope) else room
        gap += distance * (abs(slope) - softness * distance / 2)
        outside -= (above if above < 0 else 0.0) + (below if below < 0 else 0.0)
    return gap, outside
