"""The interior-point method for quantiles, shapes and bounds: its Newton system, and its proof.

The loss, the penalty and every constraint is a sum of squares or of box terms, each in one divided
difference of the solution. So Newton's system is diagonal in those differences, and Riccati's
recursion solves it. A season adds a few dense columns, which a Schur complement eliminates. The
start keeps all constraints, and so does every iterate.
"""

import math

import numpy as np
import scipy.linalg

from skdiffreg._core.objective.loss import ResidualLoss
from skdiffreg._core.solving.box_terms import BoxTerms, fenchel_gap
from skdiffreg._core.solving.interior_point import (
    InteriorPoint,
    NewtonSystem,
    join_terms,
    make_terms,
)
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._signals.general.problem import (
    EXACT,
    GeneralProblem,
    GeneralSolution,
    infeasibility_cost,
    level_pieces,
)
from skdiffreg.denoising._signals.kernels import riccati

_MAX_STEPS = 200
_RIGID = 1e250  # A curvature that holds a difference at its target.
_ACTIVE = 0.75  # A dual is at the side of its box if the predictor takes this share of its slack.
_SHORT_PIECE = 50  # In samples, times the order.


def barrier(
    problem: GeneralProblem, beta: float, tol: float | None, max_iter: int | None
) -> GeneralSolution:
    """Step until the complementarity is within ``tol`` of the objective."""
    system = DifferenceSystem(problem, beta)
    usual_loss = system.objective() / len(problem.data) + problem.invisible_gap
    method = InteriorPoint(system, system.list_terms(), usual_loss)
    goal, n_iter, objective = max(tol or 0, EXACT) / 2, 0, math.inf
    while n_iter < (max_iter or _MAX_STEPS) and method.step():
        n_iter += 1
        if not method.complementarity > goal * objective + problem.invisible_gap / 4:
            # The objective is costly, so it is refreshed only here. Far values must not inflate it.
            objective = min(system.objective(), 10 * problem.weights.sum())
            if not method.complementarity > goal * objective + problem.invisible_gap / 4:
                break
    return _finish(system, method, n_iter)


