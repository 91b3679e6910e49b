"""A lower bound on the additive objective from any multipliers, and the knots that they call for.

Multipliers ``y`` of the rows are feasible if, for every feature, their sums over its nodes are
``-D' V`` for some ``|V| <= beta``, up to the multipliers of a shape. So they are first made
orthogonal to all that has no penalty, which lets running sums give ``V``, and then scaled down
until ``V`` fits. The ridge penalties, of levels and of curves, add their conjugates.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._trend.problem import TrendFeature, TrendProblem, weighted_gram
from skdiffreg.regression._trend.space import Curve, Space

# Where a mean goes to the edge of its support, the only feasible slope is 0, and rounding may pass
# it.
_ROUNDING = 1e-11


class TrendMultipliers(NamedTuple):
    """A guess at the dual solution."""

    slopes: Floats  # Of the weighted loss at each row.
    bounds: Floats  # At each row: negative for the lower bound.
    shapes: Floats  # Of each difference that a shape restricts; never positive.
    curves: list[
        Floats
    ]  # With a ridge, each curve at the rows, which gives the ridge's multiplier.


class TrendBound:
    """Bounds for one problem. ``free`` holds what the penalties do not see."""

    def __init__(self, free: Space) -> None:
        self._problem, self._free = free.problem, free
        is_fixed = free.problem.loss.is_quadratic and not free.problem.ridge
        self._inverse = self._invert(free.problem.weights) if is_fixed else None

    def rate(self, guess: TrendMultipliers, fit: Floats, beta: float) -> tuple[float, list[Floats]]:
        """Return a bound on the optimum, and for each feature ``|V|`` at each site."""
        problem, loss = self._problem, self._problem.loss
        if not np.isfinite(guess.slopes).all():
            return 0.0, [np.zeros(feature.n_sites) for feature in problem.features]
        slopes, ridges = self._make_stationary(guess, fit)
        duals, shapes, totals = [], guess.shapes, slopes + guess.bounds
        for j, feature in enumerate(problem.features):
            own, shapes = shapes[: feature.n_shape_rows], shapes[feature.n_shape_rows :]
            at_rows = totals + ridges[j] if ridges else totals
            duals.append(_site_duals(feature, at_rows, own) / feature.penalty_factor)

        slopes = slopes / problem.weights
        low, high = loss.slopes(problem.targets)
        slopes[(np.abs(slopes) < _ROUNDING) & np.where(slopes < 0, low == 0, high == 0)] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = [
                np.nan_to_num(np.abs(slopes / np.where(slopes < 0, low, high)), posinf=math.inf)
            ]
        excess += [dual.max(initial=0, keepdims=True) / beta for dual in duals if beta > 0]
        shrink = 1 / max(each.max(initial=1.0) for each in excess)

        conjugates = float(problem.weights @ loss.conjugate(problem.targets, shrink * slopes))
        for _, codes, n_levels, penalty in problem.factors:
            sums = shrink * np.bincount(codes, totals, n_levels)
            conjugates += float(sums @ sums) / (2 * penalty)
        for own in ridges:
            conjugates += shrink**2 * len(own) * (own / problem.weights) @ own / (2 * problem.ridge)
        for side, is_active in zip(
            problem.bounds, (guess.bounds < 0, guess.bounds > 0), strict=True
        ):
            conjugates += shrink * side * guess.bounds[is_active].sum() if is_active.any() else 0.0
        return -conjugates, duals

    def _make_stationary(self, guess: TrendMultipliers, fit: Floats) -> tuple[Floats, list[Floats]]:
        """Return the nearest slopes and ridge multipliers with no gradient in the free unknowns."""
        problem, free, slopes = self._problem, self._free, guess.slopes
        metric = problem.weights
        if problem.loss.has_link:  # A slope near the edge of its range has little room to move.
            metric = metric * problem.loss.curvature(problem.targets, fit)
        elif problem.loss.is_lipschitz:
            low, high = problem.loss.slopes(problem.targets)
            share = (slopes / problem.weights - low) / (high - low)
            metric = metric * np.maximum(share * (1 - share), 1e-6)
        if problem.ridge:  # Only the constant and the waves have no multiplier of their own.
            columns = problem.dense[:, np.r_[(0, *problem.dense_blocks[len(problem.features) :])]]
            gram = weighted_gram(columns, metric)
            steps = np.linalg.lstsq(gram, (slopes + guess.bounds) @ columns, None)[0]
            slopes = slopes - metric * (columns @ steps)
        gradient = free.adjoint(free.design, slopes + guess.bounds)
        if free.shapes is not None:
            scales = np.concatenate([curve.shape_scales for curve in free.curves])
            gradient += free.adjoint(free.shapes, guess.shapes / scales)
        if problem.ridge:
            blocks = zip(guess.curves, problem.dense_blocks, free.blocks, strict=False)  # No waves.
            return slopes, [
                _ridge_multiplier(problem, curve, problem.dense[:, own], gradient[block])
                for curve, own, block in blocks
            ]
        gradient[free.signs * gradient > 0] = 0  # With beta 0, a jump may rest on its constraint.
        inverse = self._invert(metric) if self._inverse is None else self._inverse
        return slopes - metric * free.apply(free.design, inverse @ gradient), []

    def _invert(self, weights: Floats) -> Floats:
        gram = self._free.gram(self._free.design, weights).square
        roots = np.sqrt(gram.diagonal()) + 1e-100
        return scipy.linalg.pinvh(gram / roots / roots[:, None]) / roots / roots[:, None]


def _ridge_multiplier(
    problem: TrendProblem, curve: Floats, powers: Floats, gradient: Floats
) -> Floats:
    """Return the ridge's gradient, corrected to cancel the other ``gradient`` in a polynomial."""
    multiplier = problem.ridge_gradient(curve)
    centred = powers - problem.weights @ powers / len(powers)
    weighted = problem.weights[:, None] * centred
    left = gradient + multiplier @ centred
    return np.asarray(multiplier - weighted @ np.linalg.solve(centred.T @ weighted, left))


