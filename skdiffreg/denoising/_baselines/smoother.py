"""Penalised cubic splines (the P-splines of Eilers and Marx), for many rows in one banded solve.

With positions that run from 0 to 1, a fit minimises

    mean(weights * (targets - f) ** 2) + stiffness ** 6 * integral(f''' ** 2 + tension * f'' ** 2),

so ``stiffness`` is the length over which it averages. The integrals are sums of the squared
differences of the B-splines' coefficients.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from skdiffreg._core.typing import Floats

_DEGREE = 3
MAX_STIFFNESS = 0.5  # Beyond it, rounding in the penalty would outweigh the data.
_TENSION = 40.0  # It straightens the curve where no sample holds it, as under a peak at an end.
_RIDGE = 1e-9  # It keeps the equations definite when fewer than two positions have any weight.


class Smoothed(NamedTuple):
    """For each row: the curve, the sum that it minimises, and the log-determinant of that sum."""

    values: Floats
    objective: Floats
    log_determinant: Floats


class Smoother:
    """The splines with ``n_segments`` equal pieces, at ``positions`` between 0 and 1."""

    def __init__(self, positions: Floats, n_segments: int) -> None:
        self.n_segments = n_segments
        self.size = n_segments + _DEGREE
        knots = np.arange(-_DEGREE, self.size + 1) / n_segments
        self._basis = BSpline.design_matrix(positions, knots, _DEGREE)
        # These map the weights to the bands of the normal equations, and likewise the penalty.
        self._weights_to_bands = _band_products(self._basis)
        bends = _band_products(_differences(self.size, 2)).sum(axis=1)
        twists = _band_products(_differences(self.size, 3)).sum(axis=1)
        self._penalty = twists + _TENSION / n_segments**2 * bends

    def smooth(self, targets: Floats, weights: Floats, stiffness: float) -> Floats:
        """Return the curve through each row."""
        return self._solve(weights * targets, self._factorise(weights, stiffness))

    def rate(self, targets: Floats, weights: Floats, stiffness: float) -> Smoothed:
        """Return the curves with the two terms of their marginal likelihood."""
        factor = self._factorise(weights, stiffness)
        values = self._solve(weights * targets, factor)
        # At the optimum, the penalty equals the residuals' weighted product with the curve.
        objective = np.sum(weights * (targets - values) * targets, axis=1)
        log_pivots = 2 * np.log(factor[0]).reshape(len(targets), -1).sum(axis=1)
        # The penalty leaves a line free, and is a prior for the other directions.
        log_prior = (self.size - 2) * np.log(self._penalty_weight(stiffness))
        return Smoothed(values, np.maximum(objective, 0), log_pivots - log_prior)

    def _penalty_weight(self, stiffness: float) -> float:
        samples_per_segment = self._basis.shape[0] / self.n_segments
        segments = min(stiffness, MAX_STIFFNESS) * self.n_segments
        return float(samples_per_segment * segments**6)

    def _factorise(self, weights: Floats, stiffness: float) -> Floats:
        """Return the Cholesky factor of all rows' equations, joined end to end."""
        bands = (self._weights_to_bands @ weights.T).T
        bands = bands + self._penalty_weight(stiffness) * self._penalty
        bands = bands.reshape(-1, _DEGREE + 1).T
        bands[0] += _RIDGE + 1e-15 * bands[0]
        return np.asarray(cholesky_banded(bands, lower=True, check_finite=False))

    def _solve(self, weighted: Floats, factor: Floats) -> Floats:
        moments = (self._basis.T @ weighted.T).T
        coefficients = cho_solve_banded((factor, True), moments.ravel(), check_finite=False)
        return np.ascontiguousarray((self._basis @ coefficients.reshape(moments.shape).T).T)


def _differences(size: int, order: int) -> scipy.sparse.csr_array:
    taps = np.diff(np.eye(order + 1), order, axis=0)[0]
    shape = size - order, size
    return scipy.sparse.diags_array(taps, offsets=range(order + 1), shape=shape, format="csr")


def _band_products(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return the map from weights ``w`` to the lower bands of ``matrix.T @ diag(w) @ matrix``.

    Each row of ``matrix`` has the same number of consecutive entries. Entry ``(j + d, j)`` of the
    product comes at index ``4 * j + d``.
    """
    n_rows, size = matrix.shape
    entries = matrix.data.reshape(n_rows, -1)
    columns = matrix.indices.reshape(n_rows, -1)
    left, right = np.triu_indices(entries.shape[1])
    products = entries[:, left] * entries[:, right]
    places = (_DEGREE + 1) * columns[:, left] + right - left
    rows = np.repeat(np.arange(n_rows), len(left))
    shape = (_DEGREE + 1) * size, n_rows
    return scipy.sparse.csr_array((products.ravel(), (places.ravel(), rows)), shape)
