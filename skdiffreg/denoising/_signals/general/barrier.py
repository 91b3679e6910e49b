"""The interior-point method for quantiles, shapes and bounds: its Newton system, and its proof.

The loss, the penalty and every constraint is a sum of squares or of box terms, each in one divided
difference of the solution. So Newton's system is diagonal in those differences, and Riccati's
recursion solves it. A season adds a few dense columns, which a Schur complement eliminates. The
start keeps all constraints, and so does every iterate. A block of rows shares the calls of each
step, and nothing else.
"""

import math

import numpy as np
import scipy.linalg

from skdiffreg._core.objective.loss import ResidualLoss
from skdiffreg._core.solving.box_terms import BoxTerms, fenchel_gaps
from skdiffreg._core.solving.interior_point import (
    InteriorPoint,
    join_terms,
    make_terms,
)
from skdiffreg._core.typing import Floats, Indices, Mask, PerRow
from skdiffreg.denoising._signals.general.problem import (
    EXACT,
    GeneralProblem,
    GeneralSolution,
    infeasibility_cost,
    level_pieces,
)
from skdiffreg.denoising._signals.kernels import riccati
from skdiffreg.denoising._signals.solvers.level_system import LevelSystem, Squares

_MAX_STEPS = 200
_LANES = 4  # Rows that go abreast through Riccati's recursion.
# On fewer rows, or at a higher order, lanes gain too little to be compiled for.
_FEWEST_FOR_LANES = 16
_HIGHEST_FOR_LANES = 2
_RIGID = 1e250  # A curvature that holds a difference at its target.
_ACTIVE = 0.75  # A dual is at the side of its box if the predictor takes this share of its slack.
_SHORT_PIECE = 50  # In samples, times the order.


def barrier(
    problem: GeneralProblem, beta: PerRow, tol: float | None, max_iter: int | None
) -> GeneralSolution:
    """Step each row until its complementarity is within ``tol`` of its objective.

    One signal is solved as a block of one row.
    """
    system = DifferenceSystem(problem, np.atleast_1d(beta))
    usual_loss = system.objective() / len(problem.node) + problem.invisible_gap
    method = InteriorPoint(system, system.list_terms(), usual_loss)

    def enough() -> Floats:
        # Far values must not inflate the objective.
        objective = np.minimum(system.objective(), 10 * problem.weights.sum())
        return np.asarray(max(tol or 0, EXACT) / 2 * objective + problem.invisible_gap / 4)

    return _finish(system, method, method.iterate(enough, max_iter or _MAX_STEPS))


