"""Moving all knots to the nearest minimum of the misfit, wherever between samples it lies."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.fit import (
    AdditiveFit,
    Fitter,
    least_squares,
    truncated_powers,
)
from skdiffreg.regression._free_knots.problem import Feature

_MAX_STEPS = 200
_FIRST_DAMPING = 1e-4


class Polished(NamedTuple):
    """A fit, the steps that led to it, and whether they came to rest."""

    fit: AdditiveFit
    n_steps: int
    converged: bool


def polish(fitter: Fitter, fit: AdditiveFit, stalled: float) -> Polished:
    """Move the knots until a step gains less than the share ``stalled`` of the misfit."""
    damping = 0.0
    for step in range(_MAX_STEPS):
        before = fit.misfit
        if before <= fitter.problem.exact or fit.n_knots == 0:
            return Polished(fit, step, True)
        if fitter.problem.order == 1:
            fit = _move_jumps(fitter, fit)
        else:
            fit, damping = _move_knots(fitter, fit, damping / 10, stalled * before)
        if fit.misfit >= (1 - stalled) * before:
            return Polished(fit, step + 1, True)
    return Polished(fit, _MAX_STEPS, False)


def split_gains(weights: Floats, sums: Floats) -> Floats:
    """Return what a jump after each node gains over one level, from the nodes' weighted sums."""
    left, right = np.cumsum(weights)[:-1], np.cumsum(weights[::-1])[-2::-1]
    excess = np.cumsum(sums - weights * (sums.sum() / weights.sum()))[:-1]
    return excess**2 * (1 / left + 1 / right)


def _move_jumps(fitter: Fitter, fit: AdditiveFit) -> AdditiveFit:
    """Put each jump half-way between the two nodes that suit it best, a feature at a time."""
    for j, feature in enumerate(fitter.problem.features):
        x, weights = feature.nodes, feature.weights
        sums = feature.total(fitter.problem.roots * fit.residual) + weights * fit.splines[j](x)
        edges = np.concatenate([[0], np.searchsorted(x, fit.knots[j]), [len(x)]])
        allowed = (x[:-1] >= feature.bounds[0]) & (x[1:] <= feature.bounds[1])
        for k in range(1, len(edges) - 1):
            low, high = edges[k - 1], edges[k + 1]
            gains = split_gains(weights[low:high], sums[low:high]) * allowed[low : high - 1]
            if gains.max() > (1 + 1e-9) * gains[edges[k] - low - 1]:
                edges[k] = low + 1 + gains.argmax()
        knots = (x[edges[1:-1] - 1] + x[edges[1:-1]]) / 2
        if not np.array_equal(knots, fit.knots[j]):
            fit = fitter.fit(fit.knots_with(j, knots))
    return fit


class _KnotMoves(NamedTuple):
    """How some knots can move. The misfit is smooth in a knot from ``lower`` to ``upper``."""

    effects: Floats  # The derivative of the weighted fit by each knot.
    sides: Floats  # The sign that a move must have: 0 for any, and NaN if the knot is held.
    gaps: Floats  # The distance to the nearest other knot or end.
    lower: Floats
    upper: Floats


def _move_knots(
    fitter: Fitter, fit: AdditiveFit, damping: float, least_gain: float
) -> tuple[AdditiveFit, float]:
    """Take a Levenberg-Marquardt step in the knots, with the coefficients projected out."""
    parts = zip(fitter.problem.features, fit.splines, fit.knots, strict=True)
    each = [_knot_moves(fitter, *part, fit.residual) for part in parts if len(part[2])]
    moves = _KnotMoves(*map(np.concatenate, zip(*each, strict=True)))
    effects = least_squares(fitter.design(fit.knots), moves.effects)[1] * moves.gaps[:, None]
    curvature, descent = effects @ effects.T / fit.misfit, effects @ fit.residual / fit.misfit
    while True:
        step = _step(curvature + damping * np.eye(len(descent)), descent, moves.sides)
        if not step @ descent * fit.misfit > least_gain:
            return fit, damping
        for knots in _trials(fitter, fit, moves, step * moves.gaps):
            if (moved := fitter.fit(knots)).misfit < fit.misfit:
                return moved, damping
        damping = max(10 * damping, _FIRST_DAMPING)


def _knot_moves(
    fitter: Fitter, feature: Feature, spline: BSpline, knots: Floats, residual: Floats
) -> _KnotMoves:
    """Differentiate a curve by its knots. A corner on a node has one derivative for each side."""
    x, degree, (low, high) = feature.nodes, feature.order - 1, feature.bounds
    jumps = np.diff(spline(np.append(0, knots), degree))[:, None] / math.factorial(degree - 1)
    rightwards = leftwards = -jumps * truncated_powers(x, knots, degree - 1)
    lower, upper = np.full(len(knots), low), np.full(len(knots), high)
    on_wall = (knots <= low) | (knots >= high)
    if degree == 1:
        on_node = x == knots[:, None]
        leftwards, on_wall = rightwards - jumps * on_node, on_wall | on_node.any(axis=1)
        lower, upper = x[np.searchsorted(x, knots) - 1], x[np.searchsorted(x, knots, "right")]
    errors = feature.total(fitter.problem.roots * residual)
    right, left = (rightwards @ errors) * (knots < high), -(leftwards @ errors) * (knots > low)
    sides = np.where(np.maximum(left, right) > 0, np.where(left > right, -1, 1), np.nan)
    sides[~on_wall] = 0
    effects = fitter.at_rows(feature, np.where(sides[:, None] < 0, leftwards, rightwards))
    lengths = np.diff(knots, prepend=0, append=1)
    return _KnotMoves(effects, sides, np.minimum(lengths[:-1], lengths[1:]), lower, upper)


def _step(curvature: Floats, descent: Floats, sides: Floats) -> Floats:
    """Solve for the step, holding the knots that it would move to their wrong side."""
    free = ~np.isnan(sides)
    while True:
        step = np.zeros(len(descent))
        step[free] = np.linalg.lstsq(curvature[np.ix_(free, free)], descent[free], rcond=None)[0]
        if not (wrong := step * sides < 0).any():
            return step
        free &= ~wrong


def _trials(
    fitter: Fitter, fit: AdditiveFit, moves: _KnotMoves, step: Floats
) -> Iterator[list[Floats]]:
    """Yield the knots after the whole step, and then stopped where the misfit has a kink."""
    features, stops = fitter.problem.features, np.cumsum([len(own) for own in fit.knots])[:-1]
    whole = np.concatenate(fit.knots) + step
    stopped = np.clip(whole, moves.lower, moves.upper)
    for moved in (whole,) if np.array_equal(whole, stopped) else (whole, stopped):
        pairs = list(zip(features, np.split(moved, stops), strict=True))
        knots = [np.sort(own.clip(*feature.bounds)) for feature, own in pairs]
        if all(map(Feature.admits, features, knots)):
            yield knots
