"""The terms of an interior-point method, each a pull between two walls.

A term is the largest ``pull * x - give * pull ** 2 / 2`` for a pull from ``low`` to ``high``, where
``x = z[at] - centre``. Huber's and the quantile loss, absolute values and inequalities
all have this form. With the slacks ``high - pull`` and ``pull - low``, it is optimal where

    x - give * pull = rise - fall,    rise * (high - pull) = fall * (pull - low) = 0.

Newton's step towards products that equal ``aims`` moves the pull by ``stiffness * (dx + lag)``.
"""

from typing import NamedTuple

from skdiffreg._core.running.jit import unsigned, workspace_kernel
from skdiffreg._core.typing import Floats, Indices

FAR = 1e100  # A wall that is never reached.


class Terms(NamedTuple):
    """One entry for each term."""

    at: Indices
    centre: Floats
    give: Floats
    low: Floats
    high: Floats
    share: Floats  # Of the central path's product that this term aims at.


class Walls(NamedTuple):
    """The terms' unknowns. In pairs of rows, 0 is for the high wall and 1 for the low."""

    pull: Floats
    jumps: Floats  # Rise and fall.
    slacks: Floats
    aims: Floats  # Over their slacks.
    losses: Floats  # The largest share of a jump (row 0) or slack (row 1) that a whole step takes.
    stiffness: Floats
    lag: Floats
    change: Floats  # Of the pull, in a whole step.


@workspace_kernel
def stiffen(terms: Terms, walls: Walls, hessian: Floats) -> None:
    """Add each term's stiffness to ``hessian``, and aim every product at 0."""
    jumps, slacks = walls.jumps, walls.slacks
    for j in range(len(terms.at)):
        softness = terms.give[j] + jumps[0, j] / slacks[0, j] + jumps[1, j] / slacks[1, j]
        walls.stiffness[j] = 1 / softness
        walls.aims[0, j] = walls.aims[1, j] = 0.0
    for j in range(len(terms.at)):
        hessian[unsigned(terms.at[j])] += walls.stiffness[j]


@workspace_kernel
def push(terms: Terms, walls: Walls, z: Floats, force: Floats) -> None:
    """Add to ``force`` the right-hand side of Newton's system."""
    for j in range(len(terms.at)):
        at, pull = unsigned(terms.at[j]), walls.pull[j]
        lag = z[at] - terms.centre[j] - terms.give[j] * pull - walls.aims[0, j] + walls.aims[1, j]
        walls.lag[j] = lag
        force[at] -= pull + walls.stiffness[j] * lag


@workspace_kernel
def follow(terms: Terms, walls: Walls, step: Floats) -> None:
    """Find how the pulls change, and what share of its jumps and slacks each term would lose."""
    jumps, slacks, aims = walls.jumps, walls.slacks, walls.aims
    for j in range(len(terms.at)):
        walls.change[j] = walls.stiffness[j] * (step[unsigned(terms.at[j])] + walls.lag[j])
    for j in range(len(terms.at)):
        high, low = walls.change[j] / slacks[0, j], -walls.change[j] / slacks[1, j]
        rise, fall = high + aims[0, j] / jumps[0, j], low + aims[1, j] / jumps[1, j]
        walls.losses[0, j] = 1 - (rise if rise < fall else fall)
        walls.losses[1, j] = high if high > low else low


@workspace_kernel
def take_aim(terms: Terms, walls: Walls, centre: float, reach: float) -> None:
    """Aim at shares of ``centre``, less ``reach`` times the product of the predictor's changes."""
    for wall in range(2):
        for j in range(len(walls.pull)):
            closing, inverse = walls.change[j] * (1 - 2 * wall), 1 / walls.slacks[wall, j]
            move = walls.jumps[wall, j] * (closing * inverse - 1)
            walls.aims[wall, j] = (centre * terms.share[j] + reach * move * closing) * inverse


@workspace_kernel
def advance(walls: Walls, primal: float, dual: float) -> float:
    """Step by these lengths, and return the sum of the products."""
    total = 0.0
    for wall in range(2):
        for j in range(len(walls.pull)):
            closing, slack = walls.change[j] * (1 - 2 * wall), walls.slacks[wall, j]
            move = walls.aims[wall, j] + walls.jumps[wall, j] * (closing / slack - 1)
            walls.jumps[wall, j] += primal * move
            walls.slacks[wall, j] = slack - dual * closing
            total += walls.jumps[wall, j] * walls.slacks[wall, j]
    for j in range(len(walls.pull)):
        walls.pull[j] += dual * walls.change[j]
    return total


@workspace_kernel
def fenchel_gap(terms: Terms, walls: Walls, z: Floats, correction: Floats) -> tuple[float, float]:
    """Return the terms' duality gap at the corrected pulls, and how far those pass the walls.

    The distance to a wall comes from its slack, which keeps the digits that the pull has lost.
    """
    gap = beyond = 0.0
    for j in range(len(terms.at)):
        x, give = z[unsigned(terms.at[j])] - terms.centre[j], terms.give[j]
        if terms.low[j] == -FAR or terms.high[j] == FAR:  # Rounding may have crossed a limit.
            x = abs(x) if terms.low[j] == -FAR else -abs(x)
        above, below = walls.slacks[0, j] - correction[j], walls.slacks[1, j] + correction[j]
        stretch = x - give * (walls.pull[j] + correction[j])
        room = abs(above if stretch > 0 else below)
        shortfall = abs(stretch) / give if give * room > abs(stretch) else room
        gap += shortfall * (abs(stretch) - give * shortfall / 2)
        beyond -= (above if above < 0 else 0.0) + (below if below < 0 else 0.0)
    return gap, beyond
