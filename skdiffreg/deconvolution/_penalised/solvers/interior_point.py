"""The Newton system of the interior-point method for signals.

The box terms are the differences ``D z``, with duals in ``[-beta, beta]``, and the bounds on ``z``.
The misfit is the smooth part. Eliminating the duals leaves the normal equations for ``z``. For
counts, the misfit's own dual ``y`` is an unknown too, and stays below the weights ``w``. A
saturated sample has one more unknown, the light ``t >= 0`` that it loses, which is eliminated too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skdiffreg._core.solving.interior_point import (
    InteriorPoint,
    NewtonSystem,
    join_terms,
    make_terms,
)
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._penalised.problem import Multipliers, PenalisedProblem
from skdiffreg.deconvolution._penalised.solvers.normal_equations import STENCILS, NormalEquations

_TO_BOUNDARY = 0.995  # The share of the way to y = w that a step may go.
_RIDGE = 1e-13  # Beside a larger curvature than its inverse, the misfit's is lost in rounding.


class BlurSystem(NewtonSystem):
    """The unknowns ``z``, and ``u = A z - t``. The arguments are each ``D z``, ``z`` and ``t``.

    Each problem is a row. They have the same model and gaps, and a penalty in all or in none. One
    with saturated samples is alone.
    """

    def __init__(self, problems: Sequence[PenalisedProblem], betas: Floats) -> None:
        self.problems, self.betas = problems, betas
        self.n_rows = len(problems)
        self.running = np.arange(len(problems))
        first = problems[0]
        self.equations = NormalEquations(first.forward, self.n_rows)
        self.penalties = first.penalties if betas.any() else []
        self.orders = [each.order for each in self.penalties] + [0] * first.bounded
        n = self.equations.n
        ends = np.cumsum([0, *(max(n - order, 0) for order in self.orders)]).tolist()
        self.parts = list(map(slice, ends[:-1], ends[1:]))
        self.z = np.array([_start(problem) for problem in problems])
        data = np.vstack([each.misfit.data for each in problems])
        censored = first.misfit.censored
        self._censored_misfit = replace(first.misfit, data=data)
        self.misfit = replace(self._censored_misfit, censored=None)
        self._lossy = np.flatnonzero(False if censored is None else censored)
        self._lost = slice(ends[-1], ends[-1] + len(self._lossy))
        self.u = np.vstack(
            [each.expected(z[None]) for each, z in zip(problems, self.z, strict=True)]
        )
        lost = self.u[:, self._lossy]
        lost = lost / 2 if first.has_counts else np.ones_like(lost)
        self.u[:, self._lossy] -= lost
        self.y, self.arguments = np.zeros_like(self.u), self._differences(self.z, lost)
        self._gram = self.equations.gram(first.misfit.weights) if first.is_quadratic else None

    def start_method(self) -> InteriorPoint:
        """List the terms, and centre their duals."""
        places = self._by_row(np.arange(len(self.arguments)))
        kinds = []
        for part, penalty in zip(self.parts, self.penalties, strict=False):
            radii = self.betas[:, None] * penalty.factor
            kinds.append(make_terms(places[:, part], -radii, radii))
        for side, box in (("low", (-math.inf, 0.0)), ("high", (0.0, math.inf))):
            bounds = [getattr(problem, side) for problem in self.problems]
            if bounds[0] is not None:
                kinds.append(make_terms(places[:, self.parts[-1]], *box, centre=np.vstack(bounds)))
        kinds.append(make_terms(places[:, self._lost], -math.inf, 0.0))
        sizes = 0.1 * np.minimum(self.betas, 1.0) if self.penalties else 1e-3
        return InteriorPoint(self, join_terms(kinds), sizes, ridge=_RIDGE)

    def costs(self) -> tuple[Floats, Floats]:
        """Return each row's misfit and its penalty."""
        penalties = np.zeros(self.n_rows)
        for part, penalty in zip(self.parts, self.penalties, strict=False):
            penalties += penalty.factor * np.abs(self._by_row(self.arguments)[:, part]).sum(axis=1)
        return self._censored_misfit.losses(self.u).sum(axis=1), self.betas * penalties

    def factorise(self, curvatures: Floats) -> None:
        curvatures = self._by_row(curvatures)
        rows = self.running
        self._own = self.misfit.curvature(self.u, self.y)
        self._slopes = self.misfit.gradient(self.u)
        self._gradient = self._back(self._slopes, rows)
        reduced = np.full(self.u.shape, self._own)  # The curvature, once t is eliminated.
        if len(self._lossy):
            self._kept = reduced[:, self._lossy]
            self._pivots = self._kept + curvatures[:, self._lost]
            reduced[:, self._lossy] *= curvatures[:, self._lost] / self._pivots
        gram = self._gram
        grams = [self.equations.gram(reduced[row]) if gram is None else gram for row in rows]
        diagonals = [
            (k, curvatures[:, part]) for k, part in zip(self.orders, self.parts, strict=True)
        ]
        solvers = self.equations.solvers(rows, grams, reduced, diagonals)
        self._solvers = dict(zip(rows.tolist(), solvers, strict=True))

    def solve(self, right: Floats) -> Floats:
        self._z_step, self._t_step = self._newton_step(
            right, self._slopes, self._gradient, self.running
        )
        return self._differences(self._z_step, self._t_step)

    def _newton_step(
        self, right: Floats, y: Floats, gradient: Floats, rows: Indices
    ) -> tuple[Floats, Floats]:
        """Return the steps of ``z`` and ``t`` in some rows, where the misfit has slopes ``y``."""
        right = self._by_row(right)
        descent = self._adjoint(right) - gradient
        step = np.zeros(self.z.shape)
        lost = right[:, self._lost]
        if len(self._lossy):
            lost = (lost + y[:, self._lossy]) / self._pivots
            spread = np.zeros_like(y)
            spread[:, self._lossy] = self._kept * lost
            descent += self._back(spread, rows)
        for row in rows.tolist():
            step[row] = self._solvers[row](descent[row])
        if len(self._lossy):
            lost += self._kept / self._pivots * self._blur(step, rows)[:, self._lossy]
        return step, lost

    def _change_of_u(self, z_step: Floats, t_step: Floats, rows: Indices) -> Floats:
        change = self._blur(z_step, rows)
        if len(self._lossy):
            change[:, self._lossy] -= t_step
        return change

    def longest_step(self) -> Floats | float:
        misfit = self.misfit
        self._u_step = self._change_of_u(self._z_step, self._t_step, self.running)
        self._y_step = self._slopes - self.y + self._own * self._u_step
        if not self.problems[0].has_counts:
            return 1.0
        slacks = misfit.weights - self.y
        decreases = np.divide(self._y_step, slacks, np.zeros_like(slacks), where=misfit.data > 0)
        return _TO_BOUNDARY / np.fmax(decreases.max(axis=1), _TO_BOUNDARY)

    def advance(self, lengths: Floats) -> None:
        lost = self._by_row(self.arguments)[:, self._lost]
        steps = self._z_step, self._u_step, self._y_step, self._t_step
        for unknown, step in zip((self.z, self.u, self.y, lost), steps, strict=True):
            if np.count_nonzero(lengths) < self.n_rows:
                step[lengths == 0] = 0
            unknown += lengths[:, None] * step
        self.arguments = self._differences(self.z, lost)

    def multipliers(self, method: InteriorPoint, rows: Indices) -> list[Multipliers]:
        """Return some rows' dual points, made stationary by the least change in Newton's metric."""
        state, at = method.state, method.terms.at
        summed: Floats = np.bincount(at, state.dual, len(self.arguments)).astype(np.float64)
        steps = self._newton_step(-summed, self.y, self._back(self.y, rows), rows)
        y = self.y + self._own * self._change_of_u(*steps, rows)
        duals = state.dual + state.curvature * self._differences(*steps)[at]
        duals[method.signs * duals > 0] = 0
        summed = self._by_row(np.bincount(at, duals, len(self.arguments)).astype(np.float64))
        points = []
        for row in rows:
            problem = self.problems[row]
            parts = [summed[None, row, part] for part in self.parts]
            on_penalties = [part[None] for part in parts[: len(self.penalties)]]
            unused = (0 * each.apply(self.z[None, row]) for each in problem.penalties)
            on_bounds = parts[-1] if problem.bounded else None
            points.append(Multipliers(y[None, row], on_penalties or list(unused), on_bounds))
        return points

    def _by_row(self, flat: NDArray[Any]) -> NDArray[Any]:
        return flat.reshape(self.n_rows, -1)

    # The blur takes one row at a time, since a product of matrices would round each differently.

    def _blur(self, z: Floats, rows: Indices) -> Floats:
        blurred = np.zeros(self.u.shape)
        for row in rows.tolist():
            blurred[row] = self.equations.forward.apply(z[None, row])
        return blurred

    def _back(self, y: Floats, rows: Indices) -> Floats:
        back = np.zeros(self.z.shape)
        for row in rows.tolist():
            back[row] = self.equations.forward.adjoint(y[None, row])
        return back

    def _differences(self, z: Floats, lost: Floats) -> Floats:
        arguments = np.empty((self.n_rows, self._lost.stop))
        for order, part in zip(self.orders, self.parts, strict=True):
            differences = z
            for _ in range(order):  # On short rows, numpy.diff takes three times as long.
                differences = differences[:, 1:] - differences[:, :-1]
            arguments[:, part] = differences
        arguments[:, self._lost] = lost
        return arguments.ravel()

    def _adjoint(self, duals: Floats) -> Floats:
        total = np.zeros(self.z.shape)
        for order, part in zip(self.orders, self.parts, strict=True):
            for shift, weight in enumerate(STENCILS[order]):
                total[:, shift : shift + part.stop - part.start] += weight * duals[:, part]
        return total


def _start(problem: PenalisedProblem) -> Floats:
    """Return a flat signal well within the bounds."""
    low: Any = -np.inf if problem.low is None else problem.low
    high: Any = np.inf if problem.high is None else problem.high
    margin = np.minimum((high - low) / 2, 1.0)
    return np.clip(problem.flat(), low + margin, high - margin)[0]
