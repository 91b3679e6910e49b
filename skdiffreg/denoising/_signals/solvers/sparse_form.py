"""Both signal models as sparse matrices, with the duality gap of any candidate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.scaling import Scaled
from skdiffreg.operators._differences import difference_matrix


class Candidate(NamedTuple):
    """A primal and a dual candidate, and how good they are."""

    unknowns: Floats
    dual: Floats
    jumps: Floats  # L z, with zeros where there is no knot.
    objective: float
    gap: float
    n_iter: int


@dataclass(frozen=True)
class SparseForm:
    """Minimise ``1/2 (f - z)' A (f - z) + sum(betas * |L z|)``, where ``A >= diag(weights)``.

    ``places`` orders the unknowns and then the rows of ``L`` along the signal, which makes the
    optimality conditions a banded system.
    """

    f: Floats
    A: sp.csr_array
    L: sp.csr_array
    betas: Floats
    weights: Floats
    places: Floats

    def gap(self, z: Floats, dual: Floats, jumps: Floats) -> float:
        """Bound the objective at ``z``, whose ``L z`` is ``jumps``, minus the optimum.

        For V in the tube and e = A(f - z) - L'V, primal minus dual objective (19) is
        ``1/2 e' A^-1 e + sum(betas |L z| - V L z)``.
        """
        dual = np.clip(dual, -self.betas, self.betas)
        excess = self.A @ (self.f - z) - self.L.T @ dual
        known = self.weights > 0
        # Where nothing is known e must vanish. What rounding leaves of it counts at first
        # order, times a generous distance to the solution.
        unfitted = np.abs(excess[~known]).sum() * 4 * (1 + np.abs(z).max())
        slack = np.sum(self.betas * np.abs(jumps) - dual * jumps)
        with np.errstate(over="ignore"):
            return float(np.sum(excess[known] ** 2 / self.weights[known]) / 2 + unfitted + slack)

    def point(self, z: Floats, dual: Floats, n_iter: int) -> Candidate:
        """Rate an iterate of a method that makes no jump exactly 0."""
        jumps, residual = self.L @ z, self.f - z
        sizes = np.abs(jumps)
        objective = float(residual @ (self.A @ residual) / 2 + self.betas @ sizes)
        # Of a jump and the distance from V to +-beta, one tends to 0 and the other need not.
        distance = np.maximum(1 - np.abs(dual) / self.betas, 0)
        is_knot = sizes > 100 * distance * sizes.max(initial=0) + 1e-12
        gap = min(objective, self.gap(z, dual, jumps))
        return Candidate(z, dual, np.where(is_knot, jumps, 0), objective, gap, n_iter)


def trend_form(scaled: Scaled, row: int, beta: float) -> SparseForm:
    """State eq. (4) for one row; the unknowns are u."""
    n, order = len(scaled.weights), scaled.order
    D1 = difference_matrix(n, 1)
    A = _diagonal(scaled.weights) + D1.T @ _diagonal(scaled.edge_weights[:-1]) @ D1
    L = difference_matrix(n, order, positions=scaled.nodes[:n])
    places = np.r_[np.arange(n), np.arange(n - order) + order / 2]
    betas = np.full(n - order, min(beta, _idle_beta(scaled, order)))
    return SparseForm(scaled.data[row, :n], A.tocsr(), L, betas, scaled.weights, places)


def inf_convolution_form(scaled: Scaled) -> SparseForm:
    """State eq. (35) with betas of 1; the unknowns are u1 + u2, then the slopes of u2."""
    n = len(scaled.weights)
    steps_of_u1 = [difference_matrix(n, 1), -_diagonal(np.diff(scaled.nodes[:n]))]
    bends_of_u2 = [None, difference_matrix(n - 1, 1)]
    L = sp.block_array([steps_of_u1, bends_of_u2], format="csr")
    weights = np.concatenate([scaled.weights, np.zeros(n - 1)])
    edges = np.arange(n - 1)
    places = np.r_[np.arange(n), edges + 0.5, edges + 0.25, edges[:-1] + 0.75]
    f = np.concatenate([scaled.data[0, :n], np.zeros(n - 1)])
    betas = inf_convolution_betas(scaled, 1.0, 1.0)
    return SparseForm(f, _diagonal(weights), L, betas, weights, places)


def inf_convolution_betas(scaled: Scaled, beta1: float, beta2: float) -> Floats:
    """Return the weight of each row of that form's ``L``."""
    n = len(scaled.weights)
    capped = [min(beta1, _idle_beta(scaled, 1)), min(beta2, _idle_beta(scaled, 2))]
    return np.repeat(capped, [n - 1, n - 2])


def straight_line(scaled: Scaled, form: SparseForm) -> Candidate | None:
    """Return the least-squares line if it solves eq. (35): if its dual stays in the tube.

    An iteration cannot prove a line that fits almost exactly, since the rounding of ``L z`` then
    outweighs the objective.
    """
    weights, n = scaled.weights, len(scaled.weights)
    x = scaled.nodes[:n] - np.average(scaled.nodes[:n], weights=weights)
    residual, slope = form.f[:n], 0.0
    for _ in range(2):  # The second fit removes the rounding of the first.
        tilt = float((weights * x) @ residual / ((weights * x) @ x))
        residual = residual - np.average(residual, weights=weights) - tilt * x
        slope += tilt
    on_steps = -np.cumsum(weights * residual)[:-1]
    dual = np.concatenate([on_steps, -np.cumsum(np.diff(x) * on_steps)[:-1]])
    if not (np.abs(dual) <= form.betas).all():
        return None
    z, jumps = np.concatenate([form.f[:n] - residual, np.full(n - 1, slope)]), np.zeros_like(dual)
    return Candidate(z, dual, jumps, objective=float(weights @ residual**2 / 2), gap=0.0, n_iter=0)


def _idle_beta(scaled: Scaled, order: int) -> float:
    """Return a beta that V cannot reach; a larger one only magnifies the rounding of L z."""
    mass = scaled.weights.sum() + 4 * scaled.edge_weights.sum()
    return float(2 * mass * (scaled.nodes[-1] - scaled.nodes[0]) ** (order - 1))


def _diagonal(entries: Floats) -> sp.csr_array:
    return sp.diags_array(entries, format="csr")
