"""A problem in units where data, weights and steps are about 1, so that nothing overflows."""

import math
import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.denoising._signals.problem import SignalProblem, SignalSolution

DEFAULT_TOL = 1e-7  # With tol=None solvers go as far as rounding allows, and warn above this.
_BETA_POWER = 600  # 2 to this power is far above every beta_max, and far below overflow.
_ROUNDING = 16 * sys.float_info.epsilon


@dataclass(frozen=True)
class Scaled:
    """The arrays of a `SignalProblem` in their own units, which are powers of two.

    ``data``, ``nodes`` and ``edge_weights`` are padded as `Mesh` describes.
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

    def beta_powers(self, order: int) -> Indices:
        """Return, for each row, the exponent of the unit of a beta that weighs ``D_order``."""
        return self.data_powers + self.weight_power + (order - 1) * self.step_power

    def betas(self, beta: float, order: int) -> Floats:
        """Convert a beta that weighs ``D_order``, for each row."""
        mantissa, power = math.frexp(beta) if beta < math.inf else (1.0, 10**6)
        powers = power - self.beta_powers(order)
        return np.ldexp(mantissa, np.maximum(np.minimum(powers, _BETA_POWER), -_BETA_POWER))

    def reached(self, objective: Floats, gap: Floats, tol: float) -> Mask:
        """Tell whether gaps are within ``tol``, or too small for the data to show."""
        return gap <= tol * objective + self._invisible_gap

    @cached_property
    def _invisible_gap(self) -> float:
        resolution = 2e-14 * 5.0 ** (self.order - 1)  # Of a polynomial fit, in these units.
        return float(self.weights.sum() + self.edge_weights.sum()) * resolution**2

    def solution(
        self,
        values: Floats,
        is_knot: Mask,
        objective: Floats,
        gap: Floats,
        n_iter: Indices,
        tol: float,
    ) -> SignalSolution:
        """Return to the data's units, overwriting ``values``."""
        gap = gap + _ROUNDING * objective  # The objective is rounded too.
        converged = self.reached(objective, gap, tol)
        power = 2 * self.data_powers + self.weight_power
        values *= np.ldexp(1.0, self.data_powers)[:, None]
        values += self.offsets[:, None]
        with np.errstate(over="ignore"):
            objective, gap = np.ldexp(objective, power), np.ldexp(gap, power)
        return SignalSolution(values, is_knot, objective, gap, n_iter, converged)


def scale_problem(problem: SignalProblem) -> Scaled:
    """Centre each row, and choose the units."""
    n_rows, n = problem.data.shape
    low, high = problem.data.min(axis=1) / 2, problem.data.max(axis=1) / 2
    offsets, data_powers = low + high, _power(high - low)
    data = np.zeros((n_rows, n + 1))
    np.subtract(problem.data, offsets[:, None], out=data[:, :n])
    data *= np.ldexp(1.0, -data_powers)[:, None]

    nodes = np.arange(n + problem.order, dtype=np.float64)
    step_power = weight_power = 0
    if problem.grid is not None or problem.kept is not None:
        positions = problem.nodes
        step_power = int(_power((positions[-1] - positions[0]) / max(n - 1, 1)))
        nodes[:n] = np.ldexp(positions, -step_power)
    nodes[n:] = nodes[n - 1]

    weights, edge_weights = np.ones(n), np.zeros(n)
    if problem.weights is not None:
        weight_power = int(_power(problem.weights.max()))
        weights = np.ldexp(problem.weights, -weight_power)
    if problem.alpha:
        edge_weights[:-1] = problem.edge_weights() * 2.0**-weight_power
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
    )


def _power(size: Floats) -> Indices:
    """Return the exponent of the next power of two, within a range that cannot overflow."""
    return np.maximum(np.minimum(np.frexp(size)[1], 1000), -1000)