def _site_duals(feature: TrendFeature, slopes: Floats, shapes: Floats) -> Floats:
    """Return how far ``V`` reaches at each site, in the directions that a jump may take."""
    if not feature.n_sites:
        return np.zeros(0)
    nodes, level, signed = feature.nodes, feature.shape_order, feature.shape_sign * shapes
    sums = np.asarray(np.bincount(feature.node_of_row, slopes), np.float64)
    if level > feature.order:
        return np.full(feature.n_sites, _least_convex_dual(nodes, feature.shape_sign * sums))
    for q in range(1, feature.order):
        sums = np.cumsum(sums[:-1]) * (nodes[:-q] - nodes[q:]) / q
        if q == level:
            sums += signed
    dual = np.cumsum(sums[:-1])
    return feature.jump_sign * dual if feature.jump_sign else np.abs(dual, out=dual)


def _least_convex_dual(nodes: Floats, sums: Floats) -> float:
    """Return the least ``max |V|`` of convex steps, over all multipliers of their shape.

    The multipliers are the integral of ``V`` less the running ``sums``. They vanish at both ends,
    and are never positive, so ``V`` has to outweigh the mean of those sums from either end on. A
    solver's own multipliers would be divided by the smallest steps, and lose their digits.
    """
    steps = np.diff(nodes)
    areas = steps * np.cumsum(sums[:-1])
    from_left = -np.cumsum(areas) / np.cumsum(steps)
    from_right = np.cumsum(areas[::-1]) / np.cumsum(steps[::-1])
    return float(max(from_left.max(), from_right.max(), 0.0))


def missing_sites(curve: Curve, duals: Floats, beta: float) -> Indices:
    """Return, in each piece, the site whose dual lies farthest beyond ``beta``, if any does."""
    is_violated = duals > beta
    is_violated[curve.sites] = False
    if not len(violators := np.flatnonzero(is_violated)):
        return violators
    edges = np.unique(np.searchsorted(violators, np.append(0, curve.sites)))
    groups = np.split(violators, edges[(edges > 0) & (edges < len(violators))])
    return np.array([group[duals[group].argmax()] for group in groups])
