"""Signals with their loss and limits, in units where data, weights and steps are about 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.seasons.waves import Waves
from skdiffreg._core.typing import Floats, Indices, Mask, PerRow
from skdiffreg.denoising._signals.general.limits import Limits

EXACT = 1e-11  # The relative gap at which solvers stop with tol=None.
_NEARLY = 1e-8  # By this much a dual point may be infeasible at each node.
_RESOLUTION = 1e-13  # Of a fit, in these units.


class GeneralSolution(NamedTuple):
    """What a method found for a `GeneralProblem`. For a block, each field has a row for each."""

    values: Floats
    jumps: Floats  # D_order values, free of their rounding, and 0 where there is no knot.
    dual: Floats  # The dual's slope of the loss at each sample.
    gap: PerRow
    n_iter: PerRow
    season: Floats | None = None  # At the nodes. ``values`` is then the trend.

    @property
    def fit(self) -> Floats:
        """What the loss sees."""
        return self.values if self.season is None else self.values + self.season

    def row(self, index: int) -> "GeneralSolution":
        """Return the solution of one signal of a block."""
        return GeneralSolution._make(None if field is None else field[index] for field in self)

    @classmethod
    def stack(cls, rows: Sequence["GeneralSolution"]) -> "GeneralSolution":
        """Return the solutions of single signals as that of a block."""
        fields = zip(*rows, strict=True)
        return cls._make(None if field[0] is None else np.array(field) for field in fields)


@dataclass(frozen=True)
class GeneralProblem:
    """Minimise ``sum(loss(data, u[node], weights)) + beta |D_order u|_1`` within ``limits``.

    Each sample has a positive weight. A node may have several samples, or none. ``data`` is one
    signal, or a block of rows, which differ only in it and in the units of their loss and limits.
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
    def invisible_gap(self) -> PerRow:
        """The gap that the rounding of a perfect fit would leave."""
        share = _RESOLUTION**2 if self.loss.is_smooth else _RESOLUTION
        if self.loss.has_link:  # A mean at the edge is approached, but never reached.
            has_edge = np.isin(self.data, self.loss.support).any(axis=-1)
            share += EXACT * self.one_count * has_edge
        # The rounding of a few vast weights must not excuse a poor fit of all other samples.
        return np.minimum(self.weights, 16 * np.median(self.weights)).sum() * share

    @cached_property
    def one_count(self) -> PerRow:
        """The smallest of the data above 0, or else 1."""
        smallest = self.data.min(axis=-1, where=self.data > 0, initial=math.inf)
        return np.where(smallest < math.inf, smallest, 1.0)[()]

    @cached_property
    def node_data(self) -> Floats:
        """The data at the nodes, and 0 in the gaps, if no node has several samples."""
        spread = np.zeros((*self.data.shape[:-1], len(self.nodes)))
        spread[..., self.node] = self.data
        return spread

    def at_nodes(self, amounts: Floats) -> Floats:
        """Sum what the samples of each node of one signal have."""
        return np.asarray(np.bincount(self.node, amounts, len(self.nodes)), np.float64)

    def misfit(self, values: Floats) -> PerRow:
        """Return the loss above that of a perfect fit."""
        with np.errstate(over="ignore", invalid="ignore"):
            fit = values.take(self.node, axis=-1)
            total = self.loss.excess(self.data, fit, self.weights).sum(axis=-1)
        if self.edge_weights is not None:
            total += (self.edge_weights * np.diff(values - self.node_data) ** 2).sum(axis=-1) / 2
        return np.fmin(total, math.inf)  # In place of NaN.

    def objective(self, values: Floats, jumps: Floats, beta: PerRow) -> PerRow:
        """Return the misfit plus the penalty."""
        return self.misfit(values) + beta * np.abs(jumps).sum(axis=-1)

    def loss_gap(self, values: Floats, dual: Floats) -> float:
        """Return the loss's share of the duality gap of one signal."""
        low, high = self.loss.slopes(self.data, self.weights)
        within = np.minimum(np.maximum(dual, low), high)
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.loss.gap(self.data, values[self.node], within, self.weights).sum()
        total += infeasibility_cost(float(np.abs(dual - within).sum()), values)
        return math.inf if np.isnan(total) else float(total)


def infeasibility_cost(amount: PerRow, values: Floats) -> PerRow:
    """Return what a dual point adds to its gap if it is infeasible by ``amount`` in all.

    Such a point proves nothing. But what rounding leaves counts at first order, times a generous
    distance from ``values`` to the solution.
    """
    cost = amount * 4 * (1 + np.abs(values).max(axis=-1))
    return np.where(amount <= _NEARLY * values.shape[-1], cost, math.inf)[()]


def level_pieces(values: Floats, is_step: Mask) -> Floats:
    """Give all values between two steps of a row exactly the first of them."""
    starts = np.zeros(values.shape, np.intp)
    starts[:, 1:] = is_step * np.arange(1, values.shape[1])
    return np.take_along_axis(values, np.maximum.accumulate(starts, axis=1), axis=1)
