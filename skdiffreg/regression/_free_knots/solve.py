"""From a checked table to its curves, in the caller's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline

from skdiffreg._core.input.parameters import check_choice
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel, marginal_power, peak_std
from skdiffreg._core.splines import Pieces, evaluate_each
from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.fit import AdditiveFit, least_squares
from skdiffreg.regression._free_knots.intervals import knot_intervals
from skdiffreg.regression._free_knots.problem import Feature, FreeKnotProblem, pose
from skdiffreg.regression._free_knots.search import MAX_AUTO_KNOTS, AdditiveSearch

_MOST_REVIEWS, _SETTLED, _KNOT_PARAMETERS = 4, 1.2, 3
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
    intervals: Floats | None
    objective: float
    n_iter: int
    converged: bool


class Evidence(NamedTuple):
    """What the rows are worth against the noise."""

    n_draws: float
    noise_of: Callable[[Floats, float], NoiseModel]  # From a fit and its number of parameters.
    inflation: float = 1.0  # A further factor on the noise's variance.


def fit_free_knots(
    X: Floats,
    y: Floats,
    weights: Floats,
    n_knots: int | None,
    order: int,
    *,
    solver: str = "fast",
    evidence: Evidence | None = None,
    start: FreeKnotSolution | None = None,
) -> FreeKnotSolution:
    """Fit a sum of splines of ``order``, one for each feature, with ``n_knots`` knots in all.

    Fewer are used if more gain nothing, and None leaves their number to Schwarz's criterion.
    The rows are distinct, and their positive weights count repetitions.
    ``solver`` is that of the pursuit. The knots of a ``start`` are only moved.
    """
    check_choice(solver, "solver", ("fast", "dense"))
    evidence = evidence or Evidence(len(y), lambda fit, n_parameters: NoiseModel(0.0))
    problem = pose(X, y, weights, order, evidence.n_draws)
    pieces = [_flat(float(x), order) for x in X[0]]
    intervals = np.zeros((0, 2)) if X.shape[1] == 1 else None
    n_iter, converged = 0, True
    if problem.features:
        search = AdditiveSearch(problem, solver)
        if start is not None:
            moved = [(start.knots[f.column] - f.origin) / f.span for f in problem.features]
            fit, _, converged = search.from_knots(moved)
        else:
            search.inflation = evidence.inflation
            fit, _, converged = (
                search.automatic() if n_knots is None else search.with_count(n_knots)
            )
        for _ in range(_MOST_REVIEWS):  # The residuals of fewer knots show the noise better.
            values = y - problem.scale * fit.residual / problem.roots
            noise = evidence.noise_of(values, search.n_polynomial + _KNOT_PARAMETERS * fit.n_knots)
            long_run = evidence.inflation * float(marginal_power(noise, len(y))[0])
            wanted = long_run if noise.std else 1.0
            if noise.std and len(problem.features) == 1:  # With more, a knot's rows mix all levels.
                wanted *= (peak_std(noise) / noise.std) ** 2
            if (
                n_knots is not None
                or start
                or not fit.n_knots
                or wanted < _SETTLED * search.inflation
            ):
                break
            search.inflation = wanted
            fit, _, converged = search.automatic()
        n_iter = search.n_iter
        if n_knots is None and fit.n_knots == MAX_AUTO_KNOTS:
            warn(
                f"n_knots='auto' chose {MAX_AUTO_KNOTS}, the most that it tries. The data may be "
                "free of noise. Pass n_knots or a higher order, or use TrendFilterRegressor."
            )
        parts = zip(problem.features, fit.splines, fit.knots, _shifts(problem, fit), strict=True)
        for feature, *curve in parts:
            pieces[feature.column] = _pieces(problem, feature, *curve)
        if intervals is not None:
            (feature,) = problem.features
            intervals = feature.origin + feature.span * knot_intervals(problem, fit, long_run)
    else:
        evidence.noise_of(np.full(len(y), np.average(y, weights=weights)), 1)
    errors = y - problem.offset - evaluate_each(pieces, X).sum(axis=0)
    mean = float(np.average(errors, weights=problem.roots**2))
    norm = float(scipy.linalg.norm(np.sqrt(weights) * (errors - mean), check_finite=False))
    return FreeKnotSolution(
        pieces=pieces,
        knots=[own.breaks[1:-1].copy() for own in pieces],
        intercept=problem.offset + mean,
        intervals=intervals,
        objective=norm * norm / 2,
        n_iter=max(n_iter, 1),
        converged=converged,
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
