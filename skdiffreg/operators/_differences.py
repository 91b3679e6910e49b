"""Forward differences of signals."""

from typing import Any

import numpy as np
import scipy.sparse

from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.input.positions import make_grid
from skdiffreg._core.typing import Floats

_MAX_ORDER = 16


def difference_matrix(n: int, order: int, *, positions: Any = None) -> scipy.sparse.csr_array:
    """Build the forward difference matrix ``D_order`` of a signal.

    On uneven positions ``x`` it follows ``D_(m+1) = D_1 diag(m / (x_(i+m) - x_i)) D_m``.

    Parameters
    ----------
    n : int
        The number of samples.
    order : int
        The number of differences, from 0 (the identity) to 16.
    positions : array-like of shape (n,), optional
        Where the samples lie, strictly increasing.

    Returns
    -------
    scipy.sparse.csr_array of shape (max(n - order, 0), n)
        The matrix.

    Examples
    --------
    >>> from skdiffreg.operators import difference_matrix
    >>> difference_matrix(4, 2).toarray()
    array([[ 1., -2.,  1.,  0.],
           [ 0.,  1., -2.,  1.]])
    """
    n, order = check_integer(n, "n", 1), check_integer(order, "order", 0, _MAX_ORDER)
    grid = make_grid(positions, n)
    if grid is not None and not np.array_equal(grid.node_of_sample, np.arange(n)):
        raise ValueError("positions must be strictly increasing. Sort them, and merge the ties.")
    if order >= n:
        return scipy.sparse.csr_array((0, n))
    x = np.arange(n) if grid is None else grid.nodes
    matrix = scipy.sparse.eye_array(n, format="csr")
    for m in range(order):
        if m > 0:
            matrix = scipy.sparse.diags_array(m / (x[m:] - x[:-m]), format="csr") @ matrix
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def integrate_dual(slopes: Floats, nodes: Floats, order: int) -> Floats:
    """Return the ``V`` with ``D_order' V = slopes``, up to its sign, by running sums."""
    dual = np.cumsum(slopes)[:-1]
    for level in range(1, order):
        dual = np.cumsum(dual * (nodes[level:] - nodes[:-level]) / level)[:-1]
    return dual
