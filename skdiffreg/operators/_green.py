"""Pseudo-inverses of difference matrices, whose columns are discrete Green's functions."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from skdiffreg._core.input.arrays import check_array
from skdiffreg._core.input.parameters import check_choice, check_integer, check_size
from skdiffreg._core.typing import Floats

MAX_GREEN_SIZE = 5000

_REMEDY = "GreenOMP's own operators, chosen by order and boundary, need no stored matrix."


def green_matrix(n: int, order: int = 2, boundary: str = "neumann") -> Floats:
    """Build ``L+`` for the Laplace or the biharmonic operator, from its closed form.

    These are Theorems 2.2, 2.3, 2.5 and 2.6 of Plonka, Hoffmann and Weickert. The Laplacian has
    the stencil ``[1, -2, 1]``, and the biharmonic operator is minus its square.

    Parameters
    ----------
    n : int
        The number of samples, at most 5,000.
    order : {2, 4}, default=2
        2 for the Laplacian, 4 for the biharmonic operator.
    boundary : {"neumann", "periodic"}, default="neumann"
        Whether the signal is mirrored or repeated at its ends.

    Returns
    -------
    ndarray of shape (n, n)
        The symmetric pseudo-inverse.

    Examples
    --------
    >>> from skdiffreg.operators import green_matrix
    >>> (9 * green_matrix(3)).round().astype(int).tolist()
    [[-5, 1, 4], [1, -2, 1], [4, 1, -5]]
    """
    n = check_integer(n, "n", 1)
    order, boundary = check_operator(order, boundary)
    check_size(n, MAX_GREEN_SIZE, "n", _REMEDY)
    if boundary == "periodic":
        return scipy.linalg.circulant(_periodic_column(n, order))
    # Mirroring makes a signal periodic in 2n, so a Green's function is the sum of two periodic
    # ones. Expanded, this sum is the polynomial of Theorem 2.5 or 2.6.
    column = _periodic_column(2 * n, order)
    matrix = scipy.linalg.toeplitz(column[:n])
    matrix += np.lib.stride_tricks.sliding_window_view(column[1:], n)
    return matrix


def pseudo_inverse(L: Any) -> Floats:
    """Find the Moore-Penrose inverse of a difference matrix with one ordinary inversion.

    By Theorem 2.1 of Plonka, Hoffmann and Weickert, ``L+ = inv(L - tau J) + J / (tau n^2)``, where
    ``J`` is all ones and ``tau`` is any number but 0.

    Parameters
    ----------
    L : array-like or sparse matrix of shape (n, n)
        Symmetric, of rank ``n - 1``, with rows that sum to 0: for example the Laplacian of a
        connected graph. ``n`` is at most 5,000.

    Returns
    -------
    ndarray of shape (n, n)
        The pseudo-inverse.

    Examples
    --------
    >>> from skdiffreg.operators import pseudo_inverse
    >>> pseudo_inverse([[1, -1], [-1, 1]]).round(6).tolist()
    [[0.25, -0.25], [-0.25, 0.25]]
    """
    return invert_difference_matrix(L, "L")


def check_operator(order: Any, boundary: Any) -> tuple[int, str]:
    """Require one of the paper's four operators."""
    boundary = check_choice(boundary, "boundary", ("neumann", "periodic"))
    order = check_integer(order, "order")
    if order not in (2, 4):
        raise ValueError(
            f"order must be 2 or 4 with boundary={boundary!r}, got {order}. GreenOMP offers "
            "orders 1 to 4 with boundary='free'."
        )
    return order, boundary


def invert_difference_matrix(L: Any, name: str) -> Floats:
    """Check the conditions of Theorem 2.1 on the argument called ``name``, and apply it."""
    matrix = _check_difference_matrix(L, name)
    n, scale = len(matrix), np.abs(matrix).max() or 1.0
    # With tau = -1 / n, the constant gets the eigenvalue 1, which is the size of the entries.
    shifted = matrix / scale + 1 / n
    norm = np.abs(shifted).sum(axis=0).max()
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(shifted.T, overwrite_a=True)
    if not scipy.linalg.lapack.dgecon(lu, norm)[0] > 4 * np.finfo(float).eps:
        raise ValueError(
            f"{name} must have rank n - 1, but to working precision its rank is lower. If it is "
            "the Laplacian of a graph, treat each connected part on its own."
        )
    inverse = scipy.linalg.lu_solve((lu, pivots), np.eye(n, order="F"), overwrite_b=True)
    return ((inverse + inverse.T) / 2 - 1 / n) / scale


def _check_difference_matrix(L: Any, name: str) -> Floats:
    sides = L.shape if hasattr(L, "shape") else [len(L)] if hasattr(L, "__len__") else []
    check_size(max(sides, default=0), MAX_GREEN_SIZE, f"The side of {name}", _REMEDY)
    dense = L.toarray() if scipy.sparse.issparse(L) else L
    matrix = check_array(dense, name, gaps="Every entry must be a finite number.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    rounding = 64 * np.finfo(matrix.dtype).eps * np.abs(matrix).sum(axis=1).max()
    matrix = matrix.astype(np.float64)
    if np.abs(matrix - matrix.T).max() > rounding:
        raise ValueError(f"{name} must be symmetric. Average it with its transpose.")
    sums = matrix.sum(axis=1)
    if np.abs(sums).max() > rounding:
        raise ValueError(
            f"The rows of {name} must sum to 0. Subtract each row's sum from its diagonal entry."
        )
    matrix[np.diag_indices_from(matrix)] -= sums
    return matrix


def _periodic_column(n: int, order: int) -> Floats:
    """Return the first column of the periodic ``L+``, by Theorem 2.2 or 2.3."""
    span = np.arange(float(n)) * np.arange(n, 0, -1)
    if order == 2:
        return (1 - n**2) / (12 * n) + span / (2 * n)
    return (1 - n**2) * (n**2 + 11) / (720 * n) + span * (span + 2) / (24 * n)
