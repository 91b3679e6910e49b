"""Mehrotra's predictor-corrector method, for a smooth function plus `box_terms`.

Each term is ``max over low <= y <= high of y x - softness y^2 / 2`` for ``x = (B u)[at] - centre``,
with `FAR` for an infinite side. The box constrains the dual ``y``, so the slacks are dual
variables, and their multipliers primal ones.

A problem supplies a `NewtonSystem`: its unknowns ``u``, the Hessian ``H`` of its smooth part, and
the linear map ``B``. Each step solves ``(H + B' diag(curvatures) B) du = -gradient + B' right``
twice, with one factorisation: first for complementarity products of 0, and then for a point on the
central path.

A system may hold a block of independent problems with equally many terms, its rows. They share the
calls of each step, but each has its own targets and step lengths, and may stop at any time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.solving import box_terms
from skdiffreg._core.solving.box_terms import FAR, BoxIterate, BoxTerms
from skdiffreg._core.typing import Floats, Indices

_TO_BOUNDARY = 0.99  # The share of the way to the nearest boundary that a step may go.


class NewtonSystem(ABC):
    """The unknowns of a problem, and its linear algebra. Arrays have the shape of ``arguments``."""

    arguments: Floats  # B u, flat, with the rows end to end.
    n_rows = 1
    running: Indices = np.arange(1)  # The rows that a step is for.
    is_linear = False  # Whether there is no smooth part, so that primal and dual may step apart.

    def smooth_curvatures(self) -> Floats:
        """Return an array to add the curvatures to, with any of the smooth part's in it."""
        return np.zeros(len(self.arguments))

    def smooth_right_side(self) -> Floats:
        """Return an array to add the right-hand side to, with any of the smooth part's in it."""
        return np.zeros(len(self.arguments))

    @abstractmethod
    def factorise(self, curvatures: Floats) -> None:
        """Factorise Newton's matrix."""

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """Keep the step ``du``, and return ``B du``."""

    def longest_step(self) -> Floats | float:
        """Return how far each row's last step may go within the smooth part's domain."""
        return 1.0

    @abstractmethod
    def advance(self, lengths: Floats) -> None:
        """Move each row along the last step, which need not be finite where its length is 0."""


class TermKind(NamedTuple):
    """The fields of some `BoxTerms`, to be broadcast to ``at``. A block's has a row for each."""

    at: Indices
    centre: Floats | float
    softness: Floats | float
    low: Floats | float
    high: Floats | float
    share: Floats | float


def make_terms(
    at: Indices,
    low: Floats | float,
    high: Floats | float,
    *,
    centre: Floats | float = 0.0,
    softness: Floats | float = 0.0,
    share: Floats | float = 1.0,
) -> TermKind:
    """Return terms of one kind, whose products aim at ``share`` times the barrier parameter."""
    return TermKind(at, centre, softness, low, high, share)


def join_terms(kinds: list[TermKind]) -> BoxTerms:
    """Put the terms of several kinds, or of none, in a row, and the rows end to end."""
    at = np.concatenate([kind.at for kind in kinds] or [np.arange(0)], axis=-1)
    fields = np.empty((5, *at.shape))
    start = 0
    for kind in kinds:
        stop = start + kind.at.shape[-1]
        for field, given in zip(fields, kind[1:], strict=True):
            field[..., start:stop] = given
        start = stop
    return BoxTerms(at.ravel(), *fields.clip(-FAR, FAR, out=fields).reshape(5, -1))


class InteriorPoint:
    """The iteration. ``complementarity`` is each row's sum of products, which its gap approaches.

    Each product starts at its row's ``size``, and a constraint's slack at most at ``widest``, which
    must be finite unless the system starts strictly feasible. ``1 / ridge`` caps the curvatures.
    """

    def __init__(
        self,
        system: NewtonSystem,
        terms: BoxTerms,
        size: Floats | float,
        *,
        widest: float = math.inf,
        ridge: float = 0.0,
    ) -> None:
        self.system, self.terms, self._ridge = system, terms, ridge
        n_rows = system.n_rows
        n_terms = len(terms.at)
        starts = np.arange(n_rows + 1, dtype=np.uintp) * (n_terms // n_rows)
        space = np.empty((10, n_terms))
        self.state = BoxIterate(starts, *space[:6].reshape(3, 2, n_terms), *space[6:])
        shares = terms.share.reshape(n_rows, -1)
        self._n_products = 2 * shares.sum(axis=1)
        self.complementarity = np.zeros(n_rows)
        if n_terms:
            sizes = size / shares.max(axis=1)
            box_terms.centre_start(
                terms, self.state, system.arguments, sizes, float(widest), self.complementarity
            )

    @cached_property
    def signs(self) -> Floats:
        """For a constraint, the sign that its ``x`` must have; 0 for other terms."""
        return (self.terms.low == -FAR).astype(float) - (self.terms.high == FAR)

    def distances(self, arguments: Floats) -> Floats:
        """Return each term's ``x``."""
        return arguments[self.terms.at] - self.terms.centre

    def iterate(self, enough: Callable[[], Floats], max_iter: int) -> Indices:
        """Step each row until its complementarity is down to its entry of ``enough()``.

        That is costly, so a row asks again only when it has reached the last answer. Returns the
        number of each row's steps.
        """
        system = self.system
        goals = np.full(system.n_rows, math.inf)
        n_iter = np.zeros(system.n_rows, np.intp)
        for _ in range(max_iter):
            moved = self.step() > 0
            n_iter += moved
            is_far = moved & (self.complementarity > goals)
            if np.count_nonzero(is_near := moved ^ is_far):
                goals[is_near] = enough()[is_near]
                is_far = moved & (self.complementarity > goals)
            system.running = is_far.nonzero()[0]
            if not len(system.running):
                break
        system.running = np.arange(system.n_rows)
        return n_iter

    def step(self) -> Floats:
        """Take a step, and return each row's length: 0 if it has stopped, or has no direction."""
        checkpoint()
        system, rows = self.system, self.system.running
        self.factorise()
        lengths = self.find_direction()
        if len(self.terms.at):
            mean_products = self.complementarity / self._n_products
            box_terms.set_targets(self.terms, self.state, rows, lengths, mean_products)
            lengths = _TO_BOUNDARY * self.find_direction()
        shorter: Floats = np.minimum(lengths[0], lengths[1])
        if np.count_nonzero(shorter):
            if not system.is_linear:
                lengths[:] = shorter = np.minimum(shorter, system.longest_step())
            system.advance(lengths[0])
            box_terms.take_step(self.state, rows, lengths, self.complementarity)
        return shorter

    def factorise(self) -> None:
        """Factorise Newton's system at the iterate, and aim all products at 0."""
        rows = self.system.running
        curvatures = self.system.smooth_curvatures()
        box_terms.add_curvatures(self.terms, self.state, rows, self._ridge, curvatures)
        self.system.factorise(curvatures)

    def find_direction(self) -> Floats:
        """Solve Newton's system; return how far a row's multipliers (0) and slacks (1) may go."""
        rows = self.system.running
        right = self.system.smooth_right_side()
        lengths = np.zeros((2, self.system.n_rows))
        box_terms.add_right_side(self.terms, self.state, rows, self.system.arguments, right)
        box_terms.find_dual_step(self.terms, self.state, rows, self.system.solve(right), lengths)
        return lengths
