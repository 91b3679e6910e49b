"""The solver for signals: a primal-dual interior-point method with Mehrotra's corrector.

Every inequality is a pair of positive numbers, ``room`` and ``price``, whose product goes to 0:

- ``D z = rise - fall``, where ``rise`` has the price ``beta - p`` and ``fall`` has ``beta + p``;
- the room up to a bound has that bound's multiplier as its price.

Eliminating the pairs from Newton's equations leaves the normal equations for ``z``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.problem import Multipliers, PenalisedProblem
from skdiffreg.deconvolution._penalised.solvers.normal_equations import NormalEquations

_TO_BORDER = 0.995  # The share of the way to the nearest inequality that a step may go.
_MAX_STIFFNESS = 1e13  # Beyond it, the misfit's curvature would be lost in rounding.


@dataclass(frozen=True, eq=False)
class _Direction:
    z: Floats
    p: Floats
    room: Floats
    price: Floats


class InteriorPoint:
    """The state of the iteration. ``room`` and ``price`` hold the rises, falls and bounds."""

    def __init__(self, problem: PenalisedProblem, beta: float) -> None:
        self.problem, self.equations = problem, NormalEquations(problem.forward)
        n = self.equations.n
        self.orders = [each.order for each in problem.penalties] if beta > 0 else []
        counts = [max(n - order, 0) for order in self.orders]
        self.cuts, self.m = np.cumsum(counts)[:-1], sum(counts)
        blocks = [each.matrix((n,)) for each in problem.penalties[: len(self.orders)]]
        self.differences = scipy.sparse.vstack(
            [scipy.sparse.csr_array((0, n)), *blocks], format="csr"
        )
        self.transposed = self.differences.T.tocsr()
        sides = [(1.0, problem.low), (-1.0, problem.high)]
        self.signs = np.array([sign for sign, side in sides if side is not None]).reshape(-1, 1)
        limits = [np.broadcast_to(side, (1, n))[0] for _, side in sides if side is not None]

        self.z = self._start()
        slopes = self.differences @ self.z
        radii = np.repeat(problem.radii(beta)[: len(counts)], counts)
        clearance = (self.signs * (self.z - np.reshape(limits, (-1, n)))).ravel()
        size = 0.1 / max(1.0, beta)
        self.room = np.concatenate(
            [np.maximum(slopes, 0) + size, np.maximum(-slopes, 0) + size, clearance]
        )
        self.price = np.concatenate([radii, radii, size * max(beta, 1e-2) / clearance])
        self.p, self.u = np.zeros(self.m), problem.forward.apply(self.z[None])
        self.y = np.zeros_like(self.u)
        self.gram = None if problem.has_counts else self.equations.gram(problem.misfit.weights)

    @property
    def slackness(self) -> float:
        """The sum of the products, which the duality gap approaches."""
        return float(self.room @ self.price)

    def multipliers(self) -> Multipliers:
        """Return the dual point, less the force that rounding in the stiff equations left."""
        forward, y, p, prices = self.problem.forward, self.y, self.p, self.price[2 * self.m :]
        solve, curvature, stiffness, ease = self.newton
        x = solve(forward.adjoint(y)[0] + self.transposed @ p - self._over_bounds(prices))
        y, p = y - curvature * forward.apply(x[None]), p - stiffness * (self.differences @ x)
        prices = np.maximum(prices + (self.signs * x).ravel() / ease[2 * self.m :], 0)
        parts = [part[None, None] for part in np.split(p, self.cuts)]
        if not self.orders:
            parts = [0 * each.apply(self.z[None]) for each in self.problem.penalties]
        pushes = -self._over_bounds(prices)[None] if len(self.signs) else None
        return Multipliers(y, parts, pushes)

    def step(self) -> float:
        """Take one step, and return its length."""
        problem, m = self.problem, self.m
        curvature = problem.misfit.curvature(self.u, self.y)
        gradient = problem.misfit.gradient(self.u)
        ease = self.room / self.price
        stiffness = 1 / (ease[:m] + ease[m : 2 * m] + 1 / _MAX_STIFFNESS)
        terms = list(zip(self.orders, np.split(stiffness, self.cuts), strict=False))
        terms += [(0, 1 / each) for each in ease[2 * m :].reshape(-1, len(self.z))]
        gram = self.equations.gram(curvature) if self.gram is None else self.gram
        self.newton = self.equations.solver(gram, curvature, terms), curvature, stiffness, ease
        force = problem.forward.adjoint(gradient)[0] + self.transposed @ self.p

        move = self._direction(force, np.zeros_like(ease))
        if len(ease):
            length = min(1.0, self._reach(move))
            hoped = (self.room + length * move.room) @ (self.price + length * move.price)
            target = (hoped / self.slackness) ** 3 * self.slackness / len(ease)
            aims = target - length * move.room * move.price
            move = self._direction(force, aims)
        length = min(1.0, _TO_BORDER * self._reach(move))

        change = problem.forward.apply(move.z[None])
        y_move = gradient - self.y + curvature * change
        if problem.has_counts:  # `w - y` is a price too, of the room `A z`.
            prices = problem.misfit.weights - self.y
            falls = np.divide(y_move, prices, np.zeros_like(prices), where=problem.misfit.data > 0)
            length = min(length, _TO_BORDER / max(float(falls.max()), _TO_BORDER))
        self.z, self.p = self.z + length * move.z, self.p + length * move.p
        self.u, self.y = self.u + length * change, self.y + length * y_move
        self.room, self.price = self.room + length * move.room, self.price + length * move.price
        return length

    def _direction(self, force: Floats, aims: Floats) -> _Direction:
        """Return Newton's step toward ``room * price = aims``."""
        (solve, _, stiffness, ease), m = self.newton, self.m
        rooms, prices = aims[: 2 * m] / self.price[: 2 * m], aims[2 * m :] / self.room[2 * m :]
        stretch = self.differences @ self.z - rooms[:m] + rooms[m:]
        z = solve(self._over_bounds(prices) - force - self.transposed @ (stiffness * stretch))
        p = stiffness * (self.differences @ z + stretch)
        price, clearance = np.concatenate([-p, p]), (self.signs * z).ravel()
        return _Direction(
            z,
            p,
            np.concatenate([rooms - self.room[: 2 * m] - ease[: 2 * m] * price, clearance]),
            np.concatenate([price, prices - self.price[2 * m :] - clearance / ease[2 * m :]]),
        )

    def _reach(self, move: _Direction) -> float:
        """Return the step at which the first room or price reaches 0."""
        fastest = min(
            (move.room / self.room).min(initial=0), (move.price / self.price).min(initial=0)
        )
        return 1 / max(-float(fastest), 1e-300)

    def _over_bounds(self, prices: Floats) -> Floats:
        """Return the force with which the bounds push each sample up."""
        return (self.signs * prices.reshape(-1, len(self.z))).sum(axis=0)

    def _start(self) -> Floats:
        """Return a flat signal well within the bounds."""
        problem = self.problem
        low: Any = -np.inf if problem.low is None else problem.low
        high: Any = np.inf if problem.high is None else problem.high
        margin = np.minimum((high - low) / 2, 1.0)
        return np.clip(problem.flat(), low + margin, high - margin)[0]
