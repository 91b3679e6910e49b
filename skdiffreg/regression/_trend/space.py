"""The sums of splines that have given knots, with any seasons and effects of levels.

A spline has two descriptions. Its *unknowns* are a polynomial and the jumps ``D_order u`` at the
knots, which make the penalty simple. Its *local* coefficients are those of each piece in powers of
the distance from its start, which make the design sparse.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.regression._trend.gram import Gram
from skdiffreg.regression._trend.kernels import (
    DesignRows,
    add_products,
    fill_powers,
    fill_quadratic_forms,
)
from skdiffreg.regression._trend.problem import (
    TrendFeature,
    TrendProblem,
    consecutive,
    weighted_gram,
)

_DUST = 1e-11  # A jump this small, in the problem's units, changes no fit that can be proved.


class Design(NamedTuple):
    """Rows that act on the dense unknowns, the local coefficients, and the last factor's levels."""

    dense: Floats
    sparse: sp.csr_array
    levels: Indices

    def for_kernels(self) -> DesignRows:
        """Return the arrays in the types for which the kernels are compiled."""
        return DesignRows(
            dense=kernel_input(self.dense),
            starts=kernel_input(self.sparse.indptr, np.int32),
            columns=kernel_input(self.sparse.indices, np.int32),
            entries=self.sparse.data,
            levels=kernel_input(self.levels, np.intp),
        )


