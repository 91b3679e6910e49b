"""The isotropic derivative operators of Didas, Setzer and Steidl, section 3.1."""

import math
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import scipy.sparse

from skdiffreg._core.input.images import check_spacing
from skdiffreg._core.input.parameters import check_choice, check_image_shape


def gradient_matrix(
    shape: tuple[int, ...], *, spacing: Sequence[float] | None = None
) -> scipy.sparse.csr_array:
    """Build the discrete gradient of an image or volume that is flattened in C order.

    It stacks the forward differences along each axis, which are 0 at the far
    border. The penalty of order 1 adds up the length of this vector at every pixel.

    Parameters
    ----------
    shape : tuple of int
        The two sides of an image, or the three of a volume.
    spacing : sequence of float, optional
        The step along each axis, by which its differences are divided.

    Returns
    -------
    scipy.sparse.csr_array of shape (n_axes * n_pixels, n_pixels)
        The matrix, with one block of rows for each axis, in their order.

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
    sides, steps = _check_grid(shape, spacing)
    return scipy.sparse.vstack(_along_each_axis(_padded_difference, sides, steps), format="csr")


def hessian_matrix(
    shape: tuple[int, ...], *, spacing: Sequence[float] | None = None, boundary: str = "neumann"
) -> scipy.sparse.csr_array:
    """Build the discrete Hessian of an image or volume that is flattened in C order.

    Its components are the transposed differences of `gradient_matrix`'s, so they have the
    opposite sign of the second derivatives. The penalty of order 2 adds up the length of this
    vector at every pixel.

    Parameters
    ----------
    shape : tuple of int
        The two sides of an image, or the three of a volume.
    spacing : sequence of float, optional
        The step along each axis, by which its differences are divided.
    boundary : {"neumann", "free"}, default="neumann"
        With the paper's ``"neumann"`` a slope counts at the border, so only constants have no
        penalty. With ``"free"`` a difference that would cross the border is 0, so planes have none.

    Returns
    -------
    scipy.sparse.csr_array of shape (n_axes**2 * n_pixels, n_pixels)
        The matrix, with one block of rows for each component, the diagonal ones first: for an image
        yy, xx, yx and xy.

    Examples
    --------
    >>> from skdiffreg.operators import hessian_matrix
    >>> yy, xx, yx, xy = (hessian_matrix((1, 5)) @ [0, 0, 1, 0, 0]).reshape(4, 5)
    >>> xx
    array([ 0., -1.,  2., -1.,  0.])
    """
    sides, steps = _check_grid(shape, spacing)
    forward, pairs = _along_each_axis(_padded_difference, sides, steps), hessian_axes(len(sides))
    if check_choice(boundary, "boundary", ("neumann", "free")) == "neumann":
        return scipy.sparse.vstack([forward[b].T @ forward[a] for a, b in pairs], format="csr")
    # Backward differences, negated like the transposes, and 0 where they would cross the border.
    backward = _along_each_axis(lambda n: _padded_difference(n)[::-1, ::-1], sides, steps)
    diagonal = _along_each_axis(_inner_second_difference, sides, [step**2 for step in steps])
    mixed = [backward[b] @ forward[a] for a, b in pairs if a != b]
    return scipy.sparse.vstack(diagonal + mixed, format="csr")


def hessian_axes(n_axes: int) -> list[tuple[int, int]]:
    """List the axes of the difference and of the transposed difference in each component."""
    return [(axis, axis) for axis in range(n_axes)] + list(permutations(range(n_axes), 2))


def _check_grid(shape: Any, spacing: Any) -> tuple[tuple[int, ...], tuple[float, ...]]:
    if len(sides := check_image_shape(shape)) not in (2, 3):
        raise ValueError(
            f"shape must be (rows, columns) or (slices, rows, columns), got {shape!r}."
        )
    return sides, check_spacing(spacing, len(sides))


def _along_each_axis(
    operator: Callable[[int], Any], sides: tuple[int, ...], divisors: Sequence[float]
) -> list[scipy.sparse.csr_array]:
    """Extend an operator on lines to the whole grid, once for each axis."""
    matrices = []
    for axis, (n, divisor) in enumerate(zip(sides, divisors, strict=True)):
        before, after = math.prod(sides[:axis]), math.prod(sides[axis + 1 :])
        lines = scipy.sparse.kron(scipy.sparse.eye_array(before), operator(n) / divisor, "csr")
        matrices.append(scipy.sparse.kron(lines, scipy.sparse.eye_array(after), "csr"))
    return matrices


def _inner_second_difference(n: int) -> scipy.sparse.csr_array:
    """Return the negated second differences, between two rows of zeros."""
    first, inner = _padded_difference(n), np.ones(n)
    inner[[0, -1]] = 0
    return scipy.sparse.diags_array(inner) @ first.T @ first


def _padded_difference(n: int) -> scipy.sparse.csr_array:
    """Return the forward differences, followed by a row of zeros."""
    rows = np.arange(n - 1)
    places = (np.tile(rows, 2), np.concatenate([rows, rows + 1]))
    return scipy.sparse.csr_array((np.repeat([-1.0, 1.0], n - 1), places), shape=(n, n))
