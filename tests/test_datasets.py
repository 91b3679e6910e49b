import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg.datasets import make_doppler, make_ramps_and_edges, make_spline
from skdiffreg.operators import difference_matrix


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_spline_has_the_knots_that_it_reports(order):
    _, clean, knots = make_spline(200, 6, order=order, random_state=order)
    nonzero = np.flatnonzero(np.abs(np.diff(clean, order)) > 1e-11)
    assert_array_equal(knots, nonzero + (order + 1) // 2)
    assert (clean.min(), clean.max()) == (0, 1)


@pytest.mark.parametrize("make", [make_doppler, make_spline, make_ramps_and_edges])
def test_noise_is_seeded_and_has_its_size(make):
    noisy, clean = make(noise_std=3, random_state=0)[:2]
    assert_array_equal(make(noise_std=3, random_state=0)[0], noisy)
    assert (noisy - clean).std() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("order", range(5))
def test_difference_matrix(order):
    assert_array_equal(difference_matrix(9, order).toarray(), np.diff(np.eye(9), order, axis=0))
    x = np.sort(np.random.default_rng(0).uniform(0, 9, 9))
    D = difference_matrix(9, order + 1, positions=x)
    assert_allclose(D @ x**order, 0, atol=1e-8)
    assert np.all(D @ x ** (order + 1) > 0)
