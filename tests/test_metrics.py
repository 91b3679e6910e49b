import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import skimage.metrics

from skdiffreg import GreenOMP, compare_solvers, denoise, metrics
from skdiffreg.datasets import make_ramps_and_edges
from skdiffreg.operators import difference_matrix

NOISY, CLEAN = make_ramps_and_edges((12, 17), random_state=0)


def test_psnr_agrees_with_scikit_image():
    expected = skimage.metrics.peak_signal_noise_ratio(CLEAN, NOISY, data_range=255)
    assert metrics.psnr(CLEAN, NOISY, data_range=255) == pytest.approx(expected)


def test_snr_is_the_formula_of_the_paper():
    ratio = np.sum((CLEAN - CLEAN.mean()) ** 2) / np.sum((NOISY - CLEAN) ** 2)
    assert metrics.snr(CLEAN, NOISY) == pytest.approx(10 * np.log10(ratio))


@pytest.mark.parametrize("ratio", [metrics.psnr, metrics.snr])
def test_ratios_ignore_units_types_and_gaps(ratio):
    for scale in (1e-200, 1e200):
        assert ratio(scale * CLEAN, scale * NOISY) == pytest.approx(ratio(CLEAN, NOISY))
    assert ratio(np.uint8([0, 200]), np.uint8([10, 190])) == ratio([0.0, 200.0], [10.0, 190.0])
    assert ratio([0, np.nan, 200, 7], [10, 3, 190, np.nan]) == ratio([0, 200], [10, 190])
    assert ratio(CLEAN, CLEAN) == np.inf


@pytest.mark.parametrize("data", [NOISY, NOISY[0], NOISY[:, :1]], ids=["image", "signal", "thin"])
def test_g_norm_is_the_smallest_beta_that_flattens(data):
    norm = metrics.g_norm(data)
    assert np.ptp(denoise(data, beta=1.01 * norm, order=1, tol=1e-9).values) < 1e-3
    assert np.ptp(denoise(data, beta=0.99 * norm, order=1, tol=1e-9).values) > 0.03


def test_g_norm_of_a_constant_is_zero():
    assert metrics.g_norm(np.full((3, 4), 0.1)) == 0


@pytest.mark.parametrize("order", [1, 2, 3])
def test_derivative_norm_is_the_kronecker_form(order):
    rows, columns = (difference_matrix(n, order).toarray() for n in NOISY.shape)
    stacked = np.vstack([np.kron(rows, np.eye(17)), np.kron(np.eye(12), columns)])
    expected = np.abs(stacked @ NOISY.ravel()).sum()
    assert metrics.derivative_norm(NOISY, order) == pytest.approx(expected)
    mixed = np.abs(np.kron(rows, columns) @ NOISY.ravel()).sum()
    assert metrics.derivative_norm(NOISY, (order, order)) == pytest.approx(mixed)


def test_derivative_norm_of_order_0_and_beyond_the_length():
    assert metrics.derivative_norm([[1, -2], [3, 0]], 0) == 6
    assert metrics.derivative_norm([1, 5, 2], 10**12) == 0


def test_laplacian_agrees_with_scipy_inside():
    np.testing.assert_allclose(metrics.laplacian(NOISY), scipy.ndimage.laplace(NOISY)[1:-1, 1:-1])
    np.testing.assert_allclose(metrics.laplacian(np.arange(5) ** 2), [2, 2, 2])


def test_total_variation_of_a_disc_is_its_rim_times_its_height():
    radius = np.hypot(*np.mgrid[-50:51, -50:51])
    disc = 3 * np.clip((32 - radius) / 4, 0, 1)
    assert metrics.total_variation(disc) == pytest.approx(3 * 2 * np.pi * 30, rel=0.01)
    assert metrics.total_variation(np.rot90(NOISY)) == pytest.approx(metrics.total_variation(NOISY))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.psnr(CLEAN, NOISY.T), "same shape"),
        (lambda: metrics.psnr([1, 1], [1, 2]), "Pass data_range"),
        (lambda: metrics.snr([1, np.nan], [np.nan, 2]), "in common"),
        (lambda: metrics.total_variation([1, np.nan]), "Fill the gaps"),
        (lambda: metrics.laplacian(np.ones((3, 3, 3))), "each channel"),
        (lambda: metrics.derivative_norm(NOISY, (1, 1, 1)), "2 axes"),
        (lambda: metrics.g_norm(np.zeros((513, 512))), "limited to 262,144"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_table_of_comparisons_has_the_speedup():
    stored = pickle.loads((Path(__file__).parent / "stored/release_0.3.0.pkl").read_bytes())
    comparisons = [compare_solvers(GreenOMP(n_knots), NOISY) for n_knots in (2, 3)]
    table = pd.DataFrame([*comparisons, stored["results"]["compare_solvers"][0]])
    np.testing.assert_allclose(table["speedup"], table["reference_time"] / table["fast_time"])
