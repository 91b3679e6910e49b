"""Mehrotra's interior-point method for quantiles, shapes and bounds.

The loss, the penalty and every limit is a sum of terms (`walls`), each in one divided difference
of the solution. So Newton's system is diagonal in those differences, and `riccati` solves it.
The start keeps all limits, and so does every iterate.
"""

import math

import numpy as np

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._signals.general.kernels import riccati, walls
from skdiffreg.denoising._signals.general.kernels.walls import Terms, Walls
from skdiffreg.denoising._signals.general.problem import (
    EXACT,
    GeneralProblem,
    GeneralSolution,
    generous_distance,
    level_pieces,
)

_MAX_STEPS = 200
_FAR = 1e100  # A wall that is never reached.
_RIGID = 1e250  # A stiffness that holds a difference where it is told.
_BENT = 0.75  # A term is at its wall if the predictor closes this share of its slack.


def barrier(
    problem: GeneralProblem, beta: float, tol: float | None, max_iter: int | None
) -> GeneralSolution:
    """Step until the products of jumps and slacks are within ``tol`` of the objective."""
    method = _Barrier(problem, beta)
    goal, n_iter, objective = max(tol or 0, EXACT) / 4, 0, math.inf
    while n_iter < (max_iter or _MAX_STEPS):
        checkpoint()
        total, n_iter = method.step(), n_iter + 1
        if not total > goal * objective + problem.invisible_gap / 4:
            objective = method.objective(method.z)
            if not total > goal * objective + problem.invisible_gap / 4:
                break
    return method.finish(n_iter)


