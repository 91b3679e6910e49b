"""The terms of an interior-point method, each a pull between two walls.

A term is the largest ``pull * x - give * pull ** 2 / 2`` for a pull from ``low`` to ``high``, where
``x = z[at] - centre``. Squares, Huber's and the quantile loss, absolute values and inequalities
all have this form. With the slacks ``high - pull`` and ``pull - low``, it is optimal where

    x - give * pull = rise - fall,    rise * (high - pull) = fall * (pull - low) = 0.

Newton's step towards products that equal ``aims`` moves the pull by ``stiffness * (dx + lag)``.
"""

from typing import NamedTuple

from skdiffreg._core.running.jit import unsigned, workspace_kernel
from skdiffreg._core.typing import Floats, Indices


class Terms(NamedTuple):
    """One entry for each term."""

    at: Indices
    centre: Floats
    give: Floats
    low: Floats
    high: Floats


class Walls(NamedTuple):
    """The terms' unknowns. In pairs of rows, 0 is for the high wall and 1 for the low."""

    pull: Floats
    jumps: Floats  # Rise and fall.
    slacks: Floats
    aims: Floats  # Over their slacks.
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
def follow(terms: Terms, walls: Walls, step: Floats) -> tuple[float, float]:
    """Find how the pulls change; return the longest steps that keep jumps and slacks positive."""
    for j in range(len(terms.at)):
        walls.change[j] = walls.stiffness[j] * (step[unsigned(terms.at[j])] + walls.lag[j])
    primal = dual = 1.0
    for wall in range(2):
        for j in range(len(terms.at)):
            closing, jump = walls.change[j] * (1 - 2 * wall), walls.jumps[wall, j]
            slack = walls.slacks[wall, j]
            # Both tests are free of divisions, and seldom true.
            if dual * closing > slack:
                dual = slack / closing
            shrinking = jump * (slack - closing) - walls.aims[wall, j] * slack
            if primal * shrinking > jump * slack:
                primal = jump * slack / shrinking
    return primal, dual


@workspace_kernel
def take_aim(walls: Walls, centre: float, reach: float) -> None:
    """Aim at ``centre``, less ``reach`` times the product of the predictor's two changes."""
    for wall in range(2):
        for j in range(len(walls.pull)):
            closing, inverse = walls.change[j] * (1 - 2 * wall), 1 / walls.slacks[wall, j]
            move = walls.jumps[wall, j] * (closing * inverse - 1)
            walls.aims[wall, j] = (centre + reach * move * closing) * inverse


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