class Curve:
    """The splines of one feature whose jumps lie at ``sites``, the entries of ``D_order u``."""

    def __init__(self, feature: TrendFeature, sites: Indices) -> None:
        self.feature, self.sites, order = feature, sites, feature.order
        self.starts = feature.nodes[np.concatenate([[0], sites + (order + 1) // 2])]
        self.n_local, self.n_unknowns = len(self.starts) * order, order - 1 + len(sites)
        self.shape_scales: Floats = np.zeros(0)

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
        # Rows of one size keep close nodes from dwarfing the others.
        self.shape_scales = 1 / np.asarray(abs(rows).max(axis=1).todense()).ravel().clip(1)
        return sp.csr_array(rows.multiply(feature.shape_sign * self.shape_scales[:, None]))

    def pieces(self, unknowns: Floats) -> Pieces:
        """Return one spline as a function of the scaled feature."""
        local = (self.to_local @ unknowns).reshape(len(self.starts), -1)
        is_new = np.append(True, np.abs(unknowns[self.feature.order - 1 :]) > _DUST)
        breaks = np.append(self.starts[is_new], self.feature.nodes[-1])
        return Pieces(local[is_new].T[::-1].copy(), breaks)


class Space:
    """The unknowns for one `Curve` of each feature, and the linear maps from them to the rows.

    They are, in order: those of `TrendProblem.dense` that remain, such as the polynomials of
    curves without knots; the other curves; and the effects of levels, with the most levels last.
    """

    def __init__(
        self, problem: TrendProblem, curves: Sequence[Curve], *, levels: bool = True
    ) -> None:
        self.problem, self.curves = problem, curves
        self._bent = [j for j, c in enumerate(curves) if len(c.sites) or c.feature.n_shape_rows]
        self._factors = problem.factors if levels else []
        self._is_dense = np.ones(problem.dense.shape[1], bool)
        for j in self._bent:
            self._is_dense[problem.dense_blocks[j]] = False
        before = np.append(0, np.cumsum(self._is_dense)).tolist()
        self.n_dense = before[-1]
        self.blocks = [slice(before[own.start], before[own.stop]) for own in problem.dense_blocks]
        sizes = [curves[j].n_unknowns for j in self._bent] + [f.n_levels for f in self._factors]
        later, self.n_unknowns = consecutive(sizes, self.n_dense)
        self.level_blocks = later[len(self._bent) :]
        self._local_blocks, self._n_local = consecutive([curves[j].n_local for j in self._bent], 0)
        self._first_level = self.n_unknowns - sum(factor.n_levels for factor in self._factors)
        self._n_last = self._factors[-1].n_levels if self._factors else 0
        self._n_sparse = self._n_local + self.n_unknowns - self._first_level - self._n_last
        self.signs, self._level_penalties, self.penalty_factors = np.zeros((3, self.n_unknowns))
        for j, block in zip(self._bent, later, strict=False):
            self.blocks[j], jumps = block, slice(block.stop - len(curves[j].sites), block.stop)
            self.signs[jumps] = curves[j].feature.jump_sign
            self.penalty_factors[jumps] = curves[j].feature.penalty_factor
        for factor, block in zip(self._factors, self.level_blocks, strict=True):
            self._level_penalties[block] = factor.penalty
        self.is_jump = self.penalty_factors > 0

    @cached_property
    def design(self) -> Design:
        """The map to the fit at each row of the data."""
        problem, curves = self.problem, [self.curves[j] for j in self._bent]
        places, width = consecutive([curve.feature.order for curve in curves], 0)
        shape = len(problem.targets), width + len(self._factors[:-1])
        columns, entries = np.empty(shape, np.int32), np.ones(shape)
        for curve, place, local in zip(curves, places, self._local_blocks, strict=True):
            fill_powers(
                curve.feature.x, curve.starts, local.start, columns[:, place], entries[:, place]
            )
        for k, (factor, block) in enumerate(
            zip(self._factors[:-1], self.level_blocks, strict=False)
        ):
            columns[:, width + k] = factor.codes + (block.start - self._first_level + self._n_local)
        dense = problem.dense.compress(self._is_dense, axis=1) if curves else problem.dense
        levels = self._factors[-1].codes if self._factors else np.arange(0)
        return Design(dense, _sparse(columns, entries, self._n_sparse), levels)

    @cached_property
    def shapes(self) -> Design | None:
        """The map to the `Curve.shape_rows` of all curves, if there are any."""
        if not any(self.curves[j].feature.n_shape_rows for j in self._bent):
            return None
        blocks = [self.curves[j].shape_rows() for j in self._bent]
        blocks.append(sp.csr_array((0, self._n_sparse - self._n_local)))
        rows = sp.csr_array(sp.block_diag(blocks, format="csr")).sorted_indices()
        return Design(np.zeros((rows.shape[0], 0)), rows, np.arange(0))

    @cached_property
    def ridge(self) -> Gram:
        """The matrix of the quadratic penalties, of the levels' effects and of the curves."""
        problem, size = self.problem, self.n_unknowns - self._n_last
        square = np.diag(self._level_penalties[:size])
        if problem.ridge:
            moments = self.gram(self.design, problem.weights).square / len(problem.weights)
            for own in self.blocks[: len(self.curves)]:
                means = moments[0, own]
                square[own, own] = problem.ridge * (moments[own, own] - np.outer(means, means))
        return Gram(square, np.zeros((self._n_last, size)), self._level_penalties[size:])

    @cached_property
    def _step_shapes(self) -> Any:
        """The `shapes` of convex steps as rows in the jumps, whose products do not cancel."""
        if self.shapes is None or all(f.shape_order <= f.order for f in self.problem.features):
            return None
        rows = self._to_unknowns(self.shapes.sparse.toarray())
        return sp.csr_array(np.pad(rows * (np.abs(rows) > _DUST), [(0, 0), (self.n_dense, 0)]))

    def curve_values(self, unknowns: Floats) -> list[Floats]:
        """Return each curve at the rows."""
        values = []
        for curve, block in zip(self.curves, self.blocks, strict=False):
            feature = curve.feature
            columns, entries = curve.differences(0)
            at_nodes = np.sum((curve.to_local @ unknowns[block])[columns] * entries, axis=1)
            values.append(at_nodes[feature.node_of_row])
        return values

    def apply(self, rows: Design, unknowns: Floats) -> Floats:
        """Return ``R unknowns``."""
        last = self.n_unknowns - self._n_last
        local = [self.curves[j].to_local @ unknowns[self.blocks[j]] for j in self._bent]
        values = rows.sparse @ np.concatenate([*local, unknowns[self._first_level : last]])
        if rows.dense.size:
            values += rows.dense @ unknowns[: self.n_dense]
        return values + unknowns[last:][rows.levels] if len(rows.levels) else values

    def adjoint(self, rows: Design, values: Floats) -> Floats:
        """Return ``R' values``."""
        dense = values @ rows.dense if rows.dense.size else np.zeros(self.n_dense)
        levels = np.bincount(rows.levels, values[: len(rows.levels)], self._n_last)
        return np.concatenate([dense, self._to_unknowns(values @ rows.sparse), levels])

    def gram(self, rows: Design, weights: Floats) -> Gram:
        """Return ``R' diag(weights) R``."""
        checkpoint()
        if rows is self.shapes and (exact := self._step_shapes) is not None:
            square = (exact.T @ exact.multiply(weights[:, None])).toarray()
            return Gram(square, np.zeros((self._n_last, len(square))), np.zeros(self._n_last))
        dense, _, levels = rows
        width = dense.shape[1]
        products = np.zeros((self._n_sparse + self._n_last, width + self._n_sparse))
        add_products(rows.for_kernels(), kernel_input(weights), products)
        upper = products[: self._n_sparse, width:]
        upper[np.diag_indices_from(upper)] /= 2
        with_dense = products[:, :width] if width else np.zeros((len(products), self.n_dense))
        half = self._to_unknowns(self._to_unknowns(upper).T)
        mixed = self._to_unknowns(with_dense[: self._n_sparse].T)
        square = np.block([[self._dense_gram(dense, weights), mixed], [mixed.T, half + half.T]])
        cross = with_dense[self._n_sparse :], self._to_unknowns(products[self._n_sparse :, width:])
        return Gram(
            square,
            np.hstack(cross),
            np.bincount(levels, weights[: len(levels)], self._n_last) + 0.0,
        )

    def quadratic_forms(self, matrix: Gram) -> Floats:
        """Return ``r' matrix r`` for each row ``r`` of the `design`."""
        dense, _, levels = design = self.design
        width = self.n_dense
        mixed = self._to_columns(matrix.square[:width, width:])
        square = self._to_columns(self._to_columns(matrix.square[width:, width:]).T)
        square[np.diag_indices_from(square)] /= 2  # The kernel visits one triangle.
        cross = [matrix.cross[:, :width], self._to_columns(matrix.cross[:, width:])]
        halves = np.empty(len(dense))
        blocks = kernel_input(np.block([[mixed.T, square], cross]))
        fill_quadratic_forms(design.for_kernels(), blocks, halves)
        forms = 2 * halves + np.einsum("ij,ij->i", dense @ matrix.square[:width, :width], dense)
        return np.asarray(forms + matrix.diagonal[levels] if len(levels) else forms)

    def _dense_gram(self, dense: Floats, weights: Floats) -> Floats:
        if not dense.size:
            return np.zeros((self.n_dense,) * 2)
        if weights is self.problem.weights:
            return self.problem.dense_gram[np.ix_(self._is_dense, self._is_dense)]
        return weighted_gram(dense, weights)

    def _to_unknowns(self, products: Floats) -> Floats:
        """Turn products with the sparse columns, along the last axis, into those with unknowns."""
        pairs = zip(self._bent, self._local_blocks, strict=True)
        parts = [products[..., local] @ self.curves[j].to_local for j, local in pairs]
        return np.concatenate([*parts, products[..., self._n_local :]], axis=-1)

    def _to_columns(self, unknowns: Floats) -> Floats:
        """Apply the transpose of `_to_unknowns`."""
        parts = []
        for j in self._bent:
            own = slice(self.blocks[j].start - self.n_dense, self.blocks[j].stop - self.n_dense)
            parts.append(unknowns[:, own] @ self.curves[j].to_local.T)
        return np.hstack([*parts, unknowns[:, self._first_level - self.n_dense :]])


def _sparse(columns: Indices, entries: Floats, width: int) -> sp.csr_array:
    starts = np.arange(len(columns) + 1, dtype=columns.dtype) * columns.shape[1]
    return sp.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(columns), width))