class DifferenceSystem(LevelSystem):
    """The unknowns ``z[row, level]``: the differences of a row's trend, of orders 0 to ``top``.

    A season, which takes a single row, adds a level for the trend plus the season. Level ``fit``
    is what the loss sees.
    """

    def __init__(self, problem: GeneralProblem, betas: Floats) -> None:
        x, n, limits = problem.nodes, len(problem.nodes), problem.limits
        self.problem = problem
        self.betas = betas
        self.is_linear = not problem.loss.is_smooth
        # The levels of z that are penalised and that have a sign, or 0.
        self.order = problem.order if betas.any() and problem.order < n else 0
        self.shape = limits.level if limits.level < n else 0
        self.top = max(self.order, self.shape, 1)
        self.fit = 0 if problem.waves is None else self.top + 1
        self.spans = np.ones((self.top + 1, n))
        for level in range(1, self.top + 1):
            self.spans[level, : n - level] = (x[level:] - x[:-level]) / level
        super().__init__(self._feasible_start(), self._list_squares())
        self.held: Mask | None = None  # The highest differences that the next step sets to 0.
        n_lanes = (
            _LANES if self.n_rows >= _FEWEST_FOR_LANES and self.top <= _HIGHEST_FOR_LANES else 1
        )
        self._sizes = tuple(range(self.top)), tuple(range(self.top * n_lanes))
        self._factors = riccati.Feedback(
            np.empty((self.n_rows, n, self.top + 1)), np.empty((self.n_rows, self.top, self.top))
        )

    def _feasible_start(self) -> Floats:
        """Return lines or parabolas of the right shape, well within the bounds."""
        limits, span = self.problem.limits, np.ptp(self.problem.nodes)
        middle = np.minimum(np.maximum(0.0, limits.low), limits.high)
        low, high = np.maximum(limits.low, middle - 2), np.minimum(limits.high, middle + 2)
        z = np.zeros((len(self.betas), max(self.top, self.fit) + 1, self.spans.shape[1]))
        if self.shape:
            z[:, self.shape] = limits.sign * (high - low) / 2 / span**self.shape
        for level in range(self.shape, 0, -1):
            sums = z[:, level - 1]
            sums[:, 1:] = np.cumsum(self.spans[level] * z[:, level], axis=1)[:, :-1]
            sums -= (sums.min(axis=1) + sums.max(axis=1))[:, None] / 2
        z[:, self.fit] = z[:, 0] = z[:, 0] + (low + high) / 2
        return z

    def _list_squares(self) -> Squares:
        """Return the squares of the loss, and of the gradient fit."""
        problem = self.problem
        if not problem.loss.is_quadratic:
            return {}
        data = problem.node_data.reshape(len(self.betas), -1)
        squares = {self.fit: (problem.at_nodes(problem.weights), data)}
        if problem.edge_weights is not None:
            steps = self.spans[1]
            slopes = np.diff(data, append=0) / steps
            squares[1] = np.append(problem.edge_weights, 0) * steps**2, slopes
        return squares

    def list_terms(self) -> BoxTerms:
        """List the terms of the loss, the penalty with the shape, and the bounds."""
        problem, limits = self.problem, self.problem.limits
        share, kinds = self._share(), []
        places = np.arange(self.z.size).reshape(self.z.shape)
        if isinstance(problem.loss, ResidualLoss) and not problem.loss.is_quadratic:
            at = places[:, self.fit].take(problem.node, axis=1)
            softness = problem.loss.softness(problem.weights)
            box = problem.loss.slopes(problem.data, problem.weights)
            kinds.append(make_terms(at, *box, centre=problem.data, softness=softness))
        for level in sorted({self.order, self.shape} - {0}):
            radius = (
                np.outer(self.betas, self.spans[level, :-level]) if level == self.order else 0.0
            )
            sign = limits.sign if level == self.shape else 0
            box = -math.inf if sign > 0 else -radius, math.inf if sign < 0 else radius
            kinds.append(make_terms(places[:, level, :-level], *box, share=share))
        for bound, box in ((limits.low, (-math.inf, 0.0)), (limits.high, (0.0, math.inf))):
            if np.isfinite(bound).any():
                kinds.append(make_terms(places[:, 0], *box, centre=bound, share=share))
        return join_terms(kinds)

    def _share(self) -> Floats | float:
        """Return the barrier's weight on the penalty and the constraints, against a sample's.

        A long piece has many duals near the sides of their boxes, and few samples. Weighted
        alike, they bend the central path so much that quantiles take several times the steps.
        """
        if not self.order:
            return 1.0
        piece = self.betas[:, None] ** (1 / (self.order - 0.5))  # Roughly.
        piece = np.minimum(piece, len(self.problem.nodes) / 10)
        return 1 / np.maximum(1.0, piece * self.order / _SHORT_PIECE)

    def factorise(self, curvatures: Floats) -> None:
        hessian, waves = curvatures.reshape(self.z.shape), self.problem.waves
        hessian[:, self.top, -self.top :] = _RIGID  # These differences reach past the last node.
        if self.held is not None:
            hessian[:, self.top][self.held] = _RIGID
        if waves is not None:
            hessian[:, 0] += hessian[:, self.fit]
        riccati.factorise(*self._sizes, self.running, self.spans, hessian, self._factors)
        if waves is not None:
            self._factorise_season(waves.columns(), hessian[0, self.fit].copy())

    def _substitute(self, right: Floats) -> None:
        """Replace the trend's levels of a right-hand side by Newton's step."""
        riccati.substitute(*self._sizes, self.running, self.spans, self._factors, right)

    def _factorise_season(self, waves: Floats, curvatures: Floats) -> None:
        """Form the Schur complement, from what the trend cannot follow of each wave."""
        self._leftovers, response = waves.copy(), np.empty(self.spans.shape)
        for wave in self._leftovers:
            response[0], response[1:] = curvatures * wave, 0
            self._substitute(response[None])
            wave -= response[0]
        self._curvatures, schur = curvatures, (waves * curvatures) @ self._leftovers.T
        self._schur_inverse = scipy.linalg.pinvh((schur + schur.T) / 2, check_finite=False)

    def solve(self, right: Floats) -> Floats:
        step, waves = right.reshape(self.z.shape), self.problem.waves
        if self.held is not None:
            step[:, self.top][self.held] = -_RIGID * self.z[:, self.top][self.held]
        if waves is None:
            self._substitute(step)
            return right
        trend, fit = step[0, 0], step[0, self.fit]
        trend += fit
        alone = step[:, : self.fit].copy()
        self._substitute(alone)
        reduced = waves.adjoint(fit - self._curvatures * alone[0, 0])
        season = waves.apply(self._schur_inverse @ reduced)
        trend -= self._curvatures * season
        self._substitute(step)
        fit[:] = trend + season
        return right

    def objective(self) -> Floats:
        """Return each row's misfit plus its penalty."""
        jumps = self.jumps(self.z, self.order)
        return np.asarray(self.problem.objective(self.z[:, self.fit], jumps, self.betas))

    def jumps(self, z: Floats, level: int) -> Floats:
        """Return ``D_level`` of the trends."""
        return (self.spans[level] * z[:, level])[:, :-level] if level else np.zeros((len(z), 0))


