"""Confidence intervals for the knots of one feature, from the profile of the misfit."""

import math

import numpy as np
from scipy.special import chdtri, fdtri

from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.fit import (
    AdditiveFit,
    b_splines,
    least_squares,
    truncated_powers,
)
from skdiffreg.regression._free_knots.polish import split_gains
from skdiffreg.regression._free_knots.problem import Feature, FreeKnotProblem

_LEVEL = 0.95
# The likelihood ratio for the place of a jump is no chi-square: it is the greater of the maxima of
# two random walks, each exponential with a mean of 2.
_JUMP_FACTOR = -2 * math.log(1 - math.sqrt(_LEVEL)) / chdtri(1, 1 - _LEVEL)
_SHARES = np.append(0, np.geomspace(1e-4, 1, 24))  # The places tried, on the way to a neighbour.


def knot_intervals(problem: FreeKnotProblem, fit: AdditiveFit, long_run: float) -> Floats:
    """Return, for each knot, the outermost places at which the misfit is not significantly worse.

    The number of knots is taken as known, and an interval ends at the neighbouring knots.
    Correlation multiplies the variance of the noise's long sums by ``long_run``.
    """
    (feature,), (knots,), (spline,) = problem.features, fit.knots, fit.splines
    dof = problem.n_samples - feature.order - len(knots) * problem.knot_dof
    if dof <= 0:
        edges = np.concatenate([[0], knots, [1]])
        return np.column_stack([edges[:-2], edges[2:]])
    quantile = (
        long_run
        * fdtri(1, max(dof / long_run, 1), _LEVEL)
        * (_JUMP_FACTOR if feature.order == 1 else 1)
    )
    slack = quantile * max(fit.misfit, problem.exact) / dof
    means = spline(feature.nodes) + feature.total(problem.roots * fit.residual) / feature.weights
    interval = _jump_interval if feature.order == 1 else _knot_interval
    return np.reshape(
        [interval(feature, means, knots, k, slack) for k in range(len(knots))], (-1, 2)
    )


def _jump_interval(
    feature: Feature, means: Floats, knots: Floats, k: int, slack: float
) -> list[float]:
    """Try a jump between each two nodes. No data tells where between them it lies."""
    edges = np.concatenate([[0], np.searchsorted(feature.nodes, knots), [len(means)]])
    near = slice(edges[k], edges[k + 2])
    x, weights = feature.nodes[near], feature.weights[near]
    gains = split_gains(weights, weights * means[near])
    likely = np.flatnonzero(gains >= gains[edges[k + 1] - edges[k] - 1] - slack)
    return [x[likely[0]], x[likely[-1] + 1]]


def _knot_interval(
    feature: Feature, means: Floats, knots: Floats, k: int, slack: float
) -> list[float]:
    """Move one knot, and let those near it follow to first order, which is to count them twice."""
    order, edges = feature.order, np.concatenate([[0], knots, [1]])
    window = edges[max(k + 1 - order, 0) : k + 2 + order]
    near = slice(np.searchsorted(feature.nodes, window[0]), np.sum(feature.nodes <= window[-1]))
    x, roots = feature.nodes[near], np.sqrt(feature.weights[near])
    others = window[window != knots[k]]
    counts = [order, *[2] * (len(others) - 2), order]
    design = b_splines(np.repeat(others, counts), order, x) * roots
    residual = least_squares(design, roots * means[near])[1]
    ends = []
    for neighbour in (edges[k], edges[k + 2]):
        places = knots[k] + _SHARES * (neighbour - knots[k])
        whole = truncated_powers(x, places, order - 1) * roots
        atoms = least_squares(design, whole)[1]
        energies = np.sum(atoms**2, axis=1)
        energies[energies <= 1e-20 * np.sum(whole**2, axis=1)] = np.inf
        gains = (atoms @ residual) ** 2 / energies
        # The root of the loss is nearly linear in the place.
        losses = np.sqrt(np.maximum(gains[0] - gains, 0) / slack)
        last = np.flatnonzero(losses <= 1)[-1]
        ends.append(float(np.interp(1, losses[last : last + 2], places[last : last + 2])))
    return ends
