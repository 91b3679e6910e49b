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

The terms of a block of problems, its rows, lie end to end. Each kernel visits the given ``rows``.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    """The terms' unknowns. In a pair, 0 is for the upper side and 1 for the lower."""

    starts: NDArray[np.uintp]  # Each row's first term, and then the number of terms.
    multipliers: Floats
    slacks: Floats
    targets: Floats  # Of the products, over their slacks.
    dual: Floats
    curvature: Floats
    dual_step: Floats  # Until that is found, the residual.
    decreases: Floats  # The larger share of its two slacks that the dual step takes.


@workspace_kernel
def centre_start(
    terms: BoxTerms,
    state: BoxIterate,
    arguments: Floats,
    sizes: Floats,
    widest: float,
    products: Floats,
) -> None:
    """Start the products at shares of a row's size, with the multipliers adding up to their ``x``.

    The slack of a constraint is at most ``widest``. ``products`` gets each row's sum.
    """
    for row in range(len(sizes)):
        total = 0.0
        for j in range(state.starts[row], state.starts[row + 1]):
            x, size = (
                arguments[unsigned(terms.at[j])] - terms.centre[j],
                sizes[row] * terms.share[j],
            )
            low, high = terms.low[j], terms.high[j]
            above, below = high, -low
            dual = excess = 0.0
            if low == -FAR and high < FAR:
                above = size / max(x, size / widest)
                dual = high - above
            elif high == FAR and low > -FAR:
                below = size / max(-x, size / widest)
                dual = low + below
            elif terms.softness[j] == 0:
                excess = x
            state.dual[j] = dual
            state.slacks[0, j], state.slacks[1, j] = above, below
            state.multipliers[0, j] = size / above + max(excess, 0.0)
            state.multipliers[1, j] = size / below + max(-excess, 0.0)
            total += state.multipliers[0, j] * above + state.multipliers[1, j] * below
        products[row] = total


@workspace_kernel
def add_curvatures(
    terms: BoxTerms, state: BoxIterate, rows: Indices, ridge: float, hessian: Floats
) -> None:
    """Add each term's curvature, at most ``1 / ridge``, to a diagonal; set the targets to 0."""
    multipliers, slacks = state.multipliers, state.slacks
    for row in rows:
        start, stop = state.starts[row], state.starts[row + 1]
        for j in range(start, stop):
            barrier = multipliers[0, j] / slacks[0, j] + multipliers[1, j] / slacks[1, j]
            state.curvature[j] = 1 / (terms.softness[j] + ridge + barrier)
            state.targets[0, j] = state.targets[1, j] = 0.0
        for j in range(start, stop):
            hessian[unsigned(terms.at[j])] += state.curvature[j]


@workspace_kernel
def add_right_side(
    terms: BoxTerms, state: BoxIterate, rows: Indices, arguments: Floats, right: Floats
) -> None:
    """Add the terms' part to the right-hand side of Newton's system."""
    for row in rows:
        for j in range(state.starts[row], state.starts[row + 1]):
            at = unsigned(terms.at[j])
            dual = state.dual[j]
            x = arguments[at] - terms.centre[j]
            residual = x - terms.softness[j] * dual - state.targets[0, j] + state.targets[1, j]
            state.dual_step[j] = residual
            right[at] -= dual + state.curvature[j] * residual


