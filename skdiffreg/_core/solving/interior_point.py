"""Mehrotra's predictor-corrector method, for a smooth function plus `box_terms`.

Each term is ``max over low <= y <= high of y x - softness y^2 / 2`` for ``x = (B u)[at] - centre``,
with `FAR` for an infinite side. The box constrains the dual ``y``, so the slacks are dual
variables, and their multipliers primal ones.

A problem supplies a `NewtonSystem`: its unknowns ``u``, the Hessian ``H`` of its smooth part, and
the linear map ``B``. Each step solves ``(H + B' diag(curvatures) B) du = -gradient + B' right``
twice, with one factorisation: first for complementarity products of 0, and then for a point on the
central path.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.solving import box_terms
from skdiffreg._core.solving.box_terms import FAR, BoxIterate, BoxTerms
from skdiffreg._core.typing import Floats, Indices

_TO_BOUNDARY = 0.99  # The share of the way to the nearest boundary that a step may go.


class NewtonSystem(ABC):
    """The unknowns of a problem, and its linear algebra. Arrays have the shape of ``arguments``."""

    arguments: Floats  # B u, flat.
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

    def longest_step(self) -> float:
        """Return how far the last step may go within the smooth part's domain."""
        return 1.0

    @abstractmethod
    def advance(self, length: float) -> None:
        """Move along the last step."""


def make_terms(
    at: Indices,
    low: Floats | float,
    high: Floats | float,
    *,
    centre: Floats | float = 0.0,
    softness: Floats | float = 0.0,
    share: float = 1.0,
) -> BoxTerms:
    """Return terms of one kind, whose products aim at ``share`` times the barrier parameter."""
    fields = np.empty((5, len(at)))
    for row, field in zip(fields, (centre, softness, low, high, share), strict=True):
        row[:] = field
    return BoxTerms(at, *fields.clip(-FAR, FAR))


def join_terms(kinds: list[BoxTerms]) -> BoxTerms:
    """Put the terms of several kinds, or of none, in a row."""
    kinds = kinds or [make_terms(np.arange(0), 0.0, 0.0)]
    return BoxTerms._make(map(np.concatenate, zip(*kinds, strict=True)))


class InteriorPoint:
    """The iteration. ``complementarity`` is the sum of the products, which the gap approaches.

    Each product starts at ``size``, and the slack of a constraint at most at ``widest``, which
    must be finite unless the system starts strictly feasible. ``1 / ridge`` caps the curvatures.
    """

    def __init__(
        self,
        system: NewtonSystem,
        terms: BoxTerms,
        size: float,
        *,
        widest: float = math.inf,
        ridge: float = 0.0,
    ) -> None:
        self.system, self.terms, self._ridge = system, terms, ridge
        # For a constraint, the sign that its x must have; 0 for other terms.
        self.signs = (terms.low == -FAR).astype(float) - (terms.high == FAR)
        self.state = self._centred_start(size * terms.share / terms.share.max(initial=0), widest)
        self._n_products = 2 * float(terms.share.sum()) or 1.0
        self.complementarity = float(np.vdot(self.state.multipliers, self.state.slacks))

    def distances(self, arguments: Floats) -> Floats:
        """Return each term's ``x``."""
        return arguments[self.terms.at] - self.terms.centre

    def step(self) -> float:
        """Take a step and return its length, which is 0 if rounding has left no direction."""
        checkpoint()
        self.factorise()
        primal, dual = self.find_direction()
        if len(self.terms.at):
            length = min(primal, dual)
            target = (1 - length) ** 3 * self.complementarity / self._n_products
            # After a short predictor, its second-order correction is damped.
            box_terms.set_targets(self.terms, self.state, target, math.sqrt(length))
            primal, dual = (_TO_BOUNDARY * each for each in self.find_direction())
        if not primal * dual > 0:
            return 0.0
        if not self.system.is_linear:
            primal = dual = min(primal, dual, self.system.longest_step())
        self.system.advance(primal)
        self.complementarity = box_terms.take_step(self.state, primal, dual)
        return min(primal, dual)

    def factorise(self) -> None:
        """Factorise Newton's system at the iterate, and aim all products at 0."""
        curvatures = self.system.smooth_curvatures()
        box_terms.add_curvatures(self.terms, self.state, self._ridge, curvatures)
        self.system.factorise(curvatures)

    def find_direction(self) -> tuple[float, float]:
        """Solve Newton's system; return how far the multipliers and the slacks may go."""
        right = self.system.smooth_right_side()
        box_terms.add_right_side(self.terms, self.state, self.system.arguments, right)
        box_terms.find_dual_step(self.terms, self.state, self.system.solve(right))
        primal, dual = 1 / self.state.decreases.max(axis=1, initial=1)
        return primal, dual

    def _centred_start(self, sizes: Floats, widest: float) -> BoxIterate:
        """Start the products at ``sizes``, with the multipliers adding up to their ``x``."""
        terms, x = self.terms, self.distances(self.system.arguments)
        dual, slacks = np.zeros(len(x)), np.array([terms.high, -terms.low])
        for side, (sign, edge) in enumerate([(1, terms.high), (-1, terms.low)]):
            if (own := self.signs == sign).any():
                slacks[side, own] = sizes[own] / np.maximum(sign * x[own], sizes[own] / widest)
                dual[own] = edge[own] - sign * slacks[side, own]
        multipliers = sizes / slacks
        multipliers += np.maximum([x, -x], 0) * ((self.signs == 0) & (terms.softness == 0))
        pairs, singles = np.empty((2, *slacks.shape)), np.empty((3, len(x)))  # Work space.
        return BoxIterate(dual, multipliers, slacks, *pairs, *singles)
