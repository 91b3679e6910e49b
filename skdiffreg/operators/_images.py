"""The isotropic derivative operators of Didas, Setzer and Steidl, section 3.1."""

from typing import Any

import numpy as np
import scipy.sparse

from skdiffreg._core.input.parameters import check_grey_shape


def gradient_matrix(shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """Build the discrete gradient of an image that is flattened in C order.

    It stacks the forward differences down the columns and along the rows, each 0 at the far
    border. The penalty of order 1 adds up the length of this vector at every pixel.

    Parameters
    ----------
    shape : (int, int)
        The numbers of rows and columns.

    Returns
    -------
    scipy.sparse.csr_array of shape (2 * n_pixels, n_pixels)
        The matrix, with one block of rows for each component: y (axis 0), then x (axis 1).

    Examples
    --------
    >>> from skdiffreg.operators import gradient_matrix
    >>> (gradient_matrix((2, 3)) @ [0, 1, 3, 10, 10, 10]).reshape(2, 2, 3)
    array([[[10.,  9.,  7.],
            [ 0.,  0.,  0.]],
    <BLANKLINE>
           [[ 1.,  2.,  0.],
            [ 0.,  0.,  0.]]])
    """
    return scipy.sparse.vstack(_partial_differences(shape), format="csr")


def hessian_matrix(shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """Build the discrete Hessian of an image that is flattened in C order.

    Its components are the transposed differences of `gradient_matrix`'s, so they have the
    opposite sign of the second derivatives. The penalty of order 2 adds up the length of this
    vector at every pixel. A slope counts at the border, so only constants have no penalty.

    Parameters
    ----------
    shape : (int, int)
        The numbers of rows and columns.

    Returns
    -------
    scipy.sparse.csr_array of shape (4 * n_pixels, n_pixels)
        The matrix, with one block of rows for each component: yy, xx, yx and xy.

    Examples
    --------
    >>> from skdiffreg.operators import hessian_matrix
    >>> yy, xx, yx, xy = (hessian_matrix((1, 5)) @ [0, 0, 1, 0, 0]).reshape(4, 5)
    >>> xx
    array([ 0., -1.,  2., -1.,  0.])
    """
    dy, dx = _partial_differences(shape)
    return scipy.sparse.vstack([dy.T @ dy, dx.T @ dx, dx.T @ dy, dy.T @ dx], format="csr")


def _partial_differences(shape: Any) -> list[scipy.sparse.csr_array]:
    n, m = check_grey_shape(shape)
    return [
        scipy.sparse.kron(_padded_difference(n), scipy.sparse.eye_array(m), format="csr"),
        scipy.sparse.kron(scipy.sparse.eye_array(n), _padded_difference(m), format="csr"),
    ]


def _padded_difference(n: int) -> scipy.sparse.csr_array:
    """Return the forward differences, followed by a row of zeros."""
    rows = np.arange(n - 1)
    places = (np.tile(rows, 2), np.concatenate([rows, rows + 1]))
    return scipy.sparse.csr_array((np.repeat([-1.0, 1.0], n - 1), places), shape=(n, n))
