"""The fit on given knots, with a ridge on the variance of each curve.

In a basis that is orthonormal within each feature this is plain ridge regression, so one
decomposition serves every ridge.
"""

import numpy as np
from scipy.interpolate import BSpline

from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.fit import AdditiveFit, b_splines
from skdiffreg.regression._free_knots.problem import FreeKnotProblem

_DEPENDENT = 1e-12  # Variances below this share of the greatest count as 0.


class RidgeFits:
    """Minimise ``n_samples * mean(error^2) + ridge * sum_j var(u_j)``, at any ridge."""

    def __init__(self, problem: FreeKnotProblem, knots: list[Floats]) -> None:
        self._problem = problem
        self._knots = knots
        self._shares = problem.roots**2 / np.sum(problem.roots**2)
        self._bases = []  # For each feature, the B-spline coefficients of its basis.
        terms = []
        for feature, own in zip(problem.features, knots, strict=True):
            splines = b_splines(feature.padded(own), feature.order, feature.nodes)
            shares = feature.total(self._shares)
            means = splines @ shares
            variances, axes = _principal_axes(splines - means[:, None], shares)
            basis = axes.T / np.sqrt(variances)[:, None]
            basis -= (basis @ means)[:, None]  # The B-splines sum to 1.
            self._bases.append(basis)
            terms.append((basis @ splines)[:, feature.node_of_row])
        design = np.concatenate(terms)
        self._variances, self._axes = _principal_axes(design, self._shares)
        self._components = self._axes.T @ design
        self._mean = float(self._shares @ problem.target)
        self._covariances = self._components @ (self._shares * (problem.target - self._mean))

    def fit(self, ridge: float) -> AdditiveFit:
        """Return the best fit."""
        problem = self._problem
        amounts = self._covariances * self._gains(ridge)
        ends = np.cumsum([len(basis) for basis in self._bases])
        parts = np.split(self._axes @ amounts, ends[:-1])
        splines = []
        for j, feature in enumerate(problem.features):
            coefficients = parts[j] @ self._bases[j] + self._mean / len(parts)
            knots = feature.padded(self._knots[j])
            splines.append(BSpline.construct_fast(knots, coefficients, feature.order - 1))
        errors = problem.target - self._mean - amounts @ self._components
        return AdditiveFit(splines, problem.roots * errors)

    def leverages(self, ridge: float) -> Floats:
        """Return the diagonal of the hat matrix."""
        return self._shares * (1 + self._gains(ridge) @ self._components**2)

    def _gains(self, ridge: float) -> Floats:
        return 1 / (self._variances + ridge / self._problem.n_samples)


def _principal_axes(terms: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return the variances and axes of centred rows of at most unit size, without those of 0."""
    variances, axes = np.linalg.eigh(terms * shares @ terms.T)
    is_seen = variances > _DEPENDENT * variances.max(initial=1)
    return variances[is_seen], axes[:, is_seen]
