"""The knots of a signal, and the exact piecewise polynomial that an interior point stands for."""

import numpy as np

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._penalised.problem import Multipliers, PenalisedProblem


def find_breaks(
    problem: PenalisedProblem, beta: float, z: Floats, multipliers: Multipliers, caution: float
) -> list[Indices]:
    """List each penalty's differences that are not 0 at the optimum.

    Of a difference and the distance of its multiplier from ``beta``, one goes to 0. The larger
    is taken to stay, after the difference is multiplied by ``caution``.
    """
    breaks: list[Indices] = []
    for penalty, radius, p in zip(
        problem.penalties, problem.radii(beta), multipliers.penalties, strict=True
    ):
        sizes, spare = np.abs(penalty.apply(z)).ravel(), np.maximum(radius - np.abs(p), 0).ravel()
        breaks.append(np.flatnonzero(sizes > np.maximum(spare / caution, 1e-12)))
    return breaks


def snap(z: Floats, order: int, breaks: Indices) -> Floats:
    """Return a signal near ``z`` whose differences of ``order`` are 0 but at ``breaks``."""
    line, n = z[0], z.shape[1]
    if order == 0:
        snapped = np.zeros_like(line)
        snapped[breaks] = line[breaks]
    elif order == 1:
        starts = _nodes(order, breaks, n)
        sizes = np.diff(starts, append=n)
        snapped = np.repeat(np.add.reduceat(line, starts) / sizes, sizes)
    else:
        corners = _nodes(order, breaks, n)
        snapped = np.interp(np.arange(n), corners, line[corners])
    return snapped[None]


def count_dof(problem: PenalisedProblem, z: Floats, breaks: list[Indices]) -> int:
    """Count the values that can move without a new knot: the degrees of freedom of the fit."""
    nodes = _nodes(problem.penalties[-1].order, breaks[-1], z.shape[1])
    if len(breaks) > 1:  # A level piece ties its two corners.
        nodes = nodes[np.append(True, np.isin(nodes[1:] - 1, breaks[0]))]
    free = np.ones(len(nodes), bool)
    for side in (problem.low, problem.high):
        if side is not None:
            free &= np.abs(z - side)[0, nodes] > 1e-6
    return min(int(free.sum()), problem.n_known)


def knots_inside(problem: PenalisedProblem, breaks: Indices) -> Indices:
    """Turn the highest order's breaks into the knots of the signal without its margin."""
    order, inside = problem.penalties[-1].order, problem.forward.inside[1]
    within = breaks[(breaks >= inside.start) & (breaks + order < inside.stop)]
    return within - inside.start + min(order, 1)


def _nodes(order: int, breaks: Indices, n: int) -> Indices:
    """Return the samples whose values determine the signal."""
    return np.union1d(breaks + min(order, 1), np.array([0, n - 1])[:order])
