import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import beta_max, contact_problem, denoise
from skdiffreg.datasets import make_doppler
from skdiffreg.operators import difference_matrix, spline_kernels
from tests.denoising.signals import oracle

pytestmark = [
    pytest.mark.parametrize("order", [1, 2, 3]),
    pytest.mark.parametrize("alpha", [0, 10]),
]
N = 30
SIGNAL = make_doppler(N, random_state=0)[0]


def test_kernels_are_eq_22_and_23(order, alpha):
    A, D = oracle.matrices(N, order, alpha)
    K, K_tilde = spline_kernels(N, order, alpha=alpha)
    assert_allclose(K, np.linalg.inv(D @ np.linalg.solve(A, D.T)), rtol=1e-7)
    assert_allclose(K_tilde, np.linalg.solve(A, D.T @ K), atol=1e-8)
    assert_allclose(difference_matrix(N, order) @ K_tilde, np.eye(N - order), atol=1e-10)


def test_string_stays_in_the_tube_and_touches_it_at_the_knots(order, alpha):
    tube = contact_problem(SIGNAL, alpha=alpha, beta=0.8, order=order)
    result = denoise(SIGNAL, alpha=alpha, beta=0.8, order=order)
    K, _ = spline_kernels(N, order, alpha=alpha)
    assert_allclose(tube.F, K @ np.diff(SIGNAL, order), atol=1e-8)
    assert_allclose(tube.U, K @ tube.c, atol=1e-8)
    assert_allclose(tube.c, np.diff(result.values, order), atol=1e-12)
    assert np.abs(tube.F - tube.U).max() <= 0.8 + 1e-10
    touching = np.flatnonzero(np.abs(tube.F - tube.U) > 0.8 - 1e-9)
    assert_array_equal(touching, tube.contact_points)
    assert_allclose(tube.U[touching], (tube.F - 0.8 * np.sign(tube.c))[touching], atol=1e-9)
    assert_array_equal(tube.knots, result.knots)
    assert beta_max(SIGNAL, alpha=alpha, order=order) == pytest.approx(np.abs(tube.F).max())


def test_theorem_2_4(order, alpha):
    K, _ = spline_kernels(N, order, alpha=alpha)
    # The row z of the theorem is the row of (D A^-1 D') K that D lacks at its top: the
    # difference there reaches past the end of the signal, where it is mirrored.
    A, D = oracle.matrices(N, order, alpha)
    mirror = np.pad(np.eye(N), ((1, 0), (0, 0)), mode="symmetric")
    z = np.diff(mirror, order, axis=0)[0] @ np.linalg.solve(A, D.T) @ K
    zeros = np.zeros((order - 1, N - order))
    extended = np.vstack(
        [(-1) ** order * alpha * z, zeros, K, zeros, (-1) ** order * alpha * z[::-1]]
    )
    column = np.zeros(N - order)
    column[:2] = 1 + 2 * alpha, -alpha
    expected = (-1) ** order * scipy.linalg.toeplitz(column)
    assert_allclose(np.diff(extended, 2 * order, axis=0), expected, atol=1e-6)
