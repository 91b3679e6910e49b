"""The problem written out in cvxpy from SciPy's convolutions, sharing no code with the solvers."""

import math

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.signal

from skdiffreg.operators import difference_matrix, gradient_matrix, hessian_matrix

MODES = {"neumann": "reflect", "zero": "constant", "periodic": "wrap"}


def bell(sigma, half, n_axes=1):
    offsets = np.indices((2 * half + 1,) * n_axes) - half
    psf = np.exp(-(offsets**2).sum(axis=0) / (2 * sigma**2))
    return psf / psf.sum()


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def blur_matrix(psf, boundary, shape):
    """Return the matrix, the shape of its unknowns, and the part of them within the data."""
    if boundary == "unknown":
        full = tuple(n + w - 1 for n, w in zip(shape, psf.shape, strict=True))
        corner = [(w - 1) // 2 for w in psf.shape]
    else:
        full, corner = shape, [0] * len(shape)

    def blur(z):
        if boundary == "unknown":
            return scipy.signal.convolve(z, psf, "valid", "direct")
        return scipy.ndimage.convolve(z, psf, mode=MODES[boundary])

    matrix = np.array([blur(z).ravel() for z in np.eye(math.prod(full)).reshape(-1, *full)]).T
    return matrix, full, tuple(slice(at, at + n) for at, n in zip(corner, shape, strict=True))


def _penalty(z, shape, order, spacing):
    n = math.prod(shape)
    if len(shape) == 1:
        return cp.sum(cp.abs(difference_matrix(n, order) @ z))
    matrix = np.eye(n)
    if order:
        matrix = (gradient_matrix if order == 1 else hessian_matrix)(shape, spacing=spacing)
    parts = [matrix[start : start + n] @ z for start in range(0, matrix.shape[0], n)]
    return cp.sum(cp.norm(cp.hstack(parts), 2, axis=1))


def optimum(
    data, matrix, shape, beta, order=1, loss="squared", bounds=None, weights=None, spacing=None
):
    """Return the least objective and its solution. Colours, if any, are the last axis of both."""
    b = np.reshape(data, (len(matrix), -1))
    w = np.where(np.isnan(b), 0, 1.0 if weights is None else np.reshape(weights, (len(b), -1)))
    b, z = np.nan_to_num(b), cp.Variable((matrix.shape[1], b.shape[1]))
    u, (low, high) = matrix @ z, bounds or (None, None)
    limits = ([] if low is None else [z >= low]) + ([] if high is None else [z <= high])
    if loss == "poisson":
        counted = np.nonzero(w * b)
        misfit = cp.sum(cp.multiply(w, u)) - (w * b)[counted] @ cp.log(u[counted])
        limits.append(z >= 0)
    else:
        misfit = cp.sum_squares(cp.multiply(np.sqrt(w), u - b)) / 2
    penalty = sum(_penalty(z, shape, each, spacing) for each in np.atleast_1d(order))
    problem = cp.Problem(cp.Minimize(misfit + beta * penalty), limits)
    problem.solve(cp.CLARABEL)
    return problem.value, z.value.reshape(*shape, -1).squeeze()


def assert_bracketed(result, least):
    """The optimum lies between the objective and the bound that the gap claims."""
    slack = 2e-7 * max(abs(least), 1e-2)
    assert result.objective - result.dual_gap - slack <= least <= result.objective + slack
