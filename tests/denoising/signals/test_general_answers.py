"""Losses, shapes and bounds on inputs whose answer is known another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import PoissonRegressor, QuantileRegressor

from skdiffreg import L1GradientFitDenoiser, beta_max, compare_solvers, denoise, denoise_path
from skdiffreg._core.objective.losses import check_loss

RNG = np.random.default_rng(0)
X = np.arange(301.0)
WAVE = np.sin(X / 20) + X / 100 + RNG.normal(0, 0.2, 301)
COUNTS = RNG.poisson(np.exp(np.sin(X / 20) + 1)).astype(float)
WEIGHTS = RNG.uniform(0.5, 2, 301)
CASES = {
    "huber": (WAVE, {"loss": "huber"}),
    "quantile": (WAVE, {"loss": "quantile", "quantile": 0.2}),
    "poisson": (COUNTS, {"loss": "poisson"}),
    "shape": (WAVE, {"constraint": "increasing"}),
    "bounds": (WAVE, {"bounds": (0.3, 2.7)}),
}
each_case = pytest.mark.parametrize(("data", "settings"), CASES.values(), ids=CASES)


@pytest.mark.parametrize("data", [WAVE, WAVE.round()], ids=["distinct", "tied"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_shape_without_penalty_is_isotonic_regression(data, order):
    result = denoise(data, order=order, beta=0, constraint="increasing", weights=WEIGHTS)
    expected = isotonic_regression(data, sample_weight=WEIGHTS)
    assert_allclose(result.values, expected, atol=1e-9)
    assert_array_equal(result.knots, np.flatnonzero(np.abs(np.diff(expected, order)) > 1e-12) + 1)


@pytest.mark.parametrize("beta", [1e6, 1e300])
def test_a_huge_beta_gives_the_regression_line(beta):
    line = QuantileRegressor(quantile=0.2, alpha=0).fit(X[:, None], WAVE).predict(X[:, None])
    assert_allclose(denoise(WAVE, beta=beta, loss="quantile", quantile=0.2), line, atol=1e-8)
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X[:, None], COUNTS)
    assert_allclose(denoise(COUNTS, beta=beta, loss="poisson"), glm.predict(X[:, None]), rtol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_idle_limits_and_a_wide_delta_change_nothing(order):
    plain = denoise(WAVE, beta=3.0**order, order=order)
    for settings in [{"bounds": (-9, 9)}, {"loss": "huber", "noise_std": 50}]:
        result = denoise(WAVE, beta=3.0**order, order=order, **settings)
        assert_allclose(result.values, plain.values, atol=1e-8)
        assert_array_equal(result.knots, plain.knots)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_limits_hold_exactly(order, dtype):
    data = WAVE.astype(dtype)
    data[[0, 1, 150, 300]] = np.nan
    values = denoise(data, beta=2, order=order, constraint="increasing", bounds=(0.7, 2.1)).values
    assert values.dtype == dtype
    assert np.diff(values).min() >= 0
    assert 0.7 <= float(values.min()) < 0.7001 < 2.0999 < float(values.max()) <= 2.1
    values = denoise(
        data.astype(float), beta=2, order=order, constraint="concave", bounds=(0.5, 2)
    ).values
    assert np.diff(values, 2).max() <= 0
    assert 0.5 <= values.min() < values.max() <= 2


def test_equal_bounds_leave_a_constant():
    result = denoise(WAVE, beta=1, bounds=(1, 1))
    assert_array_equal(result.values, 1)
    assert result.objective == pytest.approx(np.sum((WAVE - 1) ** 2) / 2)


@each_case
@pytest.mark.parametrize("order", [1, 2])
def test_knots_are_few_and_are_where_the_values_bend(data, settings, order):
    result = denoise(data, beta=4.3**order, order=order, **settings)
    heights = np.log(result.values) if settings.get("loss") == "poisson" else result.values
    bends = np.flatnonzero(np.abs(np.diff(heights, order)) > (order - 1) * 1e-12) + 1
    assert_array_equal(result.knots, bends)
    assert 0 < len(bends) < 200 / order**2


@each_case
def test_beta_max_is_where_the_last_knot_goes(data, settings):
    top = beta_max(data, **settings)
    assert len(denoise(data, beta=1.001 * top, **settings).knots) == 0
    assert len(denoise(data, beta=0.999 * top, **settings).knots) > 0


@each_case
@pytest.mark.filterwarnings("ignore:The best beta")
def test_paths_and_estimators_give_what_the_function_does(data, settings):
    data = np.where(X % 50 == 7, np.nan, data)
    path = denoise_path(data, betas=[3, 0, 300], **settings)
    for beta, values, risk in zip(path.betas, path.values, path.criterion, strict=True):
        model = L1GradientFitDenoiser(beta=beta, **settings)
        assert_allclose(values, denoise(data, beta=beta, **settings), atol=1e-5)
        assert_allclose(values, model.fit_transform([data])[0], atol=1e-5)
        assert model.score([data]) == pytest.approx(-risk, rel=1e-3)
    assert compare_solvers(model, [data]).max_difference < 1e-3


@pytest.mark.parametrize("loss", ["huber", "quantile"])
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_units_do_not_matter(loss, scale):
    plain, scaled = denoise(WAVE[:100], loss=loss), denoise(scale * WAVE[:100], loss=loss)
    assert_allclose(scaled.values / scale, plain.values, atol=1e-4)


@pytest.mark.parametrize("loss", ["huber", "quantile"])
def test_large_numbers_hide_nothing(loss):
    def fit(data):
        return denoise(data, beta=20, loss=loss, noise_std=0.2).values

    def cost(values):  # A quantile's optimum is not unique, but its objective is.
        misfit = check_loss(loss).at_noise(0.2).excess(data, values).sum()
        return misfit + 20 * np.abs(np.diff(values, 2)).sum()

    data = np.where(X == 99, 50, WAVE)
    assert cost(fit(np.where(X == 99, 1e30, WAVE))) == pytest.approx(cost(fit(data)), abs=1e-8)
    assert cost(fit(data + 1e8 * X) - 1e8 * X) == pytest.approx(cost(fit(data)), abs=0.03)


def test_a_far_value_under_squares_is_solved_or_named():
    def fit(far):
        return denoise(np.r_[WAVE, far], beta=2, order=1, bounds=(0.3, None)).values[:-1]

    assert_allclose(fit(1e8), fit(100), atol=1e-6)
    with pytest.warns(ConvergenceWarning, match="1e.20 of sample 301"):
        fit(1e20)


def test_a_far_value_is_followed_where_that_is_cheaper():
    data = np.where(X == 99, 1e7, WAVE)
    assert_allclose(denoise(data, beta=0.01, loss="quantile"), data, atol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_zero_counts_are_ordinary(order):
    data = np.where((X < 60) | (np.abs(X - 200) < 40), 0, COUNTS)
    result = denoise(data, loss="poisson", order=order)
    assert result.values[[20, 200]].max() < 0.3
    assert result.values.sum() == pytest.approx(data.sum())  # The optimum keeps the total.
    assert_allclose(result.at(X), result.values, rtol=1e-6, atol=1e-300)
    for beta in ("auto", 0, 1):
        assert_array_equal(denoise(np.zeros(30), beta=beta, loss="poisson", order=order), 0)


def test_huber_on_data_without_noise():
    clean = np.repeat([0.0, 2, 1], 60)
    spiked = clean + np.isin(np.arange(180), [20, 100]) * 9
    result = denoise(spiked, loss="huber", order=1)
    assert_allclose(result.values, clean, atol=0.01)
    assert np.flatnonzero(result.outliers).tolist() == [20, 100]
    assert_array_equal(denoise(clean, loss="huber", order=1), clean)
    with pytest.warns(UserWarning, match="no scale for outliers"):
        denoise(spiked, loss="huber", beta=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "poisson"}, "has the negative value"),
        ({"bounds": (2, 1)}, "low <= high"),
        ({"loss": "quantile", "quantile": 1}, "between 0 and 1"),
        ({"quantile": 0.1}, "Pass loss='quantile'"),
        ({"loss": "huber", "alpha": 1}, "alpha needs loss='squared'"),
        ({"constraint": "rising"}, "constraint must be one of"),
        ({"loss": "poisson", "constraint": "convex"}, "only 'increasing' or 'decreasing'"),
        ({"loss": "poisson", "bounds": (None, 0)}, "fits a positive rate"),
        ({"noise": "pink"}, "noise must be one of"),
    ],
)
def test_bad_input(settings, message):
    data = np.abs(WAVE) if "constraint" in settings else WAVE - 1
    for call in (denoise, beta_max, denoise_path):
        with pytest.raises(ValueError, match=message):
            call(data, **settings)
    with pytest.raises(ValueError, match=message):
        L1GradientFitDenoiser(**settings).fit([data])
