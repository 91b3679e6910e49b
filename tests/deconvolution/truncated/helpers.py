"""Naive versions of the problem, which share no code with the library."""

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.sparse

from skdiffreg.operators import gaussian_blur

NDIMAGE_MODES = {"neumann": "reflect", "zero": "constant", "periodic": "wrap"}


def convolve(z, psf, boundary="neumann"):
    return scipy.ndimage.convolve(z, psf, mode=NDIMAGE_MODES[boundary])


def convolution_matrix(shape, psf, boundary):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([convolve(unit, psf, boundary).ravel() for unit in units]).T


def penalty_matrix(shape, order):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    axes = range(1, len(shape) + 1) if order else [1]
    return np.hstack([np.diff(units, order, axis).reshape(len(units), -1) for axis in axes]).T


def penalty(z, order):
    return np.abs(penalty_matrix(z.shape, order) @ z.ravel()).sum()


def truncate(matrix, data, k):
    """Return V_k' and the TSVD coefficients."""
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return vt[:k], (u.T @ np.ravel(data))[:k] / s[:k]


def optimum(vectors, coefficients, shape, order):
    """Solve min |L z|_1 subject to vectors @ z = coefficients, as a linear programme."""
    differences = penalty_matrix(shape, order)
    (m, n), k = differences.shape, len(vectors)
    equations = np.block([[differences, -np.eye(m), np.eye(m)], [vectors, np.zeros((k, 2 * m))]])
    solved = scipy.optimize.linprog(
        np.r_[np.zeros(n), np.ones(2 * m)],
        A_eq=equations,
        b_eq=np.r_[np.zeros(m), coefficients],
        bounds=[(None, None)] * n + [(0, None)] * (2 * m),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert solved.success
    return solved.fun


def clear_k(matrix, near):
    """Return a k close to ``near`` that splits no tie."""
    s = np.linalg.svd(matrix, compute_uv=False)
    return next(k for k in range(near, len(s)) if s[k - 1] - s[k] > 1e-4 * s[0])


def blurred_steps(n=120, sigma=3.0, noise=0.01, seed=0):
    """Return noisy blurred steps, the blur and the steps."""
    blur, sharp = gaussian_blur(n, sigma), np.repeat([0.0, 2.0, 1.0, 3.0], n // 4)
    return blur @ sharp + noise * np.random.default_rng(seed).normal(size=n), blur, sharp


def blocks(shape):
    image = np.zeros(shape)
    image[shape[0] // 5 : shape[0] // 2, 1 : shape[1] // 2] = 1
    image[shape[0] // 3 : -2, shape[1] // 3 : -1] += 2
    return image


def bell(deviation, reach):
    psf = np.exp(-((np.arange(-reach, reach + 1) / deviation) ** 2) / 2)
    return psf / psf.sum()


def banded_blur(psf, n):
    offsets = np.arange(len(psf)) - len(psf) // 2
    return scipy.sparse.diags_array(
        list(map(float, psf)), offsets=offsets, shape=(n, n), format="csr"
    )


def noise(shape, deviation):
    return deviation * np.random.default_rng(0).normal(size=shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


BELL = bell(4, 16)
