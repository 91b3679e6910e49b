"""One large value, weight or trend must not hide the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import GreenOMP, green_omp, inpaint
from skdiffreg.datasets import make_spline
from tests.approximation.models import MODELS, best_fit, noise, steps

WAVE = np.sin(np.arange(400) / 20) + noise(0.1, 400)
SEEDS = range(3)


def test_pressures_in_float32():
    pressure = np.float32(101325 + np.repeat([0, 0.3, 0.09], 100) + noise(0.03, 300))
    assert steps(pressure).knots.tolist() == [100, 200]


@pytest.mark.parametrize("n_knots", ["auto", 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("far", [999999, 1e10, -1e36])
def test_a_far_value_hides_no_step(far, dtype, n_knots):
    signal = (np.repeat([0, 1], 100) + noise(0.1, 200)).astype(dtype)
    signal[30] = far
    found = steps(signal, n_knots)
    assert found.knots.tolist() == [30, 31, 100]
    assert_allclose(found.values[[0, 30, 199]], [0, far, 1], rtol=1e-6, atol=0.05)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_one_far_value_costs_only_its_own_knots(order, seed):
    noisy, clean, _ = make_spline(200, 2, order=order, noise_std=0.02, random_state=seed)
    where = np.random.default_rng(seed).integers(200)
    noisy[where] = clean[where] = 1e8
    found = green_omp(noisy, order=order, boundary="free")
    assert found.n_knots <= 2 + (order + 1) + 1
    assert np.std(found.values - clean) < 0.01


@pytest.mark.parametrize("far", [1e20, -1e300])
@pytest.mark.parametrize("where", [30, slice(30, 60)])
def test_fill_values_that_hide_the_rest_are_reported(where, far):
    signal = WAVE.copy()
    signal[where] = far
    with pytest.warns(ConvergenceWarning, match="fill values"):
        assert not green_omp(signal).converged


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("n_knots", ["auto", 6])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_adding_a_polynomial_that_costs_nothing(order, n_knots, seed):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.uniform(0.5, 2, 400))
    polynomial = np.polynomial.Polynomial(1e11 * rng.normal(size=order), domain=x[[0, -1]])
    options = {"order": order, "boundary": "free", "positions": x, "noise_std": 0.1}
    expected = green_omp(WAVE, n_knots, **options)
    found = green_omp(WAVE + polynomial(x), n_knots, **options)
    assert_array_equal(found.knots, expected.knots)
    assert_allclose(found.values - polynomial(x), expected.values, atol=1e-3)
    assert_allclose(found.at(x + 0.2) - polynomial(x + 0.2), expected.at(x + 0.2), atol=1e-3)


@pytest.mark.parametrize("shared_knots", [False, True])
def test_rows_on_a_steep_line(shared_knots):
    rows, line = np.array([WAVE, -WAVE]), 1e9 * np.arange(400)
    model = GreenOMP(boundary="free", shared_knots=shared_knots)
    assert_allclose(model.fit_transform(rows + line) - line, model.fit_transform(rows), atol=1e-3)


@pytest.mark.parametrize("offset", [0, 300, 101325])
@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_float32_gives_the_knots_of_the_same_numbers_in_float64(boundary, order, offset):
    single = np.float32(WAVE + offset)
    found, expected = (
        green_omp(f, order=order, boundary=boundary) for f in (single, np.float64(single))
    )
    assert_array_equal(found.knots, expected.knots)


@pytest.mark.parametrize("n_knots", ["auto", 9])
@pytest.mark.parametrize("offset", [0, 1000])
def test_the_rounding_of_a_clean_ramp_gets_no_knots(offset, n_knots):
    ramps = np.float32(offset + np.interp(range(300), [0, 100, 200, 299], [0, 0.7, -3, 1.1]))
    assert green_omp(ramps, n_knots, boundary="free").knots.tolist() == [100, 200]
    assert len(green_omp(np.cumsum(np.full(3000, 0.1)), n_knots, boundary="free").knots) == 0


@pytest.mark.parametrize(("heavy", "solver"), [(1e9, "dense"), (1e30, "fast"), (1e300, "fast")])
def test_a_huge_weight_fixes_its_sample_and_hides_no_knot(heavy, solver):
    weights = np.where(np.arange(400) == 77, heavy, 1)
    found = green_omp(WAVE, 10, weights=weights, solver=solver)
    assert len(found.knots) == 10
    best = best_fit(WAVE, found.knots, 2, "neumann", weights=np.minimum(weights, 1e9))
    assert_allclose(found.values, best, atol=1e-5)
    assert np.std(found.values - WAVE) < 0.13
    assert abs(green_omp(WAVE, weights=weights).n_knots - green_omp(WAVE).n_knots) <= 1


def test_the_reference_reports_a_weight_that_it_cannot_resolve():
    with pytest.warns(ConvergenceWarning, match="solver='fast'"):
        green_omp(WAVE[:50], 3, weights=np.where(np.arange(50) == 7, 1e30, 1), solver="dense")


def test_inpaint_beside_a_far_value():
    signal, known = WAVE.copy(), np.arange(400) % 7 == 0
    signal[70] = 1e9
    lines = np.interp(range(400), np.flatnonzero(known), signal[known])
    assert_allclose(inpaint(signal, known), lines, rtol=1e-9, atol=1e-6)
    signal[70] = 1e30
    with pytest.warns(ConvergenceWarning, match="fill values"):
        inpaint(signal, known)


def test_zeros_that_were_rounded_and_long_tails_hide_nothing():
    pulse = np.interp(range(300), [100, 110, 120], [0, 1, 0]) + noise(1e-17, 300)
    assert green_omp(pulse, 9).knots.tolist() == [100, 110, 120]
    bell = np.exp(-(np.linspace(-20, 20, 200) ** 2))
    assert_allclose(green_omp(bell, 200, order=4).values, bell, atol=1e-8)
