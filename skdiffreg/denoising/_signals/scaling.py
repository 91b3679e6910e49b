"""A problem in units where data, weights and steps are about 1, so that nothing overflows.

What the penalty cannot see, a constant or a whole polynomial, is first taken out of the data.
"""

import math
import sys
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdiffreg._core.objective.units import exponent_above, in_binary_unit
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.denoising._signals.large_numbers import (
    FarSteps,
    find_far_steps,
    suspects,
    take_out_trend,
)
from skdiffreg.denoising._signals.problem import SignalProblem, SignalSolution

DEFAULT_TOL = 1e-7  # With tol=None solvers go as far as rounding allows, and warn above this.
_BETA_POWER = 600  # 2 to this power is far above every beta_max, and far below overflow.
_ROUNDING = 16 * sys.float_info.epsilon
_NEAR_TOL = 1e-4  # Beside far values, the gap must also be this small against the other samples.


@dataclass(frozen=True)
class Scaled:
    """The arrays of a `SignalProblem` in their own units, which are powers of two.

    ``data``, ``nodes`` and ``edge_weights`` are padded as `Mesh` describes. ``offsets`` and
    ``trends`` were taken out, and are in the data's units. The two dicts are by row.
    """

    order: int
    data: Floats
    nodes: Floats
    weights: Floats
    edge_weights: Floats
    offsets: Floats
    data_powers: Indices
    weight_power: int
    step_power: int
    trends: dict[int, Floats]
    far_steps: dict[int, FarSteps]

    def beta_powers(self, order: int) -> Indices:
        """Return, for each row, the exponent of the unit of a beta that weighs ``D_order``."""
        return self.data_powers + self.weight_power + (order - 1) * self.step_power

    def betas(self, beta: float, order: int) -> Floats:
        """Convert a beta that weighs ``D_order``, for each row."""
        powers, lowest = self.beta_powers(order), -_BETA_POWER
        if math.frexp(beta)[1] - powers.max() < lowest:  # It must stay below the lightest weight.
            lowest = max(lowest + int(exponent_above(self.weights[self.weights > 0].min())), -1000)
        return np.asarray(in_binary_unit(beta, powers, lowest, _BETA_POWER))

    def reached(self, objective: Floats, gap: Floats, tol: float) -> Mask:
        """Tell whether gaps are within ``tol``, or too small for the data to show."""
        within = gap <= tol * objective
        return within if within.all() else gap <= tol * objective + self._invisible_gap

    @cached_property
    def _invisible_gap(self) -> float:
        resolution = 2e-14 * 5.0 ** (self.order - 1)  # Of a polynomial fit, in these units.
        known = self.weights[self.weights > 0]
        heaviness = max(1.0, known.mean() / np.median(known) / 16)  # Discounts a few vast weights.
        return float((known.sum() + self.edge_weights.sum()) / heaviness * resolution**2)

    def _resolved(self, row: int, values: Floats, gap: float, tol: float) -> bool:
        """Tell whether a gap says something about the samples that are not far.

        The penalty of far steps is most of the objective, so a small relative gap alone does not.
        """
        misfit = self.weights @ (self.data[row, :-1] - values) ** 2
        detail = self.weights.sum() * self.far_steps[row].usual ** 2
        return bool(gap <= max(tol, _NEAR_TOL) * max(misfit, detail))

    def solution(
        self,
        values: Floats,
        is_knot: Mask,
        objective: Floats,
        gap: Floats,
        n_iter: Indices,
        tol: float,
        settled: Container[int] = (),
    ) -> SignalSolution:
        """Return to the data's units, overwriting ``values``.

        The ``settled`` rows were solved with their far steps shortened.
        """
        gap = gap + _ROUNDING * objective  # The objective is rounded too.
        converged = self.reached(objective, gap, tol)
        for row in self.far_steps:
            converged[row] &= row in settled or self._resolved(row, values[row], gap[row], tol)
        power = 2 * self.data_powers + self.weight_power
        values *= np.ldexp(1.0, self.data_powers)[:, None]
        for row, trend in self.trends.items():
            values[row] += trend
        values += self.offsets[:, None]
        with np.errstate(over="ignore"):
            objective, gap = np.ldexp(objective, power), np.ldexp(gap, power)
        return SignalSolution(values, is_knot, objective, gap, n_iter, converged)


def scale_problem(problem: SignalProblem) -> Scaled:
    """Centre each row, and choose the units."""
    n_rows, n = problem.data.shape
    low, high = problem.data.min(axis=1), problem.data.max(axis=1)
    # The value nearest to 0 makes no sample larger, so each keeps all its digits.
    offsets = np.maximum(low, 0) + np.minimum(high, 0)
    data_powers = exponent_above(np.maximum(high - offsets, offsets - low))
    data = np.zeros((n_rows, n + 1))
    np.subtract(problem.data, offsets[:, None], out=data[:, :n])
    data *= np.ldexp(1.0, -data_powers)[:, None]

    nodes = np.arange(n + problem.order, dtype=np.float64)
    step_power = weight_power = 0
    if problem.grid is not None or problem.kept is not None:
        positions = problem.nodes
        step_power = int(exponent_above((positions[-1] - positions[0]) / max(n - 1, 1)))
        nodes[:n] = np.ldexp(positions, -step_power)
    nodes[n:] = nodes[n - 1]

    weights, edge_weights = np.ones(n), np.zeros(n)
    if problem.weights is not None:
        weight_power = int(exponent_above(problem.weights.max()))
        weights = np.ldexp(problem.weights, -weight_power)
    if problem.alpha:
        edge_weights[:-1] = problem.edge_weights() * 2.0**-weight_power

    trends, far_steps = {}, {}
    has_trend, has_far_steps = suspects(data, nodes, problem.weights, problem.order)
    for row in has_trend.nonzero()[0].tolist():
        # Subtracting the offset has rounded, so start again from the data itself.
        whole = np.ldexp(problem.data[row], -data_powers[row])
        rest, trend = take_out_trend(whole, nodes[:n], weights, problem.order)
        if np.abs(rest).max() <= _ROUNDING / 2 * np.abs(whole).max():
            continue  # Nothing is hidden, and rounding must not be enlarged into knots.
        trends[row], offsets[row] = np.ldexp(trend, data_powers[row]), 0.0
        power = max(int(exponent_above(np.abs(rest).max())), -1000 - int(data_powers[row]))
        data[row, :n], data_powers[row] = np.ldexp(rest, -power), data_powers[row] + power
    for row in (has_trend | has_far_steps).nonzero()[0].tolist():
        original = np.ldexp(problem.data[row], -data_powers[row])
        if far := find_far_steps(data[row, :n], weights, original):
            far_steps[row] = far
    return Scaled(
        problem.order,
        data,
        nodes,
        weights,
        edge_weights,
        offsets,
        data_powers,
        weight_power,
        step_power,
        trends,
        far_steps,
    )
