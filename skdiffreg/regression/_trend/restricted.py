"""The problem restricted to given knots, by the interior-point method on a small dense system.

The box terms are the jumps, the shapes, the bounds, and a loss with straight flanks. Any other loss
is replaced by its parabola, which for a likelihood is renewed as in Newton's method.
"""

import math
from typing import NamedTuple

import numpy as np

from skdiffreg._core.objective.loss import ResidualLoss
from skdiffreg._core.solving.interior_point import (
    InteriorPoint,
    NewtonSystem,
    join_terms,
    make_terms,
)
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.regression._trend.certificate import TrendMultipliers
from skdiffreg.regression._trend.gram import BlockCholesky
from skdiffreg.regression._trend.problem import consecutive
from skdiffreg.regression._trend.space import Space

_MAX_STEPS, _MAX_PARABOLAS, _HALVINGS = 150, 60, 30
_REFRESH_STEP = 8  # So often the gradient is computed anew, which removes its rounding.
_TIGHT = 1e-4
_LEAST_DAMPING = 1e-4  # A parabola's curvature is at least this share of its slope.


class Optimum(NamedTuple):
    """The best fit in a `Space`."""

    unknowns: Floats
    fit: Floats
    multipliers: TrendMultipliers
    is_knot: Mask  # For each unknown, whether it is a jump that the iterates do not take to 0.
    dof: float
    objective: float
    size: float  # The objective without what outliers add, against which a gap is judged.
    factors: BlockCholesky  # Of Newton's last matrix.
    curvatures: Floats  # What the loss at each row adds to that matrix.


def minimise_on(
    space: Space, beta: float, tol: float, start: Floats | None, *, rough: bool
) -> Optimum:
    """Minimise the objective over a space, from the fit at the rows of a ``start``.

    If ``rough``, one parabola will do that lowers the objective.
    """
    problem = space.problem
    unknowns: Floats = np.zeros(space.n_unknowns)
    unknowns[0] = problem.constant_fit
    fit: Floats = np.full(len(problem.targets), problem.constant_fit)
    if not problem.loss.has_link:
        return DenseSystem(space, beta, unknowns, fit).minimise(tol)
    objective, around = problem.misfit(fit), fit if start is None else start
    for _ in range(_MAX_PARABOLAS):
        found = DenseSystem(space, beta, np.zeros_like(unknowns), around).minimise(tol)
        gain, reached = _parabola_gain(space, around, found.fit), found.objective
        if gain <= (1e-2 if rough else tol * tol) * found.size + 1e-2 * problem.invisible_gap:
            break
        moved, moved_fit = found.unknowns, found.fit
        for _ in range(_HALVINGS):  # The line search.
            if reached <= objective * (1 + 1e-12):
                unknowns, fit, objective = moved, moved_fit, reached
                break
            moved, moved_fit = (moved + unknowns) / 2, (moved_fit + fit) / 2
            reached = problem.misfit(moved_fit) + _penalty(space, beta, moved)
        if fit is around:
            break  # Rounding has ended the descent; the gap tells how early.
        around = fit
    return found


def _parabola_gain(space: Space, around: Floats, fit: Floats) -> float:
    """Return Newton's decrement, at the mean curvature along the step."""
    problem = space.problem
    with np.errstate(over="ignore", invalid="ignore"):
        before, after = (problem.loss.derivative(problem.targets, v) for v in (around, fit))
        gain = float(problem.weights * (after - before) @ (fit - around)) / 2
    return math.inf if not math.isfinite(gain) else gain


def _penalty(space: Space, beta: float, unknowns: Floats) -> float:
    quadratic = unknowns @ space.ridge.multiply(unknowns) / 2
    return float(beta * np.abs(unknowns) @ space.penalty_factors + quadratic)


