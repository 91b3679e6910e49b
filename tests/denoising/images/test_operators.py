import numpy as np
import pytest
import scipy.fft

from skdiffreg._core.calculus import solve_poisson
from skdiffreg.denoising._images.solvers.spectral import hessian_bound
from skdiffreg.operators import gradient_matrix, hessian_matrix

SHAPES = [(1, 1), (1, 5), (2, 2), (4, 7), (9, 3)]


def padded_difference(n):
    return np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)])


def cosine_basis(shape):
    return np.kron(*(scipy.fft.dct(np.eye(n), norm="ortho", axis=0) for n in shape))


@pytest.mark.parametrize("shape", SHAPES)
def test_matrices_are_the_products_of_algorithm_3_1(shape):
    u = np.random.default_rng(0).normal(size=shape)
    dy, dx = map(padded_difference, shape)
    np.testing.assert_allclose(gradient_matrix(shape) @ u.ravel(), np.ravel([dy @ u, u @ dx.T]))
    products = [dy.T @ dy @ u, u @ dx.T @ dx, dy @ u @ dx, dy.T @ u @ dx.T]
    np.testing.assert_allclose(hessian_matrix(shape) @ u.ravel(), np.ravel(products), atol=1e-14)


def test_norms_are_within_the_bounds_behind_the_step_lengths():
    assert 7.8 < np.linalg.norm(gradient_matrix((14, 15)).toarray(), 2) ** 2 <= 8
    assert 61 < np.linalg.norm(hessian_matrix((14, 15)).toarray(), 2) ** 2 <= 64


@pytest.mark.parametrize("shape", [*SHAPES, (12, 20)])
def test_cosine_bound_lies_above_the_hessian(shape):
    transformed = hessian_matrix(shape) @ cosine_basis(shape).T
    bound = np.diag(hessian_bound((shape[0], 1, 1, shape[1])).ravel())
    assert np.linalg.eigvalsh(bound - transformed.T @ transformed).min() > -1e-12


def test_the_hessian_needs_two_or_three_sides():
    with pytest.raises(ValueError, match="rows, columns"):
        hessian_matrix((2, 3, 4, 5))


def test_gradient_of_a_volume_divides_by_the_steps():
    u, spacing = np.random.default_rng(0).normal(size=(3, 4, 5)), (2, 0.5, 3)
    expected = [np.diff(u, axis=k, append=u.take([-1], k)) / spacing[k] for k in range(3)]
    matrix = gradient_matrix(u.shape, spacing=spacing)
    np.testing.assert_allclose(matrix @ u.ravel(), np.ravel(expected))
    potential = solve_poisson(u, (0, 1, -1), spacing)
    np.testing.assert_allclose(matrix.T @ matrix @ potential.ravel(), (u - u.mean()).ravel())


def test_free_hessian_ignores_planes_and_nothing_else():
    y, x = np.indices((5, 6)) * np.reshape([2, 0.5], (2, 1, 1))
    free = hessian_matrix((5, 6), spacing=(2, 0.5), boundary="free")
    assert np.linalg.matrix_rank(free.toarray()) == 30 - 3
    assert not (free @ (1 + 2 * x - y).ravel()).any()
    bowl = (y**2 + 3 * x**2 + 5 * x * y).ravel()
    for matrix in (free, hessian_matrix((5, 6), spacing=(2, 0.5))):
        np.testing.assert_allclose((matrix @ bowl).reshape(4, 5, 6)[:, 2, 3], [-2, -6, -5, -5])
