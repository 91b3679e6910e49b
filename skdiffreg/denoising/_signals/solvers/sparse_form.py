"""Both signal models as sparse matrices, with the duality gap of any candidate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from skdiffreg._core.typing import Floats, Indices, Mask, PerRow
from skdiffreg.denoising._signals.scaling import Scaled
from skdiffreg.operators._differences import difference_matrix


class Candidate(NamedTuple):
    """A primal and a dual candidate, and how good they are. A block has a row for each."""

    unknowns: Floats
    dual: Floats
    jumps: Floats  # L z, with zeros where there is no knot.
    objective: PerRow
    gap: PerRow
    n_iter: PerRow


@dataclass(frozen=True)
class SparseForm:
    """Minimise ``1/2 (f - z)' A (f - z) + sum(betas * |L z|)``, where ``A >= diag(weights)``.

    ``places`` orders the unknowns and then the rows of ``L`` along the signal, which makes the
    optimality conditions a banded system. For a block, ``f`` and ``betas`` have rows.
    """

    f: Floats
    A: sp.csr_array
    L: sp.csr_array
    betas: Floats
    weights: Floats
    places: Floats

    def take(self, rows: int | Indices) -> "SparseForm":
        """Return the form of one row of a block, or of some."""
        return replace(self, f=self.f[rows], betas=self.betas[rows])

    def gap(self, z: Floats, dual: Floats, jumps: Floats) -> PerRow:
        """Bound the objective at ``z``, whose ``L z`` is ``jumps``, minus the optimum.

        For V in the tube and e = A(f - z) - L'V, primal minus dual objective (19) is
        ``1/2 e' A^-1 e + sum(betas |L z| - V L z)``.
        """
        dual = np.clip(dual, -self.betas, self.betas)
        excess = _times(self.A, self.f - z) - _times(self.L.T, dual)
        known = self.weights > 0
        # Where nothing is known e must vanish. What rounding leaves of it counts at first
        # order, times a generous distance to the solution.
        distance = 4 * (1 + np.abs(z).max(axis=-1))
        unfitted = np.abs(excess.compress(~known, axis=-1)).sum(axis=-1) * distance
        slack = np.sum(self.betas * np.abs(jumps) - dual * jumps, axis=-1)
        with np.errstate(over="ignore"):
            fitted = np.sum(excess.compress(known, axis=-1) ** 2 / self.weights[known], axis=-1)
            return fitted / 2 + unfitted + slack

    def point(
        self, z: Floats, dual: Floats, n_iter: PerRow, jumps: Floats | None = None
    ) -> Candidate:
        """Rate an iterate of a method that makes no jump exactly 0.

        A method that has ``L z`` among its unknowns gives these ``jumps``, free of its rounding.
        """
        jumps = _times(self.L, z) if jumps is None else jumps
        residual = self.f - z
        sizes = np.abs(jumps)
        misfit = np.sum(residual * _times(self.A, residual), axis=-1) / 2
        objective = misfit + np.sum(self.betas * sizes, axis=-1)
        # Of a jump and the distance from V to +-beta, one tends to 0 and the other need not.
        distance = np.maximum(1 - np.abs(dual) / self.betas, 0)
        is_knot = sizes > 100 * distance * sizes.max(axis=-1, initial=0, keepdims=True) + 1e-12
        gap = np.fmin(objective, self.gap(z, dual, jumps))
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
    """State eq. (35) at betas of 1. The unknowns are u1 + u2, then the slopes of u2."""
    n = len(scaled.weights)
    steps_of_u1 = [difference_matrix(n, 1), -_diagonal(np.diff(scaled.nodes[:n]))]
    bends_of_u2 = [None, difference_matrix(n - 1, 1)]
    L = sp.block_array([steps_of_u1, bends_of_u2], format="csr")
    weights = np.concatenate([scaled.weights, np.zeros(n - 1)])
    edges = np.arange(n - 1)
    places = np.r_[np.arange(n), edges + 0.5, edges + 0.25, edges[:-1] + 0.75]
    f = np.hstack([scaled.data[:, :n], np.zeros((len(scaled.data), n - 1))])
    betas = inf_convolution_betas(scaled, 1.0, 1.0)
    return SparseForm(f, _diagonal(weights), L, betas, weights, places)


def inf_convolution_betas(scaled: Scaled, beta1: float, beta2: float) -> Floats:
    """Convert the caller's betas to each signal's weights on the rows of that form's ``L``."""
    n = len(scaled.weights)
    on_steps = np.minimum(scaled.betas(beta1, 1), _idle_beta(scaled, 1))
    on_bends = np.minimum(scaled.betas(beta2, 2), _idle_beta(scaled, 2))
    return np.repeat(np.column_stack([on_steps, on_bends]), [n - 1, n - 2], axis=1)


def straight_lines(scaled: Scaled, form: SparseForm) -> tuple[Candidate, Mask]:
    """Return each row's least-squares line, and whether it solves eq. (35), by its dual.

    An iteration cannot prove a line that fits almost exactly, since the rounding of ``L z`` then
    outweighs the objective.
    """
    weights = scaled.weights
    n = len(scaled.weights)
    n_rows = len(form.f)
    x = scaled.nodes[:n] - np.average(scaled.nodes[:n], weights=weights)
    residual = form.f[:, :n]
    slopes = np.zeros((n_rows, n - 1))
    for _ in range(2):  # The second fit removes the rounding of the first.
        level = np.sum(weights * residual, axis=1, keepdims=True) / weights.sum()
        tilt = np.sum(weights * x * residual, axis=1, keepdims=True) / ((weights * x) @ x)
        residual = residual - level - tilt * x
        slopes += tilt
    on_steps = -np.cumsum(weights * residual, axis=1)[:, :-1]
    dual = np.hstack([on_steps, -np.cumsum(np.diff(x) * on_steps, axis=1)[:, :-1]])
    lines = Candidate(
        unknowns=np.hstack([form.f[:, :n] - residual, slopes]),
        dual=dual,
        jumps=np.zeros_like(dual),
        objective=np.sum(weights * residual**2, axis=1) / 2,
        gap=np.zeros(n_rows),
        n_iter=np.zeros(n_rows, np.intp),
    )
    return lines, np.asarray((np.abs(dual) <= form.betas).all(axis=1))


def _idle_beta(scaled: Scaled, order: int) -> float:
    """Return a beta that V cannot reach; a larger one only magnifies the rounding of L z."""
    mass = scaled.weights.sum() + 4 * scaled.edge_weights.sum()
    return float(2 * mass * (scaled.nodes[-1] - scaled.nodes[0]) ** (order - 1))


def _times(matrix: sp.sparray, rows: Floats) -> Floats:
    """Multiply a vector, or each row, by a matrix."""
    return np.ascontiguousarray((matrix @ rows.T).T)


def _diagonal(entries: Floats) -> sp.csr_array:
    return sp.diags_array(entries, format="csr")