class DenseSystem(NewtonSystem):
    """The arguments are the penalised jumps, the rows of the shapes, and perhaps the fit."""

    def __init__(self, space: Space, beta: float, unknowns: Floats, around: Floats) -> None:
        problem, self.space, self.beta = space.problem, space, beta
        self.unknowns, self._around, loss = unknowns, around, problem.loss
        # With beta 0, a jump of either sign is as free as the polynomial.
        self.jumps = np.flatnonzero(space.is_jump if beta > 0 else space.signs)
        has_fit = loss.is_lipschitz or any(map(math.isfinite, problem.bounds))
        self._maps = ([space.shapes] if space.shapes else []) + [space.design] * has_fit
        sizes = [rows.sparse.shape[0] for rows in self._maps]
        self._blocks, _ = consecutive(sizes, len(self.jumps))
        self.arguments, self._curvatures = self._arguments_of(unknowns), problem.weights
        if loss.is_lipschitz:
            self._curvatures = 0 * problem.weights
        elif loss.has_link:
            slopes = np.abs(loss.derivative(problem.targets, around))
            curvatures = np.maximum(
                loss.curvature(problem.targets, around), _LEAST_DAMPING * slopes
            )
            self._curvatures = problem.weights * curvatures
        self._hessian = space.gram(space.design, self._curvatures)
        self._quadratic = self._hessian.plus(space.ridge)
        self._refresh_gradient()

    def minimise(self, tol: float) -> Optimum:
        """Step until ``tol`` of the objective is left to gain, and of beta in stationarity."""
        problem = self.space.problem
        size, widest = float(len(problem.targets)), max(self.beta, 1.0)  # A guess at the objective.
        start = min(size, widest)
        if any(f.shape_order > f.order for f in problem.features):  # Their duals are double sums.
            start, widest = size, widest * size
        method = InteriorPoint(self, join_terms(self._list_terms()), start, widest=widest)
        infeasibility = size / max(self.beta, 1e-6)
        for n_steps in range(1, _MAX_STEPS + 1):
            if n_steps % _REFRESH_STEP == 0:
                self._refresh_gradient()
            with np.errstate(all="ignore"):
                length = float(method.step()[0])
            infeasibility *= 1 - length
            # Far past the goal, rounding would spoil more than stationarity could still gain.
            goal = tol * (1.0 if infeasibility <= tol else 1e-4)
            left = max(self._decrement, method.complementarity[0]) if length else 0.0
            if not left > goal * size:
                optimum = self._optimum(method)
                size = optimum.size
                if not left > goal * size + 1e-2 * problem.invisible_gap:
                    return optimum
        return self._optimum(method)

    def _list_terms(self) -> list:
        problem = self.space.problem
        signs = self.space.signs[self.jumps]
        beta = self.beta * self.space.penalty_factors[self.jumps]
        box = np.where(signs > 0, -math.inf, -beta), np.where(signs < 0, math.inf, beta)
        kinds = [make_terms(np.arange(len(self.jumps)), *box)]
        places = [np.arange(block.start, block.stop) for block in self._blocks]
        if self.space.shapes:
            kinds.append(make_terms(places[0], -math.inf, 0.0))
        for bound, side in zip(problem.bounds, ((-math.inf, 0.0), (0.0, math.inf)), strict=True):
            if math.isfinite(bound):
                kinds.append(make_terms(places[-1], *side, centre=bound))
        if isinstance(loss := problem.loss, ResidualLoss) and loss.is_lipschitz:
            low, high = (side * problem.weights for side in loss.slopes(problem.targets))
            softness = loss.softness(1.0) / problem.weights
            kinds.append(
                make_terms(places[-1], low, high, centre=problem.targets, softness=softness)
            )
        return kinds

    def _slopes(self, fit: Floats) -> Floats:
        """Return the slopes of the parabola at the rows."""
        problem = self.space.problem
        if problem.loss.is_lipschitz:
            return np.zeros(len(fit))
        at_centre = problem.weights * problem.loss.derivative(problem.targets, self._around)
        return at_centre + self._curvatures * (fit - self._around)

    def _refresh_gradient(self) -> None:
        space = self.space
        slopes = self._slopes(space.apply(space.design, self.unknowns))
        self._gradient = space.adjoint(space.design, slopes) + space.ridge.multiply(self.unknowns)

    def _arguments_of(self, unknowns: Floats) -> Floats:
        parts = (self.space.apply(rows, unknowns) for rows in self._maps)
        return np.concatenate([unknowns[self.jumps], *parts])

    def factorise(self, curvatures: Floats) -> None:
        diagonal, matrix = np.zeros(self.space.n_unknowns), self._quadratic
        diagonal[self.jumps] += curvatures[: len(self.jumps)]
        for rows, block in zip(self._maps, self._blocks, strict=True):
            matrix = matrix.plus(self.space.gram(rows, curvatures[block]))
        self._factors, self._decrement = BlockCholesky(matrix.plus_diagonal(diagonal)), math.nan

    def solve(self, right: Floats) -> Floats:
        descent = -self._gradient
        descent[self.jumps] += right[: len(self.jumps)]
        for rows, block in zip(self._maps, self._blocks, strict=True):
            descent += self.space.adjoint(rows, right[block])
        self._move = self._factors.solve(descent)
        if math.isnan(self._decrement):  # That of the predictor.
            self._decrement = float(descent @ self._move)
        self._step = self._arguments_of(self._move)
        return self._step

    def longest_step(self) -> float:
        return float(np.isfinite(self._decrement + self._move.sum()))

    def advance(self, lengths: Floats) -> None:
        if length := lengths[0]:
            move = length * self._move
            self.unknowns = self.unknowns + move
            self.arguments = self.arguments + length * self._step
            self._gradient += self._quadratic.multiply(move)

    def _optimum(self, method: InteriorPoint) -> Optimum:
        space, problem, state = self.space, self.space.problem, method.state
        fit = space.apply(space.design, self.unknowns)
        hessian = self._hessian
        curvatures = self._curvatures
        n = len(problem.targets)
        n_shapes = self._blocks[0].stop - len(self.jumps) if space.shapes else 0
        shapes, at_rows = np.split(state.dual[len(self.jumps) :], [n_shapes])
        at_rows = at_rows.reshape(-1, n)
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = problem.weights * problem.loss.derivative(problem.targets, fit)
        if problem.loss.is_lipschitz:
            slopes, at_rows = at_rows[-1], at_rows[:-1]
            curvatures = state.curvature[-n:].copy()
            hessian = space.gram(space.design, curvatures)
        dof, penalty = self._factors.trace_with(hessian), _penalty(space, self.beta, self.unknowns)
        size = problem.inlier_misfit(fit, dof) + penalty
        # Of a jump and the distance from its dual to the side of its box, one is far nearer to 0.
        is_knot = space.is_jump.copy()
        radius = (self.beta or 1.0) * space.penalty_factors[self.jumps]
        slacks = state.slacks[:, : len(self.jumps)].min(axis=0)
        is_knot[self.jumps] = radius * np.abs(self.unknowns[self.jumps]) > size * slacks / radius
        # Rounding hides close knots from the trace. Each counts, unless a constraint fixes it.
        distances = method.distances(self.arguments)[len(self.jumps) :]
        is_tight = (method.signs[len(self.jumps) :] != 0) & (np.abs(distances) < _TIGHT)
        dof = max(dof, float(is_knot.sum() - is_tight.sum()))
        if space.shapes:
            shapes = shapes * np.concatenate([curve.shape_scales for curve in space.curves])
        curves = space.curve_values(self.unknowns) if problem.ridge else []
        multipliers = TrendMultipliers(slopes, at_rows.sum(axis=0), shapes, curves)
        objective = problem.misfit(fit) + penalty
        return Optimum(
            self.unknowns,
            fit,
            multipliers,
            is_knot,
            dof,
            objective,
            size,
            self._factors,
            curvatures,
        )
