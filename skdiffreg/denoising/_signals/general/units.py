"""The way from the samples of signals to a `GeneralProblem`, whose units are powers of two."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.objective.loss import LikelihoodLoss, Loss, ResidualLoss
from skdiffreg._core.objective.units import (
    dominant_polynomial,
    exponent_above,
    has_dominant_polynomial,
    in_binary_unit,
)
from skdiffreg._core.seasons.waves import Waves
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.general.problem import GeneralProblem
from skdiffreg.denoising._signals.large_numbers import describe_far_sample
from skdiffreg.denoising._signals.problem import SignalProblem

_BETA_POWER = 200  # 2 to this power is far above every beta_max, and far below overflow.
_REACH = 1e3  # In spreads of the data: samples further out are drawn in to this distance.
_HIDING = 1e9  # In spreads too.


class Samples(NamedTuple):
    """The samples that have weight, in order of position, with their nodes in a problem."""

    data: Floats  # Of one signal, or of rows that have the same gaps.
    weights: Floats
    node: Indices

    def merged(self) -> "Samples":
        """Return one sample for each node: the weighted mean, with the summed weight."""
        if (self.node[1:] != self.node[:-1]).all():
            return self
        firsts = np.flatnonzero(np.diff(self.node, prepend=-1))
        totals = np.add.reduceat(self.weights, firsts)
        shares = self.weights / np.repeat(totals, np.diff(firsts, append=len(self.node)))
        means = np.add.reduceat(shares * self.data, firsts, axis=-1)
        return Samples(means, totals, self.node[firsts])


@dataclass(frozen=True)
class Units:
    """A block of scaled rows, and the exponents of each row's units."""

    problem_of: Callable[[int | Indices | slice], GeneralProblem]  # One row, or a block of some.
    offset: Floats  # What was taken out of the values: a column, or a value for each node.
    beyond: Floats  # By how much each sample was drawn in, in the data's units.
    hidden: Mask  # Whether a far value leaves the other samples too few digits.
    value_power: Indices
    objective_power: Indices
    beta_power: Indices

    @cached_property
    def problem(self) -> GeneralProblem:
        """The problem of all rows."""
        return self.problem_of(slice(None))

    def betas(self, beta: float) -> Floats:
        """Convert a beta to each row's units."""
        return np.asarray(in_binary_unit(beta, self.beta_power, -_BETA_POWER, _BETA_POWER))


def list_samples(problem: SignalProblem, signal: Floats, weights: Floats | None) -> Samples:
    """List a signal's samples singly, where ``problem`` has only the mean at each node."""
    known = np.arange(signal.shape[-1]) if weights is None else np.flatnonzero(weights)
    node: Indices = known
    if problem.grid is not None:
        known = known[np.argsort(problem.grid.node_of_sample[known], kind="stable")]
        node = problem.grid.node_of_sample[known]
    if problem.kept is not None:
        node = np.searchsorted(problem.kept, node)
    listed = np.ones(len(known)) if weights is None else weights[known]
    return Samples(signal.take(known, axis=-1).astype(np.float64, copy=False), listed, node)


def choose_units(
    signal: SignalProblem,
    samples: Samples,
    loss: Loss,
    limits: Limits,
    waves: Waves | None,
    *,
    draw_in: Mask,
) -> Units:
    """Centre and scale each row of samples, by measures that a few far values do not sway.

    Where a loss is straight, its slope is the same at any distance. So ``draw_in``, which
    marks rows, changes no solution that stays clear of the samples which it moves.
    """
    (data, weights, node), nodes = samples, signal.nodes - signal.nodes[0]
    step_power = _exponent_below(nodes[-1] / max(len(nodes) - 1, 1))
    weight_power = _exponent_below(weights.mean())
    beyond = np.zeros(data.shape)
    hidden = np.zeros(len(data), bool)
    if isinstance(loss, LikelihoodLoss):
        means = np.average(data, axis=1, weights=weights)
        data_power = _exponent_below(np.array([loss.data_unit(mean) for mean in means]))
        value_power = np.zeros_like(data_power)
        offset = data_power[:, None] * math.log(2)
        limits = limits.on_link(loss)
    else:
        offset = np.median(data, axis=1, keepdims=True)
        if not limits:
            offset = _with_trends(offset, samples, nodes, signal.order)
        data = data - (offset if offset.shape[1] == 1 else offset.take(node, axis=1))
        spread = _spread(data)
        if isinstance(loss, ResidualLoss) and draw_in.any():
            lightest = float(weights.min())  # Its loss turns straight furthest out.
            corner = float(loss.slopes(data, lightest)[1] * loss.softness(lightest))
            with np.errstate(over="ignore"):
                reach = np.where(
                    draw_in & (spread > 0), _REACH * np.maximum(spread, corner), np.inf
                )
            near = np.clip(data, -reach[:, None], reach[:, None])
            data, beyond = near, data - near
        largest = np.abs(data).max(axis=1)
        for row in np.flatnonzero(largest / _HIDING > spread):
            hidden[row] = bool(describe_far_sample(data[row], None))
        data_power = value_power = _exponent_below(np.maximum(spread, 1e-12 * largest))
    data_unit, value_unit = np.ldexp(1.0, data_power), np.ldexp(1.0, value_power)

    def problem_of(rows: int | Indices | slice) -> GeneralProblem:
        column = rows if isinstance(rows, int) else (rows, None)
        with np.errstate(over="ignore"):
            return GeneralProblem(
                data=data[rows] / data_unit[column],
                weights=np.ldexp(weights, -weight_power),
                node=node,
                nodes=np.ldexp(nodes, -step_power),
                order=signal.order,
                loss=loss.in_units(data_unit[column]).in_units(2.0 ** (weight_power / 2)),
                limits=limits.in_units(offset[:, 0][column], value_unit[column]),
                edge_weights=np.ldexp(signal.edge_weights(), -weight_power)
                if signal.alpha
                else None,
                waves=waves,
            )

    power = weight_power + data_power * loss.degree
    beta_power = power - value_power + (signal.order - 1) * step_power
    return Units(problem_of, offset, beyond, hidden, value_power, power, beta_power)


def _with_trends(medians: Floats, samples: Samples, nodes: Floats, order: int) -> Floats:
    """Add to each row's median a polynomial that the penalty ignores, if that is dominant."""
    data, _, node = samples.merged()
    x = nodes[node]
    centred = data - medians
    rows = np.flatnonzero(has_dominant_polynomial(x, centred, order))
    offsets = np.repeat(medians, len(nodes), axis=1) if len(rows) else medians
    for row in rows:
        if trend := dominant_polynomial(x, centred[row], order):
            offsets[row] += trend.to_ppoly()(nodes)
    return offsets


def _spread(data: Floats) -> Floats:
    """Return the range of each row without its outermost twentieths, or else with them."""
    n = data.shape[1]
    outer = min(max(n // 20, 1), (n - 1) // 2)
    ordered = np.sort(data)  # Faster than a partition at two places.
    inner = ordered[:, -1 - outer] - ordered[:, outer]
    return np.where(inner > 0, inner, ordered[:, -1] - ordered[:, 0])


def _exponent_below(size: Any) -> Any:
    return exponent_above(size) - (size != 0)
