"""The loops of the additive solver that visit every row."""

from typing import NamedTuple

from skdiffreg._core.running.jit import kernel, unsigned, workspace_kernel
from skdiffreg._core.typing import Floats, Indices


class DesignRows(NamedTuple):
    """Rows with a dense part, a sparse part in sorted CSR form, and one level of many."""

    dense: Floats  # Of shape (rows, columns), which may be 0.
    starts: Indices
    columns: Indices
    entries: Floats
    levels: Indices  # Empty if there are none.


@kernel
def fill_powers(x: Floats, starts: Floats, first: int, columns: Indices, entries: Floats) -> None:
    """Write each row's powers of its distance from the start of its piece, and their columns."""
    order = entries.shape[1]
    for row in range(len(x)):
        piece, count = 0, len(starts)
        while count > 1:  # A binary search without branches.
            half = count // 2
            piece += half * (starts[unsigned(piece + half)] <= x[row])
            count -= half
        power, distance = 1.0, x[row] - starts[unsigned(piece)]
        for q in range(order):
            columns[row, q], entries[row, q] = first + piece * order + q, power
            power *= distance


@workspace_kernel
def add_products(rows: DesignRows, weights: Floats, products: Floats) -> None:
    """Add the weighted products of the sparse columns and the levels with all that precedes them.

    ``products`` has a row for each sparse column and then each level. Its columns are the dense
    ones and then the sparse ones, among which it gets only the upper triangle.
    """
    dense, starts, columns, entries, levels = rows
    n_dense = unsigned(dense.shape[1])
    n_sparse = unsigned(products.shape[1]) - n_dense
    for row in range(len(weights)):
        first, stop = unsigned(starts[row]), unsigned(starts[row + 1])
        for a in range(first, stop):
            own, weighted = unsigned(columns[a]), weights[row] * entries[a]
            for k in range(n_dense):
                products[own, k] += weighted * dense[row, k]
            for b in range(a, stop):
                products[own, n_dense + unsigned(columns[b])] += weighted * entries[b]
        if len(levels):
            own = n_sparse + unsigned(levels[row])
            for k in range(n_dense):
                products[own, k] += weights[row] * dense[row, k]
            for b in range(first, stop):
                products[own, n_dense + unsigned(columns[b])] += weights[row] * entries[b]


@workspace_kernel
def fill_quadratic_forms(rows: DesignRows, matrix: Floats, forms: Floats) -> None:
    """Write each row's sum of the products that `add_products` visits, times their ``matrix``."""
    dense, starts, columns, entries, levels = rows
    n_dense = unsigned(dense.shape[1])
    n_sparse = unsigned(matrix.shape[1]) - n_dense
    for row in range(len(forms)):
        first = unsigned(starts[row])
        stop = unsigned(starts[row + 1])
        total = 0.0
        for a in range(first, stop):
            own = unsigned(columns[a])
            inner = 0.0
            for k in range(n_dense):
                inner += matrix[own, k] * dense[row, k]
            for b in range(a, stop):
                inner += matrix[own, n_dense + unsigned(columns[b])] * entries[b]
            total += entries[a] * inner
        if len(levels):
            own = n_sparse + unsigned(levels[row])
            for k in range(n_dense):
                total += matrix[own, k] * dense[row, k]
            for b in range(first, stop):
                total += matrix[own, n_dense + unsigned(columns[b])] * entries[b]
        forms[row] = total