class DifferenceSystem(NewtonSystem):
    """The unknowns ``z``: row ``l`` up to ``top`` holds the ``l``-th differences of the trend.

    With a season, one more row holds the trend plus the season. Row ``fit`` is what the loss sees.
    """

    def __init__(self, problem: GeneralProblem, beta: float) -> None:
        x, n, limits = problem.nodes, len(problem.nodes), problem.limits
        self.problem, self.beta, self.is_linear = problem, beta, not problem.loss.is_smooth
        # The rows of z that are penalised and that have a sign, or 0.
        self.order = problem.order if beta > 0 and problem.order < n else 0
        self.shape = limits.level if limits.level < n else 0
        self.top = max(self.order, self.shape, 1)
        self.fit = 0 if problem.waves is None else self.top + 1
        self.spans = np.ones((self.top + 1, n))
        for level in range(1, self.top + 1):
            self.spans[level, : n - level] = (x[level:] - x[:-level]) / level
        self.z = self._feasible_start()
        self.arguments, self.scratch = self.z.ravel(), np.empty(self.z.shape)
        self.held: Mask | None = None  # The highest differences that the next step sets to 0.
        self.squares = self._list_squares()
        self._levels = tuple(range(self.top))
        self._factors = riccati.Feedback(np.empty((n, self.top + 1)), np.empty((self.top,) * 2))

    def _feasible_start(self) -> Floats:
        """Return a line or parabola of the right shape, well within the bounds."""
        limits, span = self.problem.limits, np.ptp(self.problem.nodes)
        middle = min(max(0.0, limits.low), limits.high)
        low, high = max(limits.low, middle - 2), min(limits.high, middle + 2)
        z = np.zeros((max(self.top, self.fit) + 1, self.spans.shape[1]))
        if self.shape:
            z[self.shape] = limits.sign * (high - low) / 2 / span**self.shape
        for level in range(self.shape, 0, -1):
            z[level - 1, 1:] = np.cumsum(self.spans[level] * z[level])[:-1]
            z[level - 1] -= (z[level - 1].min() + z[level - 1].max()) / 2
        z[self.fit] = z[0] = z[0] + (low + high) / 2
        return z

    def _list_squares(self) -> dict[int, Floats]:
        """Return, by the row of z, the weights and the targets of its ``w (z - t)^2 / 2``."""
        problem = self.problem
        squares: dict[int, Floats] = {}
        if problem.loss.is_quadratic:
            squares[self.fit] = np.zeros((2, len(problem.nodes)))
            squares[self.fit][:, problem.node] = problem.weights, problem.data
        if problem.edge_weights is not None:
            steps, squares[1] = self.spans[1, :-1], np.zeros_like(squares[0])
            squares[1][:, :-1] = problem.edge_weights * steps**2, np.diff(squares[0][1]) / steps
        return squares

    def list_terms(self) -> BoxTerms:
        """List the terms of the loss, the penalty with the shape, and the bounds."""
        problem, limits, n = self.problem, self.problem.limits, len(self.problem.nodes)
        share, kinds = self._share(), []
        if isinstance(problem.loss, ResidualLoss) and not problem.loss.is_quadratic:
            at, softness = self.fit * n + problem.node, problem.loss.softness(problem.weights)
            box = problem.loss.slopes(problem.data, problem.weights)
            kinds.append(make_terms(at, *box, centre=problem.data, softness=softness))
        for level in sorted({self.order, self.shape} - {0}):
            radius = self.beta * self.spans[level, : n - level] if level == self.order else 0.0
            sign = limits.sign if level == self.shape else 0
            box = -math.inf if sign > 0 else -radius, math.inf if sign < 0 else radius
            kinds.append(make_terms(level * n + np.arange(n - level), *box, share=share))
        for bound, box in ((limits.low, (-math.inf, 0.0)), (limits.high, (0.0, math.inf))):
            if math.isfinite(bound):
                kinds.append(make_terms(np.arange(n), *box, centre=bound, share=share))
        return join_terms(kinds)

    def _share(self) -> float:
        """Return the barrier's weight on the penalty and the constraints, against a sample's.

        A long piece has many duals near the sides of their boxes, and few samples. Weighted
        alike, they bend the central path so much that quantiles take several times the steps.
        """
        piece = self.beta ** (1 / (self.order - 0.5)) if self.order else 0.0  # Roughly.
        return 1 / max(1.0, min(piece, len(self.problem.nodes) / 10) * self.order / _SHORT_PIECE)

    def smooth_curvatures(self) -> Floats:
        self.scratch[:] = 0
        for row, (weights, _) in self.squares.items():
            self.scratch[row] = weights
        return self.scratch.ravel()

    def smooth_right_side(self) -> Floats:
        self.scratch[:] = 0
        for row, (weights, targets) in self.squares.items():
            np.subtract(targets, self.z[row], out=self.scratch[row])
            self.scratch[row] *= weights
        return self.scratch.ravel()

    def factorise(self, curvatures: Floats) -> None:
        hessian, waves = curvatures.reshape(self.z.shape), self.problem.waves
        hessian[self.top, -self.top :] = _RIGID  # These differences reach past the last node.
        if self.held is not None:
            hessian[self.top, self.held] = _RIGID
        if waves is not None:
            hessian[0] += hessian[self.fit]
        riccati.factorise(self._levels, self.spans, hessian[: self.top + 1], self._factors)
        if waves is not None:
            self._factorise_season(waves.columns(), hessian[self.fit].copy())

    def _factorise_season(self, waves: Floats, curvatures: Floats) -> None:
        """Form the Schur complement, from what the trend cannot follow of each wave."""
        self._leftovers, response = waves.copy(), np.empty(self.spans.shape)
        for wave in self._leftovers:
            response[0], response[1:] = curvatures * wave, 0
            riccati.substitute(self._levels, self.spans, self._factors, response)
            wave -= response[0]
        self._curvatures, schur = curvatures, (waves * curvatures) @ self._leftovers.T
        self._schur_inverse = scipy.linalg.pinvh((schur + schur.T) / 2, check_finite=False)

    def solve(self, right: Floats) -> Floats:
        step, waves = right.reshape(self.z.shape), self.problem.waves
        trend = step[: self.top + 1]
        if self.held is not None:
            step[self.top, self.held] = -_RIGID * self.z[self.top, self.held]
        if waves is not None:
            trend[0] += step[self.fit]
            alone = trend.copy()
            riccati.substitute(self._levels, self.spans, self._factors, alone)
            reduced = waves.adjoint(step[self.fit] - self._curvatures * alone[0])
            season = waves.apply(self._schur_inverse @ reduced)
            trend[0] -= self._curvatures * season
        riccati.substitute(self._levels, self.spans, self._factors, trend)
        if waves is not None:
            step[self.fit] = trend[0] + season
        return right

    def advance(self, length: float) -> None:
        self.scratch *= length
        self.z += self.scratch

    def objective(self) -> float:
        """Return the misfit plus the penalty."""
        return self.problem.objective(self.z[self.fit], self.jumps(self.z, self.order), self.beta)

    def jumps(self, z: Floats, level: int) -> Floats:
        """Return ``D_level`` of the trend."""
        return (self.spans[level] * z[level])[:-level] if level else np.zeros(0)


