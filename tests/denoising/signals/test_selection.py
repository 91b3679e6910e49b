import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from skdiffreg import L1GradientFitDenoiser, beta_max, denoise, denoise_path
from skdiffreg.datasets import make_doppler, make_spline

NOISY, CLEAN = make_doppler(1000, random_state=0)


def errors(path):
    return np.mean((path.values - CLEAN) ** 2, axis=1)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_auto_is_near_the_best_beta(order):
    result = denoise(NOISY, order=order)
    best = errors(denoise_path(NOISY, order=order)).min()
    assert 10 * np.log10(np.mean((result.values - CLEAN) ** 2) / best) < 0.6
    assert result.noise_std == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("alpha", [0, 2])
def test_criterion_is_an_unbiased_estimate_of_the_error(alpha):
    found, true = [], []
    for seed in range(60):
        noisy = make_doppler(1000, random_state=seed)[0]
        path = denoise_path(noisy, betas=[300, 10, 0.2, 0], alpha=alpha, noise_std=0.2)
        found.append(path.criterion), true.append(errors(path))
    assert_allclose(np.mean(found, axis=0), np.mean(true, axis=0), atol=8e-4)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_path_equals_separate_calls_in_the_callers_order(order):
    f, betas = NOISY.copy(), [3, 1e9, 0, 40, 0.01]
    f[100:103] = np.nan
    path = denoise_path(f, betas=betas, order=order)
    assert_array_equal(path.betas, betas)
    for beta, values in zip(betas, path.values, strict=True):
        assert_allclose(values, denoise(f, beta=beta, order=order), atol=1e-8)
    assert path.best_index == path.criterion.argmin()
    assert_array_equal(path.best.values, path.values[path.best_index])


def test_default_path_starts_at_beta_max():
    path = denoise_path(NOISY)
    assert len(path.betas) == 50
    assert path.betas[0] == pytest.approx(beta_max(NOISY))


@pytest.mark.parametrize("betas", [[1e-3, 1e-2], [1e3, 1e4]])
def test_a_choice_at_the_end_of_a_path_is_reported(betas):
    with pytest.warns(UserWarning, match="end of the searched range"):
        denoise_path(NOISY, betas=betas)


@pytest.mark.filterwarnings("error")
def test_a_straight_line_is_a_natural_choice():
    noisy = make_spline(500, 0, random_state=0)[0]
    assert len(denoise(noisy).knots) <= 1


def test_known_noise_is_used():
    assert denoise(NOISY, noise_std=1.0).beta > denoise(NOISY).beta
    assert L1GradientFitDenoiser(noise_std=0.3).fit([NOISY]).noise_std_ == 0.3


def test_noise_estimate_follows_weights_positions_and_gaps():
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(0, 10, 4000).round(3), rng.uniform(0.2, 5, 4000)
    f = 30 * np.sin(x) + 0.5 * rng.normal(size=4000) / np.sqrt(weights)
    f[::7] = np.nan
    assert denoise(f, positions=x, weights=weights).noise_std == pytest.approx(0.5, rel=0.06)


@pytest.mark.parametrize("y", [None, CLEAN[None]])
def test_grid_search_on_one_signal(y):
    grid = {"beta": [0, 0.01, 3, 1e4], "order": [1, 2], "alpha": [0, 30]}
    search = GridSearchCV(L1GradientFitDenoiser(), grid, cv=[([0], [0])]).fit(NOISY[None], y)
    assert search.best_params_ == {"alpha": 0, "beta": 3, "order": 2}


def test_transform_reuses_what_fit_learned():
    model = L1GradientFitDenoiser().fit([NOISY])
    alike = 1.05 * NOISY
    assert_allclose(model.transform([alike])[0], denoise(alike, beta=model.beta_))
    assert_allclose(model.transform([5 * NOISY])[0], 5 * model.transform([NOISY])[0])


@pytest.mark.parametrize(("order", "alpha"), [(1, 0), (2, 0), (3, 2)])
def test_the_score_of_many_rows_is_that_of_their_paths(order, alpha):
    rows = CLEAN[:300] + np.random.default_rng(0).normal(size=(5, 300))
    rows[1, 7] = np.nan
    rows[2] = rows[2].round()
    options = {"order": order, "alpha": alpha, "noise_std": 0.9}
    errors = [denoise_path(row, betas=[4.0], **options).criterion[0] for row in rows]
    score = L1GradientFitDenoiser(beta=4.0, **options).fit(rows).score(rows)
    assert score == pytest.approx(-np.mean(errors))
