"""A lower bound on the additive objective from any multipliers, and the knots that they call for.

Multipliers ``y`` of the rows are feasible if, for every feature, their sums over its nodes are
``-D' V`` for some ``|V| <= beta``, up to the push of a shape. So they are first made orthogonal
to the polynomials, which lets running sums give ``V``, and then shrunk until ``V`` fits.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.regression._trend.problem import TrendFeature, TrendProblem
from skdiffreg.regression._trend.space import Curve, Space

# Where counts of 0 pull a rate to 0, the only feasible slope is 0, and rounding may pass it.
_ROUNDING = 1e-11


class TrendMultipliers(NamedTuple):
    """A guess at the dual solution."""

    slopes: Floats  # Of the weighted loss at each row.
    pushes: Floats  # Of the bounds at each row: negative from below.
    shapes: Floats  # Of `Space.shape_rows`; never positive.


class TrendBound:
    """Bounds for one problem. ``free`` holds the splines that the penalty does not see."""

    def __init__(self, problem: TrendProblem, free: Space) -> None:
        self._problem, self._free = problem, free
        self._inverse = self._invert(problem.weights)

    def rate(self, guess: TrendMultipliers, fit: Floats, beta: float) -> tuple[float, list[Floats]]:
        """Return a bound on the optimum, and for each feature how hard each site is pulled."""
        problem, loss = self._problem, self._problem.loss
        slopes = self._balance(guess, fit)
        pulls, shapes = [], guess.shapes
        for feature in problem.features:
            own, shapes = shapes[: feature.n_shape_rows], shapes[feature.n_shape_rows :]
            pulls.append(_pulls(feature, slopes + guess.pushes, own))

        slopes = slopes / problem.weights
        low, high = loss.slopes(problem.targets)
        slopes[(low - _ROUNDING < slopes) & (slopes < 0) & (low == 0)] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            overshoot = [np.fmax(np.where(slopes < 0, slopes / -np.abs(low), 0), slopes / high)]
        overshoot += [pull / beta for pull in pulls if beta > 0]
        shrink = 1 / max(each.max(initial=1.0) for each in overshoot)

        conjugate = loss.conjugate(problem.targets, shrink * slopes)
        walls = np.where(guess.pushes < 0, problem.bounds[0], 0.0)
        walls = np.where(guess.pushes > 0, problem.bounds[1], walls)
        return -float(problem.weights @ conjugate + shrink * guess.pushes @ walls), pulls

    def _balance(self, guess: TrendMultipliers, fit: Floats) -> Floats:
        """Return the nearest slopes with which no free spline feels a force."""
        free, room, inverse = self._free, self._problem.weights, self._inverse
        if self._problem.loss.name == "poisson":  # A rate near 0 has no room to fall.
            room = room * np.exp(fit)
            inverse = self._invert(room)
        force = free.adjoint(free.design, guess.slopes + guess.pushes)
        if free.shape_rows is not None:
            force += free.adjoint(free.shape_rows, guess.shapes)
        force[free.signs * force > 0] = 0  # With beta 0, a jump may be pressed against its sign.
        return guess.slopes - room * free.apply(free.design, inverse @ force)

    def _invert(self, weights: Floats) -> Floats:
        gram = self._free.gram(self._free.design, weights)
        sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal())) + 1e-200
        return scipy.linalg.pinvh(gram / sizes) / sizes


def _pulls(feature: TrendFeature, forces: Floats, shapes: Floats) -> Floats:
    """Return how far ``V`` reaches at each site, in the directions that a jump may take."""
    nodes, level, push = feature.nodes, feature.shape_order, feature.shape_sign * shapes
    sums = np.asarray(np.bincount(feature.node_of_row, forces), np.float64)
    if level > feature.order:
        sums += push @ difference_matrix(len(nodes), level, positions=nodes)
    for q in range(1, feature.order):
        sums = np.cumsum(sums[:-1]) * (nodes[:-q] - nodes[q:]) / q
        if q == level:
            sums += push
    dual = np.cumsum(sums[:-1])
    return feature.jump_sign * dual if feature.jump_sign else np.abs(dual)


def missing_sites(curve: Curve, pulls: Floats, beta: float) -> Indices:
    """Return the site that is pulled hardest in each piece, if that is harder than ``beta``."""
    pulls = pulls.copy()
    pulls[curve.sites] = -math.inf
    violators = np.flatnonzero(pulls > beta)
    if len(violators) == 0:
        return violators
    piece = np.searchsorted(curve.sites, violators)
    first = np.flatnonzero(np.diff(piece, prepend=-1))
    hardest = np.maximum.reduceat(pulls[violators], first)
    tops = pulls[violators] == np.repeat(hardest, np.diff(first, append=len(violators)))
    return violators[tops][np.diff(piece[tops], prepend=-1) > 0]