def _finish(system: DifferenceSystem, method: InteriorPoint, n_iter: Indices) -> GeneralSolution:
    """Cross over to the spline that the iterates approach, if that is no worse, and prove it."""
    problem, level = system.problem, system.problem.order
    method.factorise()
    method.find_direction()
    is_active = np.zeros(system.z.shape, bool)
    is_active.ravel()[method.terms.at[method.state.decreases > _ACTIVE]] = True
    dual_z, correction = system.make_stationary(method)

    def gap_at(z: Floats) -> Floats:
        sums = np.empty((2, len(z)))
        fenchel_gaps(method.terms, method.state, z.ravel(), correction, sums)
        gap, outside = sums
        for squared, (weights, _) in system.squares.items():
            gap += (weights * (z[:, squared] - dual_z[:, squared]) ** 2).sum(axis=1) / 2
        return np.asarray(gap + infeasibility_cost(outside, z[:, 0]))

    z, gap = system.z, gap_at(system.z)
    vertex = _cross_over(system, method, is_active[:, system.top])
    vertex_gap = gap_at(vertex)
    is_as_good = vertex_gap <= 2 * gap + problem.invisible_gap / 4
    takes_vertex = is_as_good & _is_feasible(system, method, vertex)
    z[takes_vertex] = vertex[takes_vertex]
    gap[takes_vertex] = vertex_gap[takes_vertex]
    trend = z[:, 0]
    season = z[:, system.fit] - z[:, 0] if system.fit else None
    if 1 in (system.order, system.shape):
        trend = level_pieces(trend, is_active[:, 1, :-1] | (np.abs(np.diff(trend)) > 1e-12))
        # Under a heavy weight, even so slight a move costs something.
        levelled = trend if season is None else trend + season
        gap += np.maximum(problem.misfit(levelled) - problem.misfit(z[:, system.fit]), 0.0)
    jumps: Floats = np.zeros(trend[:, level:].shape)
    if level in (system.order, system.shape):
        jumps = system.jumps(z, level)
        sizes = np.abs(jumps)
        is_large = sizes > 1e-9 * sizes.max(axis=1, keepdims=True) + 1e-12
        jumps = np.where(is_active[:, level, :-level] | is_large, jumps, 0)
    if problem.loss.is_quadratic:
        dual = problem.weights * (dual_z[:, system.fit].take(problem.node, axis=1) - problem.data)
    else:
        dual = (method.state.dual + correction).reshape(len(z), -1)[:, : len(problem.node)]
    return GeneralSolution(trend, jumps, dual, gap, n_iter, season)


def _cross_over(system: DifferenceSystem, method: InteriorPoint, is_knot: Mask) -> Floats:
    """Take the whole predictor, with the highest differences exactly 0 away from the knots."""
    system.held = ~is_knot & bool(system.order or system.shape)
    method.factorise()
    method.find_direction()
    z = system.z + system.scratch
    z[:, system.top][system.held] = 0
    return z


def _is_feasible(system: DifferenceSystem, method: InteriorPoint, z: Floats) -> Mask:
    """Tell which rows of ``z`` keep their constraints, but for rounding."""
    distances = method.distances(z.ravel())
    crossed = np.flatnonzero(method.signs * distances < 0)
    is_feasible = np.ones(len(z), bool)
    if len(crossed):
        sizes = np.abs(z).max(axis=2) + 1e-3 * np.abs(system.z).max(axis=(1, 2))[:, None]
        rows, levels, _ = np.unravel_index(method.terms.at[crossed], z.shape)
        is_feasible[rows[np.abs(distances[crossed]) > 1e-13 * sizes[rows, levels]]] = False
    return is_feasible