def _finish(system: DifferenceSystem, method: InteriorPoint, n_iter: int) -> GeneralSolution:
    """Cross over to the spline that the iterates approach, if that is no worse, and prove it."""
    problem, level = system.problem, system.problem.order
    method.factorise()
    method.find_direction()
    is_active = np.zeros(system.z.shape, bool)
    is_active.ravel()[method.terms.at[method.state.decreases[1] > _ACTIVE]] = True
    dual_z, correction = _feasible_dual(system, method)

    def gap_at(z: Floats) -> float:
        gap, outside = fenchel_gap(method.terms, method.state, z.ravel(), correction)
        for row, (weights, _) in system.squares.items():
            gap += float(weights @ (z[row] - dual_z[row]) ** 2) / 2
        return gap + infeasibility_cost(outside, z[0])

    z, gap = system.z, gap_at(system.z)
    vertex = _cross_over(system, method, is_active[system.top])
    vertex_gap = gap_at(vertex)
    if vertex_gap <= 2 * gap + problem.invisible_gap / 4 and _is_feasible(system, method, vertex):
        z, gap = vertex, vertex_gap
    trend, season = z[0], z[system.fit] - z[0] if system.fit else None
    if 1 in (system.order, system.shape):
        trend = level_pieces(trend, is_active[1, :-1] | (np.abs(np.diff(trend)) > 1e-12))
        # Under a heavy weight, even so slight a move costs something.
        levelled = trend if season is None else trend + season
        gap += max(problem.misfit(levelled) - problem.misfit(z[system.fit]), 0.0)
    jumps: Floats = np.zeros(max(len(trend) - level, 0))
    if level in (system.order, system.shape):
        jumps = system.jumps(z, level)
        is_large = np.abs(jumps) > 1e-9 * np.abs(jumps).max() + 1e-12
        jumps = np.where(is_active[level, :-level] | is_large, jumps, 0)
    if problem.loss.is_quadratic:
        dual = problem.weights * (dual_z[system.fit, problem.node] - problem.data)
    else:
        dual = (method.state.dual + correction)[: len(problem.data)]
    return GeneralSolution(trend, jumps, dual, gap, n_iter, season)


def _feasible_dual(system: DifferenceSystem, method: InteriorPoint) -> tuple[Floats, Floats]:
    """Make the duals stationary by the least change, in the metric of Newton's system.

    Returns the ``z`` whose slopes are the squares' duals, and the change of the other duals.
    """
    at, right = method.terms.at, system.smooth_right_side()
    right -= np.bincount(at, method.state.dual, len(right))
    step = system.solve(right)
    return system.z + step.reshape(system.z.shape), method.state.curvature * step[at]


def _cross_over(system: DifferenceSystem, method: InteriorPoint, is_knot: Mask) -> Floats:
    """Take the whole predictor, with the highest differences exactly 0 away from the knots."""
    system.held = ~is_knot & bool(system.order or system.shape)
    method.factorise()
    method.find_direction()
    z = system.z + system.scratch
    z[system.top, system.held] = 0
    return z


def _is_feasible(system: DifferenceSystem, method: InteriorPoint, z: Floats) -> bool:
    distances = method.distances(z.ravel())
    crossed = np.flatnonzero(method.signs * distances < 0)
    sizes = np.abs(z).max(axis=1) + 1e-3 * np.abs(system.z).max()
    rows = method.terms.at[crossed] // z.shape[1]
    return bool((np.abs(distances[crossed]) <= 1e-13 * sizes[rows]).all())
