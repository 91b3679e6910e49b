"""The Newton system of the interior-point method for signals.

The box terms are the differences ``D z``, with duals in ``[-beta, beta]``, and the bounds on ``z``.
The misfit is the smooth part. Eliminating the duals leaves the normal equations for ``z``. For
counts, the misfit's own dual ``y`` is an unknown too, and stays below the weights ``w``. A
saturated sample has one more unknown, the light ``t >= 0`` that it loses, which is eliminated too.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from skdiffreg._core.solving.interior_point import (
    InteriorPoint,
    NewtonSystem,
    join_terms,
    make_terms,
)
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.problem import Multipliers, PenalisedProblem
from skdiffreg.deconvolution._penalised.solvers.normal_equations import STENCILS, NormalEquations

_TO_BOUNDARY = 0.995  # The share of the way to y = w that a step may go.
_RIDGE = 1e-13  # Beside a larger curvature than its inverse, the misfit's is lost in rounding.


class BlurSystem(NewtonSystem):
    """The unknowns ``z``, and ``u = A z - t``. The arguments are each ``D z``, ``z`` and ``t``."""

    def __init__(self, problem: PenalisedProblem, beta: float) -> None:
        self.problem, self.equations = problem, NormalEquations(problem.forward)
        n = self.equations.n
        self.radii = problem.radii(beta) if beta > 0 else []
        self.orders = [each.order for each in problem.penalties[: len(self.radii)]]
        self.orders += [0] * problem.bounded
        ends = np.cumsum([0, *(max(n - order, 0) for order in self.orders)]).tolist()
        self.blocks = list(map(slice, ends[:-1], ends[1:]))
        self.z = self._start()
        self.misfit, censored = replace(problem.misfit, censored=None), problem.misfit.censored
        self._lossy = np.flatnonzero(False if censored is None else censored)
        self._lost = slice(ends[-1], ends[-1] + len(self._lossy))
        self.u = problem.expected(self.z[None])
        lost = self.u[0, self._lossy] / 2 if problem.has_counts else np.ones(len(self._lossy))
        self.u[0, self._lossy] -= lost
        self.y, self.arguments = np.zeros_like(self.u), self._differences(self.z, lost)
        self._gram = self.equations.gram(problem.misfit.weights) if problem.is_quadratic else None

    def start_method(self, beta: float) -> InteriorPoint:
        """List the terms, and centre their duals."""
        problem, places = self.problem, np.arange(len(self.arguments))
        pairs = zip(self.blocks, self.radii, strict=False)
        kinds = [make_terms(places[block], -radius, radius) for block, radius in pairs]
        for bound, box in ((problem.low, (-math.inf, 0.0)), (problem.high, (0.0, math.inf))):
            if bound is not None:
                kinds.append(make_terms(places[self.blocks[-1]], *box, centre=bound.ravel()))
        kinds.append(make_terms(places[self._lost], -math.inf, 0.0))
        size = 0.1 * min(beta or 1e-2, 1.0)
        return InteriorPoint(self, join_terms(kinds), size, ridge=_RIDGE)

    def factorise(self, curvatures: Floats) -> None:
        self._own = self.misfit.curvature(self.u, self.y)
        self._slopes = self.misfit.gradient(self.u)
        self._gradient, self._curvature = self.problem.forward.adjoint(self._slopes)[0], self._own
        if len(self._lossy):
            self._curvature = np.broadcast_to(self._own, self.u.shape).copy()
            self._kept = self._curvature[0, self._lossy]
            self._pivots = self._kept + curvatures[self._lost]
            self._curvature[0, self._lossy] *= curvatures[self._lost] / self._pivots
        gram = self.equations.gram(self._curvature) if self._gram is None else self._gram
        diagonals = list(zip(self.orders, map(curvatures.__getitem__, self.blocks), strict=True))
        self._divide = self.equations.solver(gram, self._curvature, diagonals)

    def solve(self, right: Floats) -> Floats:
        self._z_step, self._t_step = self._newton_step(right, self._slopes, self._gradient)
        self._step = self._differences(self._z_step, self._t_step)
        return self._step

    def _newton_step(self, right: Floats, y: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Return the steps of ``z`` and ``t``, where the misfit has the slopes ``y``."""
        forward, descent = self.problem.forward, self._adjoint(right) - gradient
        if not len(self._lossy):
            return self._divide(descent), np.zeros(0)
        alone, spread = (right[self._lost] + y[0, self._lossy]) / self._pivots, np.zeros_like(y)
        spread[0, self._lossy] = self._kept * alone
        step = self._divide(descent + forward.adjoint(spread)[0])
        return step, alone + self._kept / self._pivots * forward.apply(step[None])[0, self._lossy]

    def _change_of_u(self, z_step: Floats, t_step: Floats) -> Floats:
        change = self.problem.forward.apply(z_step[None])
        change[0, self._lossy] -= t_step
        return change

    def longest_step(self) -> float:
        misfit, self._u_step = self.misfit, self._change_of_u(self._z_step, self._t_step)
        self._y_step = self._slopes - self.y + self._own * self._u_step
        if not self.problem.has_counts:
            return 1.0
        slacks = misfit.weights - self.y
        decreases = np.divide(self._y_step, slacks, np.zeros_like(slacks), where=misfit.data > 0)
        return _TO_BOUNDARY / max(float(decreases.max()), _TO_BOUNDARY)

    def advance(self, lengths: Floats) -> None:
        length = lengths[0]
        self.z, self.u = self.z + length * self._z_step, self.u + length * self._u_step
        lost = self.arguments[self._lost] + length * self._t_step
        self.y, self.arguments = self.y + length * self._y_step, self._differences(self.z, lost)

    def multipliers(self, method: InteriorPoint) -> Multipliers:
        """Return the dual point, made stationary by the least change in Newton's metric."""
        forward, state, at = self.problem.forward, method.state, method.terms.at
        summed: Floats = np.bincount(at, state.dual, len(self.arguments)).astype(np.float64)
        steps = self._newton_step(-summed, self.y, forward.adjoint(self.y)[0])
        y = self.y + self._own * self._change_of_u(*steps)
        duals = state.dual + state.curvature * self._differences(*steps)[at]
        duals[method.signs * duals > 0] = 0
        summed = np.bincount(at, duals, len(self.arguments)).astype(np.float64)
        parts: list[Floats] = [
            summed[block][None, None] for block in self.blocks[: len(self.radii)]
        ]
        parts = parts or [0 * each.apply(self.z[None]) for each in self.problem.penalties]
        return Multipliers(
            y, parts, summed[None, self.blocks[-1]] if self.problem.bounded else None
        )

    def _differences(self, z: Floats, lost: Floats) -> Floats:
        return np.concatenate([*(np.diff(z, order) for order in self.orders), lost])

    def _adjoint(self, duals: Floats) -> Floats:
        total = np.zeros(len(self.z))
        for order, block in zip(self.orders, self.blocks, strict=True):
            if block.stop > block.start:
                total += np.convolve(duals[block], STENCILS[order])
        return total

    def _start(self) -> Floats:
        """Return a flat signal well within the bounds."""
        problem = self.problem
        low: Any = -np.inf if problem.low is None else problem.low
        high: Any = np.inf if problem.high is None else problem.high
        margin = np.minimum((high - low) / 2, 1.0)
        return np.clip(problem.flat(), low + margin, high - margin)[0]
