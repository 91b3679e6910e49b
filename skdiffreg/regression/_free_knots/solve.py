"""From a fit on scaled features to its curves, in the caller's units."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline

from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.splines import Pieces, evaluate_each
from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.fit import AdditiveFit, least_squares
from skdiffreg.regression._free_knots.polish import Polished
from skdiffreg.regression._free_knots.problem import Feature, FreeKnotProblem

_COLLINEAR = 1e-10  # Singular values of the features' powers below this share count as 0.


@dataclass(frozen=True, eq=False, kw_only=True)
class FreeKnotSolution:
    """The model ``intercept + sum(pieces[j](X[:, j]))``.

    Attributes
    ----------
    pieces : list of Pieces
        The curve of each feature, with a weighted mean of 0 over the data.
    knots : list of ndarray
        The knots of each feature. A jump lies half-way between two samples.
    intervals : ndarray of shape (n_knots, 2), or None
        With one feature, a 95% confidence interval for each knot.
    objective : float
        Half the weighted sum of the squared errors.
    converged : bool
        Whether the knots came to rest. Knots elsewhere may still be better.
    """

    pieces: list[Pieces]
    knots: list[Floats]
    intercept: float
    objective: float
    n_iter: int
    converged: bool
    intervals: Floats | None = None
    noise: NoiseModel | None = None
    ridge: float = 0.0


def restore_units(
    problem: FreeKnotProblem,
    found: Polished,
    X: Floats,
    y: Floats,
    weights: Floats,
    *,
    is_shrunk: bool,
) -> FreeKnotSolution:
    """Return a fit in the units of the table that ``problem`` was posed from."""
    fit = found.fit
    pieces = [_flat(float(x), problem.order) for x in X[0]]
    # A ridge has settled what the data leaves open.
    is_settled = is_shrunk or not problem.features
    shifts = [np.zeros(1) for _ in fit.splines] if is_settled else _shifts(problem, fit)
    for feature, *curve in zip(problem.features, fit.splines, fit.knots, shifts, strict=True):
        pieces[feature.column] = _pieces(problem, feature, *curve)
    errors = y - problem.offset - evaluate_each(pieces, X).sum(axis=0)
    mean = float(np.average(errors, weights=problem.roots**2))
    norm = float(scipy.linalg.norm(np.sqrt(weights) * (errors - mean), check_finite=False))
    return FreeKnotSolution(
        pieces=pieces,
        knots=[own.breaks[1:-1].copy() for own in pieces],
        intercept=problem.offset + mean,
        objective=norm * norm / 2,
        n_iter=max(found.n_steps, 1),
        converged=found.converged,
    )


def _flat(x: float, order: int) -> Pieces:
    """Return the curve of a constant feature."""
    return Pieces(np.zeros((order, 1)), np.array([x, x + max(1.0, abs(x) * 1e-9)]))


def _shifts(problem: FreeKnotProblem, fit: AdditiveFit) -> list[Floats]:
    """Return a polynomial in ``x - 1/2`` for each curve, which leaves it the shortest one.

    A curve's polynomial is its least-squares one. The shifts sum to a constant on the data.
    """
    own, powers = [], []
    for feature, spline in zip(problem.features, fit.splines, strict=True):
        terms = polynomial.polyvander(feature.nodes - 0.5, feature.order - 1)
        roots = np.sqrt(feature.weights)
        own.append(least_squares(terms.T * roots, roots * spline(feature.nodes))[0][1:])
        powers.append(terms[feature.node_of_row, 1:])
    design, coefficients = np.hstack(powers), np.concatenate(own)
    if len(own) > 1 and len(coefficients):
        design -= design.mean(axis=0)
        _, sizes, directions = np.linalg.svd(np.linalg.qr(design, "r"), full_matrices=False)
        seen = directions[sizes > _COLLINEAR * sizes[0]]
        shifts = coefficients @ seen.T @ seen - coefficients
    else:
        shifts = np.zeros(len(coefficients))
    return [np.append(0, each) for each in np.split(shifts, np.cumsum([len(c) for c in own])[:-1])]


def _pieces(
    problem: FreeKnotProblem, feature: Feature, spline: BSpline, knots: Floats, shift: Floats
) -> Pieces:
    """Return ``spline + shift``, less its mean, by its derivatives at the start of each piece."""

    def curve(x: Floats, k: int) -> Floats:
        return np.asarray(spline(x, k) + polynomial.polyval(x - 0.5, polynomial.polyder(shift, k)))

    starts, taylor = np.append(0, knots), np.zeros((problem.order, len(knots) + 1))
    for k in range(feature.order):
        taylor[k] = curve(starts, k) / math.factorial(k)
    taylor[0] -= np.average(curve(feature.nodes, 0), weights=feature.weights)
    taylor *= problem.scale
    for k in range(1, feature.order):
        taylor[k:] /= feature.span
    return Pieces(taylor[::-1].copy(), feature.origin + feature.span * np.append(starts, 1))
