"""The automatic choice, and the warnings, on noise that is not white and normal."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV, cross_val_score

from skdiffreg import L1GradientFitDenoiser, denoise, denoise_path, inf_convolution
from skdiffreg.datasets import make_doppler, make_spline
from tests.core.test_noise_level import tied_signals

N = 1000
CLEAN = np.sin(np.arange(N) / 60) + np.abs(np.arange(N) - 400) / 300


def error(values, clean=CLEAN):
    return np.sqrt(np.mean((np.asarray(values) - clean) ** 2, axis=-1))


def noise(seed, correlation=0.0):
    white = np.random.default_rng(seed).normal(0, 0.2, N)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)


def spikes(seed):
    rng = np.random.default_rng([1, seed])
    return (rng.random(N) < 0.05) * rng.choice([-1, 1], N) * rng.uniform(2, 10, N)


def messages(call, *data, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*data, **settings)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("seed", range(3))
def test_huber_is_nearly_as_good_as_knowing_the_outliers(seed):
    noisy, hit = CLEAN + noise(seed), spikes(seed) != 0
    result = denoise(noisy + spikes(seed), loss="huber")
    assert error(result) < 1.3 * error(denoise(np.where(hit, np.nan, noisy)))
    assert result.noise_std == pytest.approx(0.2, rel=0.1)
    assert np.mean(result.outliers != hit) < 0.003


def mean_regret(draws, clean, auto=None, **settings):
    """Return the mean loss in dB of "auto" to the best beta."""
    ratios, betas = [], np.geomspace(1e4, 1, 17)
    for data in draws:
        best = min(error(denoise(data, beta=beta, **settings), clean) for beta in betas)
        ratios.append(error(denoise(data, **settings, **(auto or {})), clean) / best)
    return 20 * np.log10(ratios).mean()


@pytest.mark.parametrize("level", [0.2, 30])
def test_poisson_is_near_the_best_beta(level):
    rates = level * np.exp(CLEAN)
    draws = [np.random.default_rng(seed).poisson(rates) for seed in range(4)]
    assert mean_regret(draws, rates, loss="poisson") < 0.7


def test_correlated_is_near_the_best_beta():
    draws = [CLEAN + noise(seed, rho) for seed in range(3) for rho in (0.4, 0.6, 0.8)]
    assert mean_regret(draws, CLEAN, {"noise": "correlated"}) < 0.8


def test_steps_do_not_pass_for_memory():
    noisy, clean, _ = make_spline(500, 8, order=1, random_state=0)
    correlated = denoise(noisy, order=1, noise="correlated")
    assert error(correlated, clean) < 1.2 * error(denoise(noisy, order=1), clean)


@pytest.mark.parametrize("settings", [{}, {"noise": "correlated"}], ids=["white", "correlated"])
def test_an_automatic_quantile_has_its_share_below_it(settings):
    noisy = CLEAN + noise(0, 0.5 if settings else 0) + np.abs(spikes(0))
    result = denoise(noisy, loss="quantile", quantile=0.1, **settings)
    assert error(result, CLEAN - 1.28 * 0.2) < 0.12
    assert np.mean(noisy < result.values - 1e-9) <= 0.1 <= np.mean(noisy < result.values + 1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_the_criterion_counts_binding_limits(order):
    clean, found, true = np.clip(np.linspace(-1, 2, 200), 0, 1), [], []
    limits = {"constraint": "increasing", "bounds": (0, 1), "order": order, "noise_std": 0.2}
    for seed in range(30):
        path = denoise_path(clean + noise(seed)[:200], betas=[0.02], **limits)
        # Each draw's own excess of noise is known here, and taking it off saves many draws.
        found.append(path.criterion[0] - np.mean(noise(seed)[:200] ** 2) + 0.04)
        true.append(error(path.values[0], clean) ** 2)
    assert np.mean(found) == pytest.approx(np.mean(true), abs=1e-3)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (CLEAN + noise(0) + spikes(0), {"loss": "huber"}),
        (CLEAN + noise(0, 0.7), {"noise": "correlated"}),
        (np.random.default_rng(0).poisson(20 * np.exp(CLEAN)), {"loss": "poisson"}),
    ],
)
def test_scores_compare_across_betas_and_orders(data, settings):
    grid = {"beta": [0, 0.01, 60, 1e6], "order": [1, 2]}
    search = GridSearchCV(L1GradientFitDenoiser(**settings), grid, cv=[([0], [0])]).fit([data])
    assert search.best_params_ == {"beta": 60, "order": 2}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "order", "limit"),
    [("counts", 1, 0.2), ("zeros", 2, 1.8), ("rounded", 1, 0.015), ("binary", 1, 0.15)],
)
def test_ties_get_a_good_choice(kind, order, limit):
    for seed in range(4):
        noisy, clean = tied_signals(seed)[kind]
        assert error(denoise(noisy, order=order), clean) < limit
    level = np.std(noisy - clean)
    assert error(denoise(noisy, order=order, noise_std=level), clean) < limit
    assert error(denoise_path(noisy, order=order).best, clean) < limit
    assert error(L1GradientFitDenoiser(order=order).fit_transform([noisy])[0], clean) < limit


def test_ties_get_a_good_choice_in_inf_convolution():
    noisy, clean = tied_signals(0)["counts"]
    assert error(inf_convolution(noisy), clean) < 0.2


@pytest.mark.parametrize("length", [3, 5, 40])
@pytest.mark.parametrize("order", [1, 2])
def test_clean_steps_and_ramps_stay_unchanged(length, order):
    steps = np.repeat(np.random.default_rng(0).normal(size=12), length)
    for clean in (steps, np.cumsum(steps)):
        assert_allclose(denoise(clean, order=order), clean, atol=1e-12)
        assert_allclose(inf_convolution(clean), clean, atol=1e-12)


@pytest.mark.parametrize("quantum", [0.05, 0.2, 0.5])
def test_rounding_the_data_costs_only_its_own_noise(quantum):
    noisy = CLEAN + noise(0)
    rounded = quantum * np.round(noisy / quantum)
    assert error(denoise(rounded)) < 1.3 * error(denoise(noisy)) * error(rounded) / error(noisy)


@pytest.mark.parametrize(
    ("data", "name", "value"),
    [
        (CLEAN + noise(0) + spikes(0), "loss", "huber"),
        (np.cumsum(noise(0)), "noise", "correlated"),
    ],
)
def test_ambiguous_data_gets_one_message_that_names_the_other_reading(data, name, value):
    model, rows = L1GradientFitDenoiser(), [data, data[::-1]]
    in_a_search = messages(cross_val_score, model, rows, cv=[([0], [1])])
    for found in (messages(denoise, data), messages(model.fit, rows), in_a_search):
        assert len(found) == 1
        assert f"{name}='{value}'" in found[0]
    assert messages(denoise, data, **{name: value}) == messages(denoise, data, beta=1) == []


def test_prices_warn_of_memory(data_dir):
    prices = np.loadtxt(data_dir / "snp500.txt")
    with pytest.warns(UserWarning, match="noise='correlated'"):
        assert len(denoise(prices).knots) > 800
    assert messages(denoise, prices, noise="correlated") == []
    assert len(denoise(prices, noise="correlated").knots) < 200


@pytest.mark.parametrize("n", [60, 300, 3000])
@pytest.mark.parametrize("level", [0.01, 0.1, 1])
def test_white_noise_gets_no_warning(n, level):
    rng = np.random.default_rng(n)
    teeth, peak = np.arange(n) // 5 % 2, 5 / (1 + (np.arange(n) - 30) ** 2 / 2)
    for clean in (make_doppler(n)[1], make_spline(n, 5, order=1, random_state=1)[1], teeth, peak):
        found = messages(denoise, clean + rng.normal(0, level, n), order=1)
        assert found == []


@pytest.mark.parametrize("period", [11, 20, 31, 45])
@pytest.mark.parametrize("memory", [0, 0.5])
def test_a_cycle_does_not_pass_for_memory(period, memory):
    clean = np.sin(2 * np.pi * np.arange(N) / period)
    noise = lfilter([1], [1, -memory], np.random.default_rng(period).normal(0, 0.2, N))
    assert np.std(denoise(clean + noise, noise="correlated").values - clean) < noise.std()


@pytest.mark.parametrize("width", [4, 8])
def test_a_burst_of_outliers_does_not_spoil_the_choice_for_huber(width):
    data = CLEAN + np.random.default_rng(width).normal(0, 0.2, N)
    calm = denoise(data, loss="huber").values
    data[500 : 500 + width] += 5
    assert np.std(denoise(data, loss="huber").values - CLEAN) < 1.3 * np.std(calm - CLEAN)


def test_huber_keeps_short_pulses_among_other_steps():
    clean = np.repeat([0, 4, -1, 2, -2, 3, 0, 2, -1], [25, 7, 30, 6, 40, 10, 50, 5, 40])
    data = clean + np.random.default_rng(0).normal(0, 0.3, len(clean))
    assert np.std(denoise(data, order=1, loss="huber").values - clean) < 0.25
