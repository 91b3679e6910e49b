"""The best broken line of all, where the nodes are so few that every way to cut them can be tried.

A corner at ``x + d``, before the next node, fits the data as ``b * hinge - b * d * jump``, with
both at the node ``x``. So once each corner has its interval, the fit is linear, and valid if each
``d`` stays in its interval. Otherwise the best corner lies on a node, where it has no jump.
"""

import itertools
import math

import numpy as np

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._free_knots.fit import least_squares, truncated_powers
from skdiffreg.regression._free_knots.problem import Feature

_MOST_NODES, _MOST_FITS = 256, 2**19
_RIDGE = 1e-13  # Two corners in neighbouring intervals have only three independent terms.


def is_small(feature: Feature, n_knots: int) -> bool:
    """Say if `better_corners` applies, and takes well under a second."""
    n = len(feature.nodes)
    if feature.order != 2 or n > _MOST_NODES:
        return False
    return math.comb(n - 2, n_knots) << n_knots <= _MOST_FITS


def better_corners(feature: Feature, means: Floats, n_knots: int, misfit: float) -> Floats | None:
    """Return the best knots for the nodes' ``means``, or None if none beat ``misfit`` on them."""
    x, roots = feature.nodes, np.sqrt(feature.weights)
    inner, line = x[1:-1], np.array([roots, roots * x])
    terms = np.vstack([truncated_powers(x, inner, 1), truncated_powers(x, inner, 0)]) * roots
    terms, rest = least_squares(line, terms)[1], least_squares(line, roots * means)[1]
    sizes = np.maximum(np.linalg.norm(terms, axis=1), np.finfo(np.float64).tiny)
    terms /= sizes[:, None]
    gram, products = terms @ terms.T + _RIDGE * np.eye(len(terms)), terms @ rest

    def fit(cuts: Indices, jumps: list[bool]) -> tuple[Floats, Floats]:
        """Return the misfit and the coefficients for each row of ``cuts``."""
        used = np.hstack([cuts, cuts[:, jumps] + len(inner)])
        solved = np.linalg.solve(gram[used[:, :, None], used[:, None]], products[used, None])[
            ..., 0
        ]
        return rest @ rest - np.sum(solved * products[used], axis=1), solved / sizes[used]

    cuts, best = np.array(list(itertools.combinations(range(len(inner)), n_knots))), None
    bounds = fit(cuts, [True] * n_knots)[0]  # No broken line beats lines that need not meet.
    for (*jumps,) in itertools.product([True, False], repeat=n_knots):
        cuts, bounds = cuts[bounds < misfit], bounds[bounds < misfit]
        misfits, coefficients = fit(cuts, jumps)
        knots = inner[cuts]
        with np.errstate(divide="ignore", invalid="ignore"):
            knots[:, jumps] -= coefficients[:, n_knots:] / coefficients[:, :n_knots][:, jumps]
        inside = (knots >= inner[cuts]) & (knots <= np.minimum(x[cuts + 2], inner[-1]))
        if (wins := np.flatnonzero(inside.all(axis=1) & (misfits < misfit))).size:
            winner = wins[misfits[wins].argmin()]
            best, misfit = knots[winner], misfits[winner]
    return best
