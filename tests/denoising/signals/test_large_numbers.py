"""One large value, weight or trend must not hide the rest of a signal."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import (
    L1GradientFitDenoiser,
    beta_max,
    contact_problem,
    denoise,
    denoise_path,
    inf_convolution,
)
from skdiffreg.denoising._signals.large_numbers import describe_far_sample
from tests.denoising.signals import oracle

T = np.arange(400.0)
WAVE = np.sin(T / 20) + np.random.default_rng(0).normal(0, 0.1, 400)
FILL_VALUES = [999999, -1e10, 1e15, 1e20, 9.97e36, -1.7e300]


def random_model(rng, order, n):
    """Settings of every kind; the positions are whole, so that polynomials in them are exact."""
    model = {"order": order, "beta": 10 ** rng.uniform(-1, order / 2)}
    model["alpha"] = rng.choice([0, 0, 1.2])
    model["weights"] = rng.uniform(0.5, 2, n) if rng.random() < 0.5 else None
    model["positions"] = np.cumsum(rng.integers(1, 4, n)) if rng.random() < 0.5 else None
    return model


@pytest.mark.parametrize(("slope", "beta", "order"), [(1e9, 729, 6), (1e7, 81, 4)])
def test_a_steep_line_hides_nothing(slope, beta, order):
    f = WAVE + slope * T
    result = denoise(f, beta=beta, order=order, tol=1e-7)
    plain = denoise(f - slope * T, beta=beta, order=order)
    assert_allclose(result.values - slope * T, plain.values, atol=1e-13 * slope)
    assert_array_equal(result.knots, plain.knots)
    assert result.objective == pytest.approx(plain.objective, rel=1e-9)
    assert result.dual_gap <= 1e-7 * result.objective


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(8))
def test_adding_what_the_penalty_ignores(order, seed):
    rng = np.random.default_rng([order, seed])
    model = random_model(rng, order, 400)
    x = T if model["positions"] is None else model["positions"].astype(float)
    coefficients = np.round(10 ** rng.uniform(6, 12) * rng.normal(size=order) / 400 ** T[:order])
    polynomial = np.polyval(coefficients[::-1], x)
    f, rounding = WAVE + polynomial, 1e-8 + 1e-15 * np.abs(polynomial).max()
    result, plain = denoise(f, **model), denoise(f - polynomial, **model)
    assert_allclose(result.values - polynomial, plain.values, atol=rounding)
    assert abs(result.objective - plain.objective) <= result.dual_gap + 1e-9 * plain.objective
    assert result.dual_gap <= 1e-7 * result.objective
    del model["beta"]
    assert beta_max(f, **model) == pytest.approx(beta_max(f - polynomial, **model), rel=1e-7)


def test_the_other_solvers_see_through_a_steep_line():
    f = WAVE + 1e9 * T
    plain = f - 1e9 * T
    split, expected = (inf_convolution(each, beta1=1, beta2=5) for each in (f, plain))
    assert_allclose(split.values - 1e9 * T, expected.values, atol=2e-4)
    assert_array_equal(split.knots, expected.knots)
    tube, wanted = (contact_problem(each, beta=30, order=3) for each in (f, plain))
    assert_allclose(tube.F - tube.U, wanted.F - wanted.U, atol=1e-6)
    path, alone = denoise_path(f, betas=[100, 2, 1e-3], order=3), denoise(plain, beta=2, order=3)
    assert_allclose(path.values[1] - 1e9 * T, alone.values, atol=2e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(4))
def test_float32_is_the_same_numbers_in_float64(order, seed):
    rng = np.random.default_rng([order, seed])
    f = (rng.choice([0, 101325]) + WAVE).astype(np.float32)
    f[rng.integers(400)] = rng.choice([0, 999999, 9.97e36])
    model = random_model(rng, order, 400)
    single, double = denoise(f, **model), denoise(f.astype(float), **model)
    assert_array_equal(single.values, double.values.astype(np.float32))
    assert_array_equal(single.knots, double.knots)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("far", FILL_VALUES)
@pytest.mark.parametrize("where", [slice(399, 400), slice(30, 31), slice(100, 350)])
def test_far_values_pull_no_harder_than_large_ones(order, far, where):
    model = random_model(np.random.default_rng([order, where.start]), order, 400)
    model["beta"] = min(model["beta"], 2)
    f, large, others = WAVE.copy(), WAVE.copy(), np.ones(400, bool)
    f[where], large[where], others[where] = far, np.sign(far) * 4000, False
    result, expected = denoise(f, **model), denoise(large, **model)
    assert_allclose(result.values[others], expected.values[others], atol=1e-7)
    assert_allclose(result.values[where], far, rtol=1e-3)
    assert set(result.knots) == set(expected.knots) or abs(far) > 1e10 > where.stop - where.start
    assert result.objective == pytest.approx(oracle.objective(f, result.values, **model), rel=1e-6)


def test_a_fill_value_leaves_the_wave_in_paths_and_tables():
    f, large = np.r_[WAVE, 1e20], np.r_[WAVE, 1e3]
    expected = denoise(large, beta=2)
    oracle.assert_optimal(large, expected.values, 2, order=2)
    assert_array_equal(denoise(f, beta=2).knots, expected.knots)
    path = denoise_path(f, betas=[1e22, 50, 2], noise_std=1e25)
    rows = L1GradientFitDenoiser(beta=2).fit_transform([large, f, large])
    assert_allclose(
        np.vstack([rows, path.values[2]])[:, :400], [expected.values[:400]] * 4, 0, 1e-9
    )


@pytest.mark.parametrize("beta", [0, 2])
@pytest.mark.parametrize("far", FILL_VALUES)
def test_knots_are_the_steps_of_the_values(far, beta):
    result = denoise(np.r_[WAVE, far], beta=beta, order=1)
    assert_array_equal(result.knots, np.flatnonzero(np.diff(result.values)) + 1)
    assert len(result.knots) > 100


@pytest.mark.parametrize("order", [1, 2, 3])
def test_growth_over_many_decades_keeps_its_small_start(order):
    growth = np.exp(np.arange(-20, 30) / 1.0)
    f = np.r_[WAVE, growth]
    result, expected = (denoise(each, beta=2, order=order) for each in (f, f[:430]))
    assert_allclose(result.values[:400], expected.values[:400], atol=1e-7)


@pytest.mark.parametrize("far", FILL_VALUES)
def test_inf_convolution_keeps_the_wave_or_says_so(far):
    f = np.r_[WAVE, far]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = inf_convolution(f, beta1=1, beta2=5)
    assert result.converged == (not caught) == (abs(far) < 1e7)
    if result.converged:
        expected = inf_convolution(np.r_[WAVE, 100], beta1=1, beta2=5)
        assert_allclose(result.values[:400], expected.values[:400], atol=1e-4)
    assert "of sample 400" in describe_far_sample(f, None)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("weight", [1e6, 1e10, 1e14, 1e15])
def test_a_huge_weight_pins_its_sample_or_is_named(order, weight):
    def solve(weight):
        return denoise(WAVE, beta=2, order=order, weights=np.where(T == 77, weight, 1))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = solve(weight)
    assert result.converged == (not caught)
    assert result.converged or weight > 1e14
    if result.converged:
        assert_allclose(result.values, solve(1e7).values, atol=1e-4)
        assert result.dual_gap <= 1e-7 * result.objective
    else:
        assert "of sample 77" in str(caught[0].message)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("beta", ["auto", 1e-12, 1e-3, 1e4])
def test_clean_data_does_not_warn(order, beta):
    polynomial = np.polyval(np.arange(1, order + 1), T / 400 - 0.3)
    result = denoise(polynomial, beta=beta, order=order)
    assert_allclose(result.values, polynomial, atol=1e-12)
    assert len(result.knots) == 0 or beta == 1e-12
    steps, ramps = np.repeat([0, 1e6, 1e6 + 1e-3, 0.3], 100), np.maximum(T - 150, 0) / 7
    for clean in (steps, ramps, np.exp(-(((T - 200) / 5) ** 2)), np.exp(-T), 0 * T):
        assert denoise(clean, beta=1e-6 if beta == "auto" else beta, order=order).converged


@pytest.mark.parametrize("weight", [1e16, 1e26, 1e28, 1e40, 1e200])
@pytest.mark.parametrize("options", [{"order": 4}, {"loss": "quantile"}, {"bounds": (-1, 1)}])
def test_a_weight_that_hides_the_others_is_refused(options, weight):
    with pytest.raises(ValueError, match="times its median, but sample 77 has"):
        denoise(WAVE, beta=2, weights=np.where(T == 77, weight, 1), **options)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("weight", [1e10, 1e12, 1e15])
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("options", [{}, {"loss": "quantile"}, {"bounds": (-1, 1)}])
def test_no_weight_gets_a_false_certificate(options, order, weight):
    heavy, pinned = (
        denoise(WAVE, beta=2, order=order, weights=np.where(T == 77, each, 1), **options)
        for each in (weight, 1e7)
    )
    assert not heavy.converged or heavy.objective == pytest.approx(pinned.objective, rel=1e-5)
