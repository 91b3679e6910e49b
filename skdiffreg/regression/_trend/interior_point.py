"""The best sum of splines on given knots, by Mehrotra's method on a small dense system.

Each term of the objective that is not smooth is, for some ``z = a' unknowns - target``, ::

    max over low <= y <= high of  y z - softness y^2 / 2.

That is ``beta |z|`` for a jump, a row's quantile or Huber loss, and with an infinite side a
constraint. At the optimum ``z - softness y = rise - fall``, where ``rise (high - y)`` and
``fall (y - low)`` are 0.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from skdiffreg._core.typing import Floats, Mask
from skdiffreg.regression._trend.certificate import TrendMultipliers
from skdiffreg.regression._trend.problem import TrendProblem
from skdiffreg.regression._trend.space import Space

_MAX_STEPS = 80
_RIDGE = 1e-14  # Only Newton's matrix gets it, so it slows the steps at worst, and biases nothing.
_FAINT = -8  # Below this logarithm, a rate may rise freely.
_SIDES = np.array([[1.0], [-1.0]])  # Row 0 is for the wall at `high`, and row 1 for that at `low`.


class Optimum(NamedTuple):
    """The best fit in a `Space`."""

    unknowns: Floats
    fit: Floats
    multipliers: TrendMultipliers
    is_knot: Mask  # For each jump, whether it is more than the dust of an interior point.
    freedom: float
    objective: float
    size: float  # The objective without what outliers add, against which a gap is judged.


class _Terms:
    """The terms that are not smooth: the jumps, the shapes, the bounds, and then the loss."""

    def __init__(self, problem: TrendProblem, space: Space, beta: float) -> None:
        self._space, weights = space, problem.weights
        # With beta 0, a jump of either sign is as free as the polynomial.
        self.jumps = np.flatnonzero(space.is_jump if beta > 0 else space.signs)
        signs = space.signs[self.jumps]
        sides = np.where(signs > 0, -math.inf, -beta), np.where(signs < 0, math.inf, beta)
        kinds: dict[str, tuple] = {}  # For each: its rows, target, low, high and softness.
        if space.shape_rows is not None:
            kinds["shape"] = space.shape_rows, 0.0, -math.inf, 0.0, 0.0
        if problem.bounds[0] > -math.inf:
            kinds["floor"] = space.design, problem.bounds[0], -math.inf, 0.0, 0.0
        if problem.bounds[1] < math.inf:
            kinds["ceiling"] = space.design, problem.bounds[1], 0.0, math.inf, 0.0
        low, high = problem.loss.slopes(problem.targets)
        if np.all(np.isfinite(high)):
            softness = (problem.loss.name == "huber") / weights
            kinds["loss"] = space.design, problem.targets, low * weights, high * weights, softness

        self.span: dict[str, slice] = {}
        columns = [list(np.broadcast_arrays(0.0, *sides, 0.0))]
        for name, (rows, *numbers) in kinds.items():
            first = sum(len(column[0]) for column in columns)
            self.span[name] = slice(first, first + rows.shape[0])
            columns.append([np.broadcast_to(number, rows.shape[0]) for number in numbers])
        self.target, self.low, self.high, self.softness = np.hstack(columns)
        self._rows = sp.vstack([rows for rows, *_ in kinds.values()], "csr") if kinds else None

    def apply(self, unknowns: Floats) -> Floats:
        if self._rows is None:
            return unknowns[self.jumps]
        return np.concatenate([unknowns[self.jumps], self._space.apply(self._rows, unknowns)])

    def adjoint(self, y: Floats) -> Floats:
        total: Floats = np.zeros(self._space.n_unknowns)
        if self._rows is not None:
            total = self._space.adjoint(self._rows, y[len(self.jumps) :])
        total[self.jumps] += y[: len(self.jumps)]
        return total

    def add_gram(self, matrix: Floats, weights: Floats) -> Floats:
        if self._rows is None:
            matrix = matrix.copy()
        else:
            matrix = matrix + self._space.gram(self._rows, weights[len(self.jumps) :])
        matrix[self.jumps, self.jumps] += weights[: len(self.jumps)]
        return matrix


class DenseInteriorPoint:
    """The iteration for one space and one beta."""

    def __init__(self, problem: TrendProblem, space: Space, beta: float) -> None:
        self._problem, self._space, self._beta = problem, space, beta
        self._terms = terms = _Terms(problem, space, beta)
        self._unknowns = np.zeros(space.n_unknowns)
        self._gradient: Floats = np.zeros(space.n_unknowns)
        self._hessian: Floats = np.zeros((space.n_unknowns,) * 2)
        self._walls = np.isfinite([terms.high, terms.low])
        # Start in the middle of each interval, or just inside its one wall, and equally far from
        # the optimum in every term.
        ends = np.where(self._walls, [terms.high, terms.low], 0.0)
        inward = (self._walls[1] * 1.0 - self._walls[0]) * max(beta, 1.0)
        self._y = np.where(self._walls.all(axis=0), ends.mean(axis=0), ends.sum(axis=0) + inward)
        self._slacks = np.where(self._walls, _SIDES * (ends - self._y), 1.0)
        self._parts = self._walls / self._slacks * min(len(problem.targets), max(beta, 1.0))

    def solve(self, tol: float) -> Optimum:
        """Step until ``tol`` of the objective is left to gain, and of beta in unbalanced force."""
        problem, is_poisson = self._problem, self._problem.loss.name == "poisson"
        size = float(len(problem.targets))  # A first guess at the objective.
        unbalanced = size / max(self._beta, 1e-6)
        for n_steps in range(_MAX_STEPS):
            # A square's expansion is exact; the second only removes the rounding of the first.
            if "loss" not in self._terms.span and (is_poisson or n_steps in (0, 8)):
                self._expand_loss(with_hessian=is_poisson or n_steps == 0)
            with np.errstate(all="ignore"):
                decrement, length = self._step(is_poisson)
            unbalanced *= 1 - length
            # Far past the goal, rounding would spoil more than the forces could still gain.
            goal = tol * (1.0 if unbalanced <= tol else 1e-4)
            left = np.maximum(decrement, np.vdot(self._parts, self._slacks))
            if not left > goal * size:
                optimum = self._optimum()
                size = optimum.size
                if not left > goal * size + 1e-2 * problem.invisible_gap:
                    return optimum
        return self._optimum()

    def _expand_loss(self, *, with_hessian: bool) -> None:
        """Replace a smooth loss by its parabola at the present fit."""
        problem, space = self._problem, self._space
        at = problem.targets, space.apply(space.design, self._unknowns), problem.weights
        self._gradient = space.adjoint(space.design, at[2] * problem.loss.derivative(*at[:2]))
        if with_hessian:
            self._hessian = space.gram(space.design, at[2] * problem.loss.curvature(*at[:2]))

    def _step(self, is_poisson: bool) -> tuple[float, float]:
        """Take a predictor-corrector step; return what was left to gain, and the step's length."""
        terms, parts, slacks = self._terms, self._parts, self._slacks
        self._stiffness = 1 / (terms.softness + (parts / slacks).sum(axis=0))
        self._factor = _cholesky(terms.add_gram(self._hessian, self._stiffness))
        excess = terms.apply(self._unknowns) - terms.target - terms.softness * self._y

        def direction(aims: Floats) -> tuple[Floats, Floats, Floats, float, float]:
            """Solve Newton's equations for ``parts * slacks = aims``, and find how far to go."""
            wanted = aims / slacks
            pull = self._stiffness * (excess - wanted[0] + wanted[1])
            force = self._gradient + terms.adjoint(self._y + pull)
            move = -dpotrs(self._factor, force)[0]
            closing = _SIDES * (pull + self._stiffness * terms.apply(move))
            change = wanted + parts * (closing / slacks - 1)
            speed = np.maximum(closing / slacks, -change / np.where(self._walls, parts, 1))
            fastest = speed.max(where=self._walls, initial=0.0)
            return move, closing, change, min(1.0, 0.995 / max(fastest, 0.5)), -float(force @ move)

        move, closing, change, length, decrement = direction(np.zeros_like(parts))
        if parts.size:
            centre = (1 - length) ** 3 * np.vdot(parts, slacks) / self._walls.sum()
            aims = self._walls * (centre + length * change * closing)
            move, closing, change, length, _ = direction(aims)
        if not np.isfinite(length + move.sum() + change.sum()):
            return math.nan, 0.0  # Rounding has ended the iteration; the gap tells how early.
        if is_poisson:  # The parabola is no guide to the exponential far above the present fit.
            fit, rise = (self._space.apply(self._space.design, u) for u in (self._unknowns, move))
            length /= max(1.0, length * (rise / np.maximum(2, _FAINT - fit)).max())
        self._unknowns += length * move
        self._gradient += length * (self._hessian @ move)
        self._y += length * closing[0]
        self._slacks = np.where(self._walls, slacks - length * closing, 1.0)
        self._parts = parts + length * change
        return decrement, length

    def _optimum(self) -> Optimum:
        problem, space, terms, y = self._problem, self._space, self._terms, self._y
        fit, data_hessian = space.apply(space.design, self._unknowns), self._hessian
        slopes = problem.weights * problem.loss.derivative(problem.targets, fit)
        if (rows := terms.span.get("loss")) is not None:
            slopes, data_hessian = y[rows], space.gram(space.design, self._stiffness[rows])
        freedom = float(np.nan_to_num(np.trace(dpotrs(self._factor, data_hessian)[0])))
        penalty = self._beta * float(np.abs(self._unknowns[space.is_jump]).sum())
        size = problem.inlier_misfit(fit, freedom) + penalty
        pushes = [y[terms.span[side]] for side in ("floor", "ceiling") if side in terms.span]
        shapes = y[terms.span.get("shape", slice(0))]
        # Of a jump and the distance from its multiplier to the wall, one is far nearer to 0.
        is_knot, n_priced = space.is_jump.copy(), len(terms.jumps)
        distance = np.where(self._walls, self._slacks, math.inf)[:, :n_priced].min(axis=0)
        worth = self._beta or 1.0
        is_knot[terms.jumps] = worth * np.abs(self._unknowns[terms.jumps]) > size * distance / worth
        return Optimum(
            self._unknowns,
            fit,
            TrendMultipliers(slopes, sum(pushes, np.zeros_like(fit)), shapes),
            is_knot[space.is_jump],
            freedom,
            problem.misfit(fit) + penalty,
            size,
        )


def _cholesky(matrix: Floats) -> Floats:
    """Factorise a matrix that copies of a feature, or rounding, may leave singular."""
    diagonal = matrix.diagonal() + 1e-200
    for ridge in _RIDGE * 100.0 ** np.arange(8):
        matrix.flat[:: len(matrix) + 1] = diagonal * (1 + ridge)
        factor, failed = dpotrf(matrix)
        if not failed:
            break
    return factor
