"""The sums of splines that have given knots.

A sum has two descriptions. Its *unknowns* are a constant and then, for each curve, a polynomial
and the jumps ``D_order u`` at the knots, which make the penalty simple. Its *local* coefficients
are those of each piece in powers of the distance from its start, which make the design sparse.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.regression._trend.kernels import add_upper_gram
from skdiffreg.regression._trend.problem import TrendFeature

_DUST = 1e-11  # A jump this small, in the problem's units, changes no fit that can be proved.


class Curve:
    """The splines of one feature whose jumps lie at ``sites``, the entries of ``D_order u``."""

    def __init__(self, feature: TrendFeature, sites: Indices) -> None:
        self.feature, self.sites, order = feature, sites, feature.order
        self.starts = feature.nodes[np.concatenate([[0], sites + (order + 1) // 2])]
        self.n_local, self.n_unknowns = len(self.starts) * order, order - 1 + len(sites)

    @cached_property
    def to_local(self) -> Floats:
        """The map from the unknowns to the local coefficients, piece by piece, lowest first."""
        nodes, order, sites = self.feature.nodes, self.feature.order, self.sites
        local = np.zeros((len(self.starts), order, self.n_unknowns))
        local[:, 0] = 1
        # Each unknown multiplies a product of factors (x - root): (x - 1/2)^q, or the polynomial
        # that vanishes at the order - 1 nodes after a site.
        for q in range(1, order):
            roots = np.concatenate([np.full(order - q, 0.5), nodes[sites + q]])
            growing = local[:, :, q - 1 :]
            raised = np.roll(growing, 1, axis=1)
            growing[...] = (growing * (self.starts[:, None] - roots)[:, None] + raised) / q
        # A jump acts to its right or, with the other sign, to its left. The shorter cancels less.
        is_right = np.arange(len(self.starts))[:, None] > np.arange(len(sites))
        local[:, :, order - 1 :] *= (is_right - 1.0 * (nodes[sites] < 0.5))[:, None]
        return local.reshape(self.n_local, self.n_unknowns)

    def differences(self, level: int) -> tuple[Indices, Floats]:
        """Return the sparse rows that take the ``level``-th derivative, by divided differences.

        Row ``i`` has ``entries[i]`` at the local coefficients ``columns[i]``.
        """
        nodes, order = self.feature.nodes, self.feature.order
        count = len(nodes) - level
        piece = np.repeat(np.arange(len(self.starts)), np.diff([0, *self.sites + 1, count]))
        # The divided difference of z^r is the sum of all products of r - level of the points.
        entries = np.zeros((order, count))
        entries[level] = math.factorial(level)
        for shift in range(level + 1):
            z = nodes[shift : shift + count] - self.starts[piece]
            for power in range(level + 1, order):
                entries[power] += z * entries[power - 1]
        return order * piece[:, None] + np.arange(order), entries.T

    @cached_property
    def design(self) -> tuple[Indices, Floats]:
        """The sparse rows that give the curve at each row of the data."""
        columns, entries = self.differences(0)
        return columns[self.feature.node_of_row], entries[self.feature.node_of_row]

    def shape_rows(self) -> sp.csr_array:
        """Return the rows that must not be negative. A sign on the jumps needs none."""
        feature = self.feature
        if feature.n_shape_rows == 0:
            return sp.csr_array((0, self.n_local))
        if feature.shape_order < feature.order:
            rows = _sparse(*self.differences(feature.shape_order), self.n_local)
        else:
            D = difference_matrix(len(feature.nodes), feature.shape_order, positions=feature.nodes)
            rows = D @ _sparse(*self.differences(0), self.n_local)
        return feature.shape_sign * rows

    def pieces(self, unknowns: Floats) -> Pieces:
        """Return one spline as a function of the scaled feature."""
        local = (self.to_local @ unknowns).reshape(len(self.starts), -1)
        is_new = np.append(True, np.abs(unknowns[self.feature.order - 1 :]) > _DUST)
        breaks = np.append(self.starts[is_new], self.feature.nodes[-1])
        return Pieces(local[is_new].T[::-1].copy(), breaks)


class Space:
    """A constant plus one `Curve` for each feature."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        self.curves = curves
        self.blocks, self.n_unknowns = _consecutive([curve.n_unknowns for curve in curves])
        self._local_blocks, self.n_local = _consecutive([curve.n_local for curve in curves])
        self._to_local = np.zeros((self.n_local, self.n_unknowns))
        self._to_local[0, 0] = 1
        self.is_jump, self.signs = np.zeros(self.n_unknowns, bool), np.zeros(self.n_unknowns)
        for curve, local, block in zip(curves, self._local_blocks, self.blocks, strict=True):
            self._to_local[local, block] = curve.to_local
            jumps = slice(block.stop - len(curve.sites), block.stop)
            self.is_jump[jumps], self.signs[jumps] = True, curve.feature.jump_sign

    @cached_property
    def design(self) -> sp.csr_array:
        """The sparse rows that give the fit at each row of the data."""
        n_rows = len(self.curves[0].feature.node_of_row)
        columns: list[Indices] = [np.zeros((n_rows, 1), np.intp)]
        entries: list[Floats] = [np.ones((n_rows, 1))]
        for curve, local in zip(self.curves, self._local_blocks, strict=True):
            if curve.n_unknowns:
                columns.append(curve.design[0] + local.start)
                entries.append(curve.design[1])
        return _sparse(np.hstack(columns), np.hstack(entries), self.n_local)

    @cached_property
    def shape_rows(self) -> sp.csr_array | None:
        """The `Curve.shape_rows` of all curves, if there are any."""
        if not any(curve.feature.n_shape_rows for curve in self.curves):
            return None
        blocks = [sp.csr_array((0, 1)), *(curve.shape_rows() for curve in self.curves)]
        return sp.csr_array(sp.block_diag(blocks, format="csr")).sorted_indices()

    def apply(self, rows: sp.csr_array, unknowns: Floats) -> Floats:
        """Return ``R unknowns``, for some sparse ``rows`` that act on the local coefficients."""
        return rows @ (self._to_local @ unknowns)

    def adjoint(self, rows: sp.csr_array, values: Floats) -> Floats:
        """Return ``R' values``."""
        return (rows.T @ values) @ self._to_local

    def gram(self, rows: sp.csr_array, weights: Floats) -> Floats:
        """Return ``R' diag(weights) R``."""
        checkpoint()
        upper = np.zeros((self.n_local, self.n_local))
        layout = kernel_input(rows.indptr, np.uintp), kernel_input(rows.indices, np.uintp)
        add_upper_gram(*layout, rows.data, kernel_input(weights), upper)
        upper.flat[:: self.n_local + 1] /= 2
        half = self._to_local.T @ upper @ self._to_local
        return half + half.T


def _consecutive(sizes: list[int]) -> tuple[list[slice], int]:
    """Return the blocks that follow the constant, and the total length."""
    ends = np.cumsum([1, *sizes]).tolist()
    return list(map(slice, ends[:-1], ends[1:])), ends[-1]


def _sparse(columns: Indices, entries: Floats, width: int) -> sp.csr_array:
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sp.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(columns), width))
