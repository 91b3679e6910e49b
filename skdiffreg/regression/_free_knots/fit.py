"""The least-squares fit of all curves together, on given knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.problem import Feature, FreeKnotProblem

_DEPENDENT = 1e-12  # Singular values below this share of the greatest count as 0.
_TALL = 1000  # With this many more rows than terms, the normal equations are far quicker.


@dataclass(frozen=True, eq=False)
class AdditiveFit:
    """One spline for each feature, and their weighted residual.

    The constants of the splines, and whatever else two features share, are split arbitrarily.
    """

    splines: list[BSpline]
    residual: Floats

    @cached_property
    def misfit(self) -> float:
        """The weighted sum of the squared errors."""
        return float(self.residual @ self.residual)

    @cached_property
    def knots(self) -> list[Floats]:
        """The knots of each feature."""
        return [spline.t[spline.k + 1 : -spline.k - 1] for spline in self.splines]

    @property
    def n_knots(self) -> int:
        """The number of knots of all features."""
        return sum(map(len, self.knots))

    def knots_with(self, j: int, knots: Floats) -> list[Floats]:
        """Return all knots, with those of feature ``j`` replaced."""
        return [*self.knots[:j], knots, *self.knots[j + 1 :]]


class Fitter:
    """Fits a problem on one set of knots after another, keeping the terms that do not change."""

    def __init__(self, problem: FreeKnotProblem) -> None:
        self.problem = problem
        self._kept: dict[int, tuple[Floats, Floats]] = {}

    def design(self, knots: list[Floats]) -> Floats:
        """Return the weighted B-splines of all features, one in each row."""
        for j, (feature, own) in enumerate(zip(self.problem.features, knots, strict=True)):
            if j not in self._kept or not np.array_equal(self._kept[j][0], own):
                terms = b_splines(feature.padded(own), feature.order, feature.nodes)
                self._kept[j] = own, self.at_rows(feature, terms)
        return np.concatenate([terms for _, terms in self._kept.values()])

    def at_rows(self, feature: Feature, terms: Floats) -> Floats:
        """Turn functions at a feature's nodes into weighted rows of a design."""
        return np.take(terms, feature.node_of_row, axis=1) * self.problem.roots

    def fit(self, knots: list[Floats]) -> AdditiveFit:
        """Return the best fit on ``knots``."""
        checkpoint()
        problem, splines = self.problem, []
        coefficients, residual = least_squares(self.design(knots), problem.roots * problem.target)
        for feature, own in zip(problem.features, knots, strict=True):
            mine, coefficients = np.split(coefficients, [len(own) + feature.order])
            splines.append(BSpline.construct_fast(feature.padded(own), mine, feature.order - 1))
        return AdditiveFit(splines, residual)


def b_splines(padded: Floats, order: int, x: Floats) -> Floats:
    """Evaluate each B-spline of a knot sequence, as one row."""
    return BSpline.construct_fast(padded, np.eye(len(padded) - order), order - 1)(x).T


def truncated_powers(x: Floats, knots: Floats, degree: int) -> Floats:
    """Return ``(x - knot)_+ ** degree`` for each knot, up to a polynomial.

    Each is kept on the shorter side of its knot, where less of it cancels in a fit.
    """
    distances = x - knots[:, None]
    is_left = 2 * knots[:, None] < x[0] + x[-1]
    return np.subtract(distances > 0, is_left, dtype=np.float64) * distances**degree


def least_squares(design: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Fit targets by the rows of ``design``, which may be dependent; return the residuals too."""
    n_terms, n_rows = design.shape
    if n_rows < n_terms + _TALL:
        sizes = np.maximum(np.linalg.norm(design, axis=1), np.finfo(np.float64).tiny)
        scaled = design.T / sizes
        solution = scipy.linalg.lstsq(
            scaled, targets.T, _DEPENDENT, check_finite=False, lapack_driver="gelsy"
        )[0]
        coefficients = solution.T / sizes
        return coefficients, targets - coefficients @ design
    gram = design @ design.T
    sizes = np.sqrt(np.maximum(np.diag(gram), np.finfo(np.float64).tiny))
    scales = np.outer(sizes, sizes)
    inverse = np.linalg.pinv(gram / scales, _DEPENDENT / 100, hermitian=True) / scales
    coefficients = targets @ design.T @ inverse
    # A second round wins back the digits that squaring the design has lost.
    coefficients += (targets - coefficients @ design) @ design.T @ inverse
    return coefficients, targets - coefficients @ design
