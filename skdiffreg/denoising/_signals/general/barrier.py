"""Mehrotra's interior-point method for quantiles, shapes and bounds.

The loss, the penalty and every limit is a sum of squares or of terms with `walls`, each in one
divided difference of the solution. So Newton's system is diagonal in those differences, and
`riccati` solves it. The start keeps all limits, and so does every iterate.
"""

import math

import numpy as np

from skdiffreg._core.objective.loss import ResidualLoss
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.denoising._signals.general.kernels import riccati, walls
from skdiffreg.denoising._signals.general.kernels.walls import FAR, Terms, Walls
from skdiffreg.denoising._signals.general.problem import (
    EXACT,
    GeneralProblem,
    GeneralSolution,
    infeasibility_price,
    level_pieces,
)

_MAX_STEPS = 200
_RIGID = 1e250  # A stiffness that holds a difference where it is told.
_BENT = 0.75  # A term is at its wall if the predictor takes this share of its slack.
_SHORT_PIECE = 50  # In samples, times the order.
_STEP_BACK = 0.99  # Of the way to the nearest boundary.


def barrier(
    problem: GeneralProblem, beta: float, tol: float | None, max_iter: int | None
) -> GeneralSolution:
    """Step until the products of jumps and slacks are within ``tol`` of the objective."""
    method = _Barrier(problem, beta)
    goal, n_iter, objective = max(tol or 0, EXACT) / 2, 0, math.inf
    while n_iter < (max_iter or _MAX_STEPS):
        checkpoint()
        total, n_iter = method.step(), n_iter + 1
        if not total > goal * objective + problem.invisible_gap / 4:
            # It is dear, and seldom needed afresh. What far values add would blur the rest.
            objective = min(method.objective(), 10 * problem.weights.sum())
            if not total > goal * objective + problem.invisible_gap / 4:
                break
    return method.finish(n_iter)


