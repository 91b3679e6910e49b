import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from skdiffreg.operators import green_matrix, pseudo_inverse
from tests.approximation.models import PAPER, operator


@pytest.mark.parametrize(("boundary", "order"), PAPER)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 17, 40])
def test_closed_forms_and_theorem_2_1_give_the_pseudo_inverse(n, boundary, order):
    L = operator(n, order, boundary)
    expected = np.linalg.pinv(L, 1e-12)
    atol = 1e-9 * np.abs(expected).max()
    assert_allclose(green_matrix(n, order, boundary), expected, atol=atol)
    assert_allclose(pseudo_inverse(L), expected, atol=atol)


def test_theorems_2_5_and_2_6_as_printed():
    n = 23
    j, k = np.tril_indices(n)
    p, q = j * (j + 1), k * (k + 1)
    laplace = -(n - 1) * (2 * n - 1) / (6 * n) + j - (p + q) / (2 * n)
    biharmonic = (
        -(n**2 - 1) * (4 * n**2 - 1) / (180 * n)
        + (p + q) ** 2 / (24 * n)
        + p * q / (6 * n)
        + n * (p + q) / 6
        - (2 * j + 1) * (p + 3 * q) / 12
    )
    assert_allclose(green_matrix(n, 2)[j, k], laplace, atol=1e-12)
    assert_allclose(green_matrix(n, 4)[j, k], biharmonic, atol=1e-10)


@pytest.mark.parametrize("n", [2, 7, 30])
def test_corollary_2_4(n):
    j, angles = np.arange(n), np.pi * np.arange(1, n) / n
    waves = np.exp(2j * np.outer(j, angles))
    second, fourth = waves @ np.sin(angles) ** -2, waves @ np.sin(angles) ** -4
    assert_allclose(second, -4 * n * green_matrix(n, 2, "periodic")[0], atol=1e-9)
    assert_allclose(fourth, -16 * n * green_matrix(n, 4, "periodic")[0], atol=1e-8)
    assert_allclose(second, (n**2 - 1) / 3 - 2 * j * (n - j), atol=1e-9)
    assert_allclose(fourth[0], (n**2 - 1) * (n**2 + 11) / 45)  # The paper prints 45 n.


@pytest.mark.parametrize("scale", [1e-150, 1, -1e150])
def test_a_sparse_indefinite_matrix_at_any_scale(scale):
    edges = np.random.default_rng(0).normal(size=(9, 9))
    L = edges + edges.T - np.diag((edges + edges.T).sum(axis=1))
    found = pseudo_inverse(scipy.sparse.csr_array(scale * L))
    assert_allclose(scale * found, np.linalg.pinv(L, 1e-12), atol=1e-10)


@pytest.mark.parametrize(
    ("L", "cause"),
    [
        (np.ones((2, 3)), "square"),
        ([[1, -1], [0, 0]], "symmetric"),
        (np.eye(3), "sum to 0"),
        (np.kron(np.eye(2), operator(3, 2, "neumann")), "rank"),
        (np.zeros((3, 3)), "rank"),
        ([[np.nan, 0], [0, 0]], "NaN"),
    ],
)
def test_what_the_theorem_does_not_cover_is_refused(L, cause):
    with pytest.raises(ValueError, match=cause):
        pseudo_inverse(L)