@workspace_kernel
def find_dual_step(
    terms: BoxTerms, state: BoxIterate, rows: Indices, step: Floats, lengths: Floats
) -> None:
    """Recover the duals' step from the arguments'.

    ``lengths`` gets how far, up to 1, a row's multipliers (0) and slacks (1) stay positive along
    it. It is left alone where the step is not finite.
    """
    multipliers, slacks, targets = state.multipliers, state.slacks, state.targets
    for row in rows:
        start, stop = state.starts[row], state.starts[row + 1]
        for j in range(start, stop):
            residual = state.dual_step[j]
            state.dual_step[j] = state.curvature[j] * (step[unsigned(terms.at[j])] + residual)
        # The largest shares that the step takes. Positive floats have the order of their bits, and
        # only a maximum of integers vectorises.
        primal = dual = np.float64(1.0).view(np.int64)
        total = 0.0
        for j in range(start, stop):
            upper, lower = state.dual_step[j] / slacks[0, j], -state.dual_step[j] / slacks[1, j]
            first = upper + targets[0, j] / multipliers[0, j]
            second = lower + targets[1, j] / multipliers[1, j]
            of_multipliers = np.float64(1 - (first if first < second else second))
            of_slacks = np.float64(upper if upper > lower else lower)
            state.decreases[j] = of_slacks
            primal = max(primal, of_multipliers.view(np.int64))
            dual = max(dual, of_slacks.view(np.int64))
            total += first + second
        if math.isfinite(total):
            lengths[0, row] = 1 / np.int64(primal).view(np.float64)
            lengths[1, row] = 1 / np.int64(dual).view(np.float64)


@workspace_kernel
def set_targets(
    terms: BoxTerms, state: BoxIterate, rows: Indices, lengths: Floats, mean_products: Floats
) -> None:
    """Aim at shares of ``(1 - length)^3 mean_product``, less the predictor's second-order term."""
    for row in rows:
        length = min(lengths[0, row], lengths[1, row])
        centre = (1 - length) ** 3 * mean_products[row]
        damping = math.sqrt(length)  # A short predictor says little about that term.
        for side in range(2):
            for j in range(state.starts[row], state.starts[row + 1]):
                closing = state.dual_step[j] * (1 - 2 * side)
                inverse = 1 / state.slacks[side, j]
                change = state.multipliers[side, j] * (closing * inverse - 1)
                product = centre * terms.share[j] + damping * change * closing
                state.targets[side, j] = product * inverse


@workspace_kernel
def take_step(state: BoxIterate, rows: Indices, lengths: Floats, products: Floats) -> None:
    """Move the multipliers by ``lengths[0]`` and the duals by ``lengths[1]``; sum the products."""
    for row in rows:
        start, stop = state.starts[row], state.starts[row + 1]
        primal, dual = lengths[0, row], lengths[1, row]
        if primal == 0:  # Its step need not be finite.
            continue
        total = 0.0
        for side in range(2):
            for j in range(start, stop):
                closing = state.dual_step[j] * (1 - 2 * side)
                slack = state.slacks[side, j]
                change = state.targets[side, j] + state.multipliers[side, j] * (closing / slack - 1)
                state.multipliers[side, j] += primal * change
                state.slacks[side, j] = slack - dual * closing
                total += state.multipliers[side, j] * state.slacks[side, j]
        for j in range(start, stop):
            state.dual[j] += dual * state.dual_step[j]
        products[row] = total


@workspace_kernel
def fenchel_gaps(
    terms: BoxTerms, state: BoxIterate, arguments: Floats, correction: Floats, sums: Floats
) -> None:
    """Sum each row's duality gap at corrected duals (0), and how far those leave their boxes (1).

    The distance to a side comes from its slack, which keeps the digits that the dual has lost.
    """
    for row in range(sums.shape[1]):
        gap = outside = 0.0
        for j in range(state.starts[row], state.starts[row + 1]):
            x = arguments[unsigned(terms.at[j])] - terms.centre[j]
            softness = terms.softness[j]
            if (terms.low[j] == -FAR) != (terms.high[j] == FAR):  # Rounding may cross a constraint.
                x = abs(x) if terms.low[j] == -FAR else -abs(x)
            above, below = state.slacks[0, j] - correction[j], state.slacks[1, j] + correction[j]
            slope = x - softness * (state.dual[j] + correction[j])  # Of the term, in its dual.
            room = abs(above if slope > 0 else below)
            distance = abs(slope) / softness if softness * room > abs(slope) else room
            gap += distance * (abs(slope) - softness * distance / 2)
            outside -= (above if above < 0 else 0.0) + (below if below < 0 else 0.0)
        sums[0, row] = gap
        sums[1, row] = outside