class _Barrier:
    """The iterate: the differences ``z`` of the solution, and the unknowns of each term."""

    def __init__(self, problem: GeneralProblem, beta: float) -> None:
        x, n, limits = problem.nodes, len(problem.nodes), problem.limits
        self.problem, self.beta = problem, beta
        # The levels of z that are penalised and that have a sign, or 0; and the highest level.
        self.order = problem.order if beta > 0 and problem.order < n else 0
        self.shape = limits.level if limits.level < n else 0
        self.top = max(self.order, self.shape, 1)
        self.levels = tuple(range(self.top))
        self.spans = np.ones((self.top + 1, n))
        for level in range(1, self.top + 1):
            self.spans[level, : n - level] = (x[level:] - x[:-level]) / level
        self.z, self.scratch = self._feasible_start(), np.empty(self.spans.shape)
        self.factors = riccati.Feedback(np.empty((n, self.top + 1)), np.empty((self.top, self.top)))
        self.weights, self.targets = self._list_squares()
        self.terms = Terms._make(map(np.concatenate, zip(*self._list_terms(), strict=True)))
        # For a limit, the sign that its x must have; 0 for other terms.
        self.side = (self.terms.low == -FAR).astype(float) - (self.terms.high == FAR)
        self.walls = self._centred_walls()
        self.shares = 2 * float(self.terms.share.sum()) or 1.0
        self.total = float(np.vdot(self.walls.jumps, self.walls.slacks))

    def _feasible_start(self) -> Floats:
        """Return a line or parabola of the right shape, well within the bounds."""
        limits, span = self.problem.limits, np.ptp(self.problem.nodes)
        middle = min(max(0.0, limits.low), limits.high)
        low, high = max(limits.low, middle - 2), min(limits.high, middle + 2)
        z = np.zeros(self.spans.shape)
        if self.shape:
            z[self.shape] = limits.sign * (high - low) / 2 / span**self.shape
        for level in range(self.shape, 0, -1):
            z[level - 1, 1:] = np.cumsum(self.spans[level] * z[level])[:-1]
            z[level - 1] -= (z[level - 1].min() + z[level - 1].max()) / 2
        z[0] += (low + high) / 2
        return z

    def _list_squares(self) -> tuple[Floats, Floats]:
        """Write the squares as ``sum(weights * (z - targets) ** 2) / 2`` in z's rows 0, 1."""
        problem = self.problem
        rows = problem.loss.is_quadratic + (problem.edge_weights is not None)
        weights, targets = np.zeros((2, rows, len(problem.nodes)))
        if problem.loss.is_quadratic:
            weights[0, problem.node], targets[0, problem.node] = problem.weights, problem.data
        if problem.edge_weights is not None:
            weights[1, :-1] = problem.edge_weights * self.spans[1, :-1] ** 2
            targets[1, :-1] = np.diff(targets[0]) / self.spans[1, :-1]
        return weights, targets

    def _list_terms(self) -> list[Terms]:
        problem, limits, n = self.problem, self.problem.limits, len(self.problem.nodes)
        share = self._share()
        listed = [_terms(np.arange(0), 0.0, 0.0, 0.0, 0.0, 1.0)]  # There may be no others.
        if isinstance(problem.loss, ResidualLoss) and not problem.loss.is_quadratic:
            give = problem.loss.softness(problem.weights)
            slopes = problem.loss.slopes(problem.data, problem.weights)
            listed.append(_terms(problem.node, problem.data, give, *slopes, 1.0))
        for level in sorted({self.order, self.shape} - {0}):
            price = self.beta * self.spans[level, : n - level] if level == self.order else 0.0
            sign = limits.sign if level == self.shape else 0
            low, high = -FAR if sign > 0 else -price, FAR if sign < 0 else price
            listed.append(_terms(level * n + np.arange(n - level), 0.0, 0.0, low, high, share))
        if limits.low > -FAR:
            listed.append(_terms(np.arange(n), limits.low, 0.0, -FAR, 0.0, share))
        if limits.high < FAR:
            listed.append(_terms(np.arange(n), limits.high, 0.0, 0.0, FAR, share))
        return listed

    def _share(self) -> float:
        """Return how much the centre of the path favours the penalty or a limit, against a sample.

        A long piece has many differences near their walls, and few samples. Counted alike, they
        bend the path so much that quantiles take several times the steps.
        """
        piece = self.beta ** (1 / (self.order - 0.5)) if self.order else 0.0  # Roughly.
        return 1 / max(1.0, min(piece, len(self.problem.nodes) / 10) * self.order / _SHORT_PIECE)

    def _centred_walls(self) -> Walls:
        """Start each product at about a sample's loss, with the jumps adding up to their x."""
        terms, x = self.terms, self._distances(self.z)
        usual = self.objective() / len(self.problem.data) + self.problem.invisible_gap
        size = usual * terms.share / terms.share.max(initial=0)
        pull, slacks = np.zeros(len(x)), np.array([terms.high, -terms.low])
        for wall, (sign, edge) in enumerate([(1, terms.high), (-1, terms.low)]):
            np.divide(sign * size, x, out=slacks[wall], where=self.side == sign)
            np.subtract(edge, sign * slacks[wall], out=pull, where=self.side == sign)
        jumps = size / slacks
        jumps += np.maximum([x, -x], 0) * ((self.side == 0) & (terms.give == 0))
        return Walls(pull, jumps, slacks, *np.empty((2, *jumps.shape)), *np.empty((3, len(x))))

    def step(self) -> float:
        """Take a predictor-corrector step, and return the sum of the products."""
        self._factorise()
        length = min(self._solve())
        centre = (1 - length) ** 3 * self.total / self.shares
        walls.take_aim(self.terms, self.walls, centre, math.sqrt(length))
        primal, dual = self._solve()
        if self.problem.loss.is_smooth:  # Only a linear problem's sides step apart.
            primal = dual = min(primal, dual)
        self.scratch *= _STEP_BACK * primal
        self.z += self.scratch
        self.total = walls.advance(self.walls, _STEP_BACK * primal, _STEP_BACK * dual)
        return self.total

    def _factorise(self, held: Mask | None = None) -> None:
        """Factorise Newton's system, in which the highest differences may be ``held``."""
        hessian = self.scratch
        hessian[: len(self.weights)], hessian[len(self.weights) :] = self.weights, 0
        walls.stiffen(self.terms, self.walls, hessian.ravel())
        hessian[-1, -self.top :] = _RIGID  # These differences reach past the last node.
        if held is not None:
            hessian[-1, held] = _RIGID
        riccati.factorise(self.levels, self.spans, hessian, self.factors)

    def _force_of_squares(self) -> Floats:
        force, rows = self.scratch, len(self.weights)
        np.subtract(self.targets, self.z[:rows], out=force[:rows])
        force[:rows] *= self.weights
        force[rows:] = 0
        return force

    def _solve(self, held: Mask | None = None) -> tuple[float, float]:
        """Leave Newton's step for z in ``scratch``; return how far jumps and slacks may go."""
        force = self._force_of_squares()
        walls.push(self.terms, self.walls, self.z.ravel(), force.ravel())
        if held is not None:
            force[-1, held] = -_RIGID * self.z[-1, held]
        riccati.substitute(self.levels, self.spans, self.factors, force)
        walls.follow(self.terms, self.walls, force.ravel())
        primal, dual = 1 / self.walls.losses.max(axis=1, initial=1)
        return primal, dual

    def objective(self) -> float:
        """Return the misfit plus the penalty."""
        return self.problem.objective(self.z[0], self._differences(self.z, self.order), self.beta)

    def _differences(self, z: Floats, level: int) -> Floats:
        return (self.spans[level] * z[level])[:-level] if level else np.zeros(0)

    def _distances(self, z: Floats) -> Floats:
        return z.ravel()[self.terms.at] - self.terms.centre

    def finish(self, n_iter: int) -> GeneralSolution:
        """Land on the spline that the iterates approach, if that is no worse, and prove it."""
        problem, level = self.problem, self.problem.order
        self._factorise()
        self._solve()
        bent = np.zeros(self.z.shape, bool)
        bent.ravel()[self.terms.at[self.walls.losses[1] > _BENT]] = True
        dual_z, correction = self._balance()
        z, gap = self.z, self._gap(self.z, dual_z, correction)
        landed = self._land(bent)
        landed_gap = self._gap(landed, dual_z, correction)
        if landed_gap <= 2 * gap + problem.invisible_gap / 4 and self._keeps_limits(landed):
            z, gap = landed, landed_gap
        values = z[0]
        if 1 in (self.order, self.shape):
            values = level_pieces(values, bent[1, :-1] | (np.abs(np.diff(values)) > 1e-12))
        jumps: Floats = np.zeros(max(len(values) - level, 0))
        if level in (self.order, self.shape):
            jumps = self._differences(z, level)
            shown = bent[level, :-level] | (np.abs(jumps) > 1e-9 * np.abs(jumps).max() + 1e-12)
            jumps = np.where(shown, jumps, 0)
        if problem.loss.is_quadratic:
            pull = problem.weights * (dual_z[0, problem.node] - problem.data)
        else:
            pull = (self.walls.pull + correction)[: len(problem.data)]
        return GeneralSolution(values, jumps, pull, gap, n_iter)

    def _balance(self) -> tuple[Floats, Floats]:
        """Make a dual point, whose forces cancel, by the least change to those of the iterate.

        Returns the z at which the squares pull so, and the change of the other terms' pulls.
        """
        at, force = self.terms.at, self._force_of_squares()
        force -= np.bincount(at, self.walls.pull, force.size).reshape(force.shape)
        riccati.substitute(self.levels, self.spans, self.factors, force)
        return self.z + force, self.walls.stiffness * force.ravel()[at]

    def _gap(self, z: Floats, dual_z: Floats, correction: Floats) -> float:
        gap, beyond = walls.fenchel_gap(self.terms, self.walls, z.ravel(), correction)
        squares = float(np.vdot(self.weights, (z - dual_z)[: len(self.weights)] ** 2)) / 2
        return gap + squares + infeasibility_price(beyond, z[0])

    def _land(self, bent: Mask) -> Floats:
        """Take the whole predictor, with the highest differences exactly 0 away from knots."""
        held = ~bent[-1] & bool(self.order or self.shape)
        self._factorise(held)
        self._solve(held)
        z = self.z + self.scratch
        z[-1, held] = 0
        return z

    def _keeps_limits(self, z: Floats) -> bool:
        crossed = np.flatnonzero(self.side * self._distances(z) < 0)
        sizes = np.abs(z).max(axis=1) + 1e-3 * np.abs(self.z).max()
        levels = self.terms.at[crossed] // z.shape[1]
        return bool((np.abs(self._distances(z)[crossed]) <= 1e-13 * sizes[levels]).all())


def _terms(at: Indices, *fields: Floats | float) -> Terms:
    return Terms(at, *(np.broadcast_to(np.clip(each, -FAR, FAR), at.shape) for each in fields))
