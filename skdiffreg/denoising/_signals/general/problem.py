"""One signal with its loss and limits, in units where data, weights and steps are about 1."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.seasons.waves import Waves
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.denoising._signals.general.limits import Limits

EXACT = 1e-11  # The relative gap at which solvers stop with tol=None.
_NEARLY = 1e-8  # By this much a dual point may be infeasible at each node.
_RESOLUTION = 1e-13  # Of a fit, in these units.


class GeneralSolution(NamedTuple):
    """What a method found for a `GeneralProblem`."""

    values: Floats
    jumps: Floats  # D_order values, free of their rounding, and 0 where there is no knot.
    dual: Floats  # The dual's slope of the loss at each sample.
    gap: float
    n_iter: int
    season: Floats | None = None  # At the nodes. ``values`` is then the trend.

    @property
    def fit(self) -> Floats:
        """What the loss sees."""
        return self.values if self.season is None else self.values + self.season


@dataclass(frozen=True)
class GeneralProblem:
    """Minimise ``sum(loss(data, u[node], weights)) + beta |D_order u|_1`` within ``limits``.

    Each sample has a positive weight. A node may have several samples, or none.
    """

    data: Floats
    weights: Floats
    node: Indices
    nodes: Floats
    order: int
    loss: Loss
    limits: Limits
    edge_weights: Floats | None = None  # Of the gradient fit, whose data is one sample a node.
    waves: Waves | None = None  # Of a season at the nodes, which is added to u in the loss.

    @cached_property
    def invisible_gap(self) -> float:
        """The gap that the rounding of a perfect fit would leave."""
        share = _RESOLUTION**2 if self.loss.is_smooth else _RESOLUTION
        if self.loss.has_link and np.isin(self.data, self.loss.support).any():
            share += EXACT * self.one_count  # A mean at the edge is approached, but never reached.
        # The rounding of a few vast weights must not excuse a poor fit of all other samples.
        return float(np.minimum(self.weights, 16 * np.median(self.weights)).sum() * share)

    @cached_property
    def one_count(self) -> float:
        """The smallest of the data above 0."""
        return float(self.data[self.data > 0].min()) if (self.data > 0).any() else 1.0

    def at_nodes(self, amounts: Floats) -> Floats:
        """Sum what the samples of each node have."""
        return np.asarray(np.bincount(self.node, amounts, len(self.nodes)), np.float64)

    def misfit(self, values: Floats) -> float:
        """Return the loss above that of a perfect fit."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.loss.excess(self.data, values[self.node], self.weights).sum()
        if self.edge_weights is not None:
            total += self.edge_weights @ np.diff(values - self.at_nodes(self.data)) ** 2 / 2
        return math.inf if np.isnan(total) else float(total)

    def objective(self, values: Floats, jumps: Floats, beta: float) -> float:
        """Return the misfit plus the penalty."""
        return self.misfit(values) + beta * float(np.abs(jumps).sum())

    def loss_gap(self, values: Floats, dual: Floats) -> float:
        """Return the loss's share of the duality gap."""
        low, high = self.loss.slopes(self.data, self.weights)
        within = np.minimum(np.maximum(dual, low), high)
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.loss.gap(self.data, values[self.node], within, self.weights).sum()
        total += infeasibility_cost(float(np.abs(dual - within).sum()), values)
        return math.inf if np.isnan(total) else float(total)


def infeasibility_cost(amount: float, values: Floats) -> float:
    """Return what a dual point adds to its gap if it is infeasible by ``amount`` in all.

    Such a point proves nothing. But what rounding leaves counts at first order, times a generous
    distance from ``values`` to the solution.
    """
    if not amount <= _NEARLY * len(values):
        return math.inf
    return amount * 4 * (1 + float(np.abs(values).max()))


def level_pieces(values: Floats, is_step: Mask) -> Floats:
    """Give all values between two steps exactly the first of them."""
    starts = np.concatenate([[0], np.where(is_step, np.arange(1, len(values)), 0)])
    return values[np.maximum.accumulate(starts)]
