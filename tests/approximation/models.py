"""The operators as literal matrices, fits that share no code with the library, and test data."""

import itertools

import numpy as np

from skdiffreg import green_omp

PAPER = [("neumann", 2), ("neumann", 4), ("periodic", 2), ("periodic", 4)]
MODELS = [*PAPER, *(("free", order) for order in (1, 2, 3, 4))]


def operator(n, order, boundary):
    """Eq. (2.1), (2.2) and minus their squares; or the differences, each in its knot's row."""
    if boundary == "free":
        matrix = np.zeros((n, n))
        matrix[(order + 1) // 2 : max(n - order // 2, 0)] = np.diff(np.eye(n), order, axis=0)
        return matrix
    padded = np.pad(np.eye(n), ((1, 1), (0, 0)), "wrap" if boundary == "periodic" else "edge")
    laplacian = np.diff(padded, 2, axis=0)
    return laplacian if order == 2 else -laplacian @ laplacian


def spline_basis(n, knots, order, boundary, zero_sum=True):
    """A basis of the signals whose ``L u`` is zero, or constant, away from the knots."""
    rows = np.delete(operator(n, order, boundary), knots, axis=0)
    if not zero_sum and boundary != "free":
        rows = np.diff(rows, axis=0)
    _, sizes, vectors = np.linalg.svd(np.vstack([rows, np.zeros(n)]))
    return vectors[np.sum(sizes > 1e-11) :].T


def best_fit(signal, knots, order, boundary, zero_sum=True, weights=None):
    basis = spline_basis(len(signal), knots, order, boundary, zero_sum)
    roots = np.ones(len(signal)) if weights is None else np.sqrt(weights)
    return basis @ np.linalg.lstsq(roots[:, None] * basis, roots * signal, rcond=None)[0]


def exhaustive_misfit(signal, n_knots, order):
    """The least sum of squares of any free spline."""
    n, x = len(signal), np.linspace(-1, 1, len(signal))
    atoms = np.linalg.pinv(np.diff(np.eye(n), order, axis=0)).T
    rest = signal - np.polyval(np.polyfit(x, signal, order - 1), x)
    choices = np.array(list(itertools.combinations(range(n - order), n_knots)))
    bases = np.linalg.qr(atoms[choices].transpose(0, 2, 1))[0]
    return rest @ rest - np.max(np.sum((rest @ bases) ** 2, axis=1))


def walk(n, seed=0):
    return np.cumsum(np.random.default_rng(seed).normal(size=n))


def noise(std, shape, seed=0):
    return std * np.random.default_rng(seed).normal(size=shape)


def steps(signal, n_knots="auto", **options):
    return green_omp(signal, n_knots, order=1, boundary="free", **options)