class _Barrier:
    """The iterate: the differences ``z`` of the solution, and the unknowns of each term."""

    def __init__(self, problem: GeneralProblem, beta: float) -> None:
        n, limits = len(problem.nodes), problem.limits
        self.problem, self.beta = problem, beta
        self.order = problem.order if beta > 0 and problem.order < n else 0
        self.shape = limits.level if limits.level < n else 0
        self.top = max(self.order, self.shape, 1)
        self.levels = tuple(range(self.top))
        self.spans = np.ones((self.top + 1, n))
        for level in range(1, self.top + 1):
            self.spans[level, : n - level] = (
                problem.nodes[level:] - problem.nodes[:-level]
            ) / level
        self.z, self.scratch = self._feasible_start(), np.empty(self.spans.shape)
        self.factors = riccati.Feedback(np.empty((n, self.top + 1)), np.empty((self.top, self.top)))
        self.terms = Terms._make(map(np.concatenate, zip(*self._list_terms(), strict=True)))
        self.walls = self._centred_walls()
        self.total = float(np.vdot(self.walls.jumps, self.walls.slacks))
        # Without any give the problem is linear, and its two sides can step independently.
        self.is_linear = not self.terms.give.any()

    def _feasible_start(self) -> Floats:
        """Return a line or parabola of the right shape, well within the bounds."""
        limits, x = self.problem.limits, self.problem.nodes - self.problem.nodes[0]
        middle = min(max(0.0, limits.low), limits.high)
        low, high = max(limits.low, middle - 2), min(limits.high, middle + 2)
        z = np.zeros(self.spans.shape)
        if self.shape:
            z[self.shape] = limits.sign * (high - low) / 2 / x[-1] ** self.shape
        for level in range(self.shape, 0, -1):
            z[level - 1, 1:] = np.cumsum(self.spans[level] * z[level])[:-1]
            z[level - 1] -= (z[level - 1].min() + z[level - 1].max()) / 2
        z[0] += (low + high) / 2
        return z

    def _list_terms(self) -> list[Terms]:
        """List the samples' terms, then those of the highest differences, then the rest."""
        problem, limits, n = self.problem, self.problem.limits, len(self.problem.nodes)

        def on(level: int, centre: float, low: Floats | float, high: Floats | float) -> Terms:
            return _terms(level * n + np.arange(n - level), centre, 0.0, low, high)

        give = 0.0 if problem.loss.name == "quantile" else 1 / problem.weights
        slopes = problem.loss.slopes(problem.data, problem.weights)
        listed = [_terms(problem.node, problem.data, give, *slopes)]
        for level in sorted({self.order, self.shape} - {0}, reverse=True):
            price = self.beta * self.spans[level, : n - level] if level == self.order else 0.0
            barred = limits.sign if level == self.shape else 0
            listed.append(
                on(level, 0.0, -_FAR if barred > 0 else -price, _FAR if barred < 0 else price)
            )
        if limits.low > -_FAR:
            listed.append(on(0, limits.low, -_FAR, 0.0))
        if limits.high < _FAR:
            listed.append(on(0, limits.high, 0.0, _FAR))
        if problem.edge_weights is not None:
            edges = np.flatnonzero(problem.edge_weights)
            steps, rises = self.spans[1, edges], np.diff(problem.at_nodes(problem.data))[edges]
            give = 1 / (problem.edge_weights[edges] * steps**2)
            listed.append(_terms(n + edges, rises / steps, give, -_FAR, _FAR))
        return listed

    def _centred_walls(self) -> Walls:
        """Start each product at about a sample's loss, with the jumps adding up to their x."""
        terms, x = self.terms, self._distances(self.z)
        size = self.objective(self.z) / len(self.problem.data) + self.problem.invisible_gap
        side = self.side = (terms.low == -_FAR).astype(float) - (terms.high == _FAR)
        limit = side != 0  # On the one side where x may lie, it is all jump.
        pull = np.where(side > 0, terms.high, np.where(limit, terms.low, 0.0))
        slack = size / np.abs(x[limit])
        pull[limit] -= side[limit] * slack
        slacks = np.array([terms.high - pull, pull - terms.low])
        slacks[(side[limit] < 0).astype(int), limit] = slack
        jumps = size / slacks
        jumps += np.maximum([x, -x], 0) * (~limit & (terms.give == 0))
        return Walls(pull, jumps, slacks, np.empty(jumps.shape), *np.empty((3, len(x))))

    def step(self) -> float:
        """Take a predictor-corrector step, and return the sum of the products."""
        length = min(self._predict())
        walls.take_aim(self.walls, (1 - length) ** 3 * self.total / self.walls.jumps.size, length)
        primal, dual = self._solve()
        if not self.is_linear:
            primal = dual = min(primal, dual)
        self.scratch *= 0.99 * primal
        self.z += self.scratch
        self.total = walls.advance(self.walls, 0.99 * primal, 0.99 * dual)
        return self.total

    def _predict(self) -> tuple[float, float]:
        self._factorise()
        return self._solve()

    def _factorise(self, held: Mask | None = None) -> None:
        hessian = self.scratch
        hessian.fill(0)
        walls.stiffen(self.terms, self.walls, hessian.ravel())
        hessian[-1, -self.top :] = _RIGID  # These differences reach past the last node.
        if held is not None:
            hessian[-1, : -self.top][held] = _RIGID
        riccati.factorise(self.levels, self.spans, hessian, self.factors)

    def _solve(self, held: Mask | None = None) -> tuple[float, float]:
        """Leave Newton's step for z in ``scratch``, and return the longest lengths."""
        force = self.scratch
        force.fill(0)
        walls.push(self.terms, self.walls, self.z.ravel(), force.ravel())
        if held is not None:
            force[-1, : -self.top][held] = -_RIGID * self.z[-1, : -self.top][held]
        riccati.substitute(self.levels, self.spans, self.factors, force)
        return walls.follow(self.terms, self.walls, force.ravel())

    def objective(self, z: Floats) -> float:
        """Return the misfit plus the penalty."""
        return self.problem.objective(z[0], self._differences(z, self.order), self.beta)

    def _differences(self, z: Floats, level: int) -> Floats:
        return (self.spans[level] * z[level])[:-level] if level else np.zeros(0)

    def _distances(self, z: Floats) -> Floats:
        return z.ravel()[self.terms.at] - self.terms.centre

    def finish(self, n_iter: int) -> GeneralSolution:
        """Land on the spline that the iterates approach, if that is no worse, and prove it."""
        self._predict()
        change, slacks = self.walls.change, self.walls.slacks
        bent = np.zeros(self.z.shape, bool)
        at_wall = (change > _BENT * slacks[0]) | (-change > _BENT * slacks[1])
        bent.ravel()[self.terms.at[at_wall]] = True
        correction = self._restore_balance()
        z = self._land(bent)
        gap = self._gap(z, correction)
        if not self._keeps_limits(z) or not gap <= 2 * self._gap(self.z, correction):
            z, gap = self.z, self._gap(self.z, correction)
        level = self.problem.order
        jumps: Floats = np.zeros(max(len(z[0]) - level, 0))
        if level in (self.order, self.shape):
            jumps = self._differences(z, level)
            shown = bent[level, :-level] | (np.abs(jumps) > 1e-9 * np.abs(jumps).max() + 1e-12)
            jumps = np.where(shown, jumps, 0)
        values = z[0]
        if 1 in (self.order, self.shape):
            values = level_pieces(values, bent[1, :-1] | (np.abs(np.diff(values)) > 1e-12))
        pull = (self.walls.pull + correction)[: len(self.problem.data)]
        return GeneralSolution(values, jumps, pull, gap, n_iter)

    def _land(self, bent: Mask) -> Floats:
        """Take the whole predictor, with the highest differences exactly 0 away from knots."""
        held = ~bent[-1, : -self.top] if self.order or self.shape else None
        self._factorise(held)
        self._solve(held)
        z = self.z + self.scratch
        if held is not None:
            z[-1, : -self.top][held] = 0
        return z

    def _keeps_limits(self, z: Floats) -> bool:
        sizes = np.repeat(np.abs(z).max(axis=1) + 1e-3 * np.abs(self.z).max(), z.shape[1])
        return bool((self.side * self._distances(z) >= -1e-13 * sizes[self.terms.at]).all())

    def _restore_balance(self) -> Floats:
        """Return the least change of the pulls after which they cancel, as a dual point's must."""
        at, force = self.terms.at, self.scratch
        force.ravel()[:] = -np.bincount(at, self.walls.pull, force.size)
        riccati.substitute(self.levels, self.spans, self.factors, force)
        return self.walls.stiffness * force.ravel()[at]

    def _gap(self, z: Floats, correction: Floats) -> float:
        """Sum Fenchel's gap of each term, taking small distances to walls from their slacks."""
        x, give, pull = self._distances(z), self.terms.give, self.walls.pull + correction
        above, below = self.walls.slacks[0] - correction, self.walls.slacks[1] + correction
        stretch = np.where(self.side, self.side * np.abs(x), x) - give * pull
        wanted = np.where(give > 0, stretch / np.maximum(give, 1 / _FAR), np.sign(stretch) * _RIGID)
        shortfall = np.clip(wanted, -np.abs(below), np.abs(above))
        beyond = -np.minimum(np.minimum(above, below), 0).sum()
        return float(shortfall @ (stretch - give * shortfall / 2) + beyond * generous_distance(z))


def _terms(at: np.ndarray, *fields: Floats | float) -> Terms:
    return Terms(at, *(np.broadcast_to(np.clip(each, -_FAR, _FAR), at.shape) for each in fields))
