"""The way from a signal's samples to a `GeneralProblem`, whose units are powers of two."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdiffreg._core.objective.loss import LikelihoodLoss, Loss, ResidualLoss
from skdiffreg._core.objective.units import dominant_polynomial, exponent_above, in_binary_unit
from skdiffreg._core.seasons.waves import Waves
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.general.problem import GeneralProblem
from skdiffreg.denoising._signals.large_numbers import describe_far_sample
from skdiffreg.denoising._signals.problem import SignalProblem

_BETA_POWER = 200  # 2 to this power is far above every beta_max, and far below overflow.
_REACH = 1e3  # In spreads of the data: samples further out are drawn in to this distance.
_HIDING = 1e9  # In spreads too.


class Samples(NamedTuple):
    """The samples that have weight, in order of position, with their nodes in a problem."""

    data: Floats
    weights: Floats
    node: Indices

    def merged(self) -> "Samples":
        """Return one sample for each node: the weighted mean, with the summed weight."""
        firsts = np.flatnonzero(np.diff(self.node, prepend=-1))
        if len(firsts) == len(self.node):
            return self
        totals = np.add.reduceat(self.weights, firsts)
        shares = self.weights / np.repeat(totals, np.diff(firsts, append=len(self.node)))
        return Samples(np.add.reduceat(shares * self.data, firsts), totals, self.node[firsts])


@dataclass(frozen=True)
class Units:
    """A scaled problem, and the exponents of its units."""

    problem: GeneralProblem
    offset: Floats | float  # What was taken out of the values.
    beyond: Floats  # By how much each sample was drawn in, in the data's units.
    hidden: bool  # Whether a far value leaves the other samples too few digits.
    value_power: int
    objective_power: int
    beta_power: int

    def beta(self, beta: float) -> float:
        """Convert a beta to these units."""
        return float(in_binary_unit(beta, self.beta_power, -_BETA_POWER, _BETA_POWER))


def list_samples(problem: SignalProblem, signal: Floats, weights: Floats | None) -> Samples:
    """List a signal's samples singly, where ``problem`` has only the mean at each node."""
    known = np.arange(len(signal)) if weights is None else np.flatnonzero(weights)
    node: Indices = known
    if problem.grid is not None:
        known = known[np.argsort(problem.grid.node_of_sample[known], kind="stable")]
        node = problem.grid.node_of_sample[known]
    if problem.kept is not None:
        node = np.searchsorted(problem.kept, node)
    listed = np.ones(len(known)) if weights is None else weights[known]
    return Samples(signal[known].astype(np.float64), listed, node)


def choose_units(
    signal: SignalProblem,
    samples: Samples,
    loss: Loss,
    limits: Limits,
    waves: Waves | None,
    *,
    draw_in: bool,
) -> Units:
    """Centre and scale the samples, by measures that a few far values do not sway.

    Where a loss is straight, its slope is the same at any distance. So ``draw_in``
    changes no solution that stays clear of the samples which it moves.
    """
    (data, weights, node), nodes = samples, signal.nodes - signal.nodes[0]
    step_power = _exponent_below(nodes[-1] / max(len(nodes) - 1, 1))
    weight_power = _exponent_below(weights.mean())
    offset: Floats | float
    beyond, hidden = np.zeros(len(data)), False
    if isinstance(loss, LikelihoodLoss):
        data_power = _exponent_below(loss.data_unit(float(np.average(data, weights=weights))))
        value_power, offset, limits = 0, data_power * math.log(2), limits.on_link(loss)
    else:
        offset = float(np.median(data)) if limits else _trend(samples, nodes, signal.order)
        data = data - np.broadcast_to(offset, nodes.shape)[node]
        spread = _spread(data)
        if draw_in and isinstance(loss, ResidualLoss) and spread > 0:
            lightest = float(weights.min())  # Its loss turns straight furthest out.
            corner = float(loss.slopes(data, lightest)[1] * loss.softness(lightest))
            near = np.clip(data, -_REACH * max(spread, corner), _REACH * max(spread, corner))
            data, beyond = near, data - near
        hidden = np.abs(data).max() > _HIDING * spread and bool(describe_far_sample(data, None))
        data_power = value_power = _exponent_below(max(spread, 1e-12 * np.abs(data).max()))
    problem = GeneralProblem(
        data=np.ldexp(data, -data_power),
        weights=np.ldexp(weights, -weight_power),
        node=node,
        nodes=np.ldexp(nodes, -step_power),
        order=signal.order,
        loss=loss.in_units(2.0**data_power).in_units(2.0 ** (weight_power / 2)),
        limits=limits.in_units(float(offset), 2.0**value_power) if limits else limits,
        edge_weights=np.ldexp(signal.edge_weights(), -weight_power) if signal.alpha else None,
        waves=waves,
    )
    power = weight_power + data_power * loss.degree
    beta_power = power - value_power + (signal.order - 1) * step_power
    return Units(problem, offset, beyond, bool(hidden), value_power, power, beta_power)


def _trend(samples: Samples, nodes: Floats, order: int) -> Floats | float:
    """Return the data's median, or a polynomial that the penalty ignores if that is dominant."""
    (data, _, node), middle = samples.merged(), float(np.median(samples.data))
    trend = dominant_polynomial(nodes[node], data - middle, order)
    return middle if trend is None else np.asarray(middle + trend.to_ppoly()(nodes))


def _spread(data: Floats) -> float:
    """Return the range of the data without its outermost twentieths, or else with them."""
    outer = min(max(len(data) // 20, 1), (len(data) - 1) // 2)
    low, high = np.partition(data, [outer, -1 - outer])[[outer, -1 - outer]]
    return float(high - low or np.ptp(data))


def _exponent_below(size: float | np.floating) -> int:
    return int(exponent_above(size or 1.0)) - 1
