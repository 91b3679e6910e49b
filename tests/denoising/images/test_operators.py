import numpy as np
import pytest
import scipy.fft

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
    bound = np.diag(hessian_bound((shape[0], 1, shape[1])).ravel())
    assert np.linalg.eigvalsh(bound - transformed.T @ transformed).min() > -1e-12


def test_shape_must_have_two_sides():
    with pytest.raises(ValueError, match="rows, columns"):
        gradient_matrix((2, 3, 4))
