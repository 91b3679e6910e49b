"""Error bands and slopes."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdiffreg as sd
from benchmarks.scenes import CORRELATED, NOISES, autoregressive

X = np.linspace(0, 1, 300)
CLEAN = 0.55 + 0.45 * np.sin(9 * X)
DATA = np.random.default_rng(0).normal(CLEAN, 0.07)


@pytest.mark.parametrize("kind", ["White", "Percentage", "AR(0.5)"])
def test_bands_hold_the_truth_and_are_not_much_too_wide(kind):
    errors, halves = [], []
    for seed in range(20):
        data = NOISES[kind](CLEAN, 0.07, np.random.default_rng(seed))
        result = sd.denoise(data, noise="correlated" if kind in CORRELATED else "white")
        errors.append(result.values - CLEAN)
        halves.append(result.band(n_resamples=60)[1] - result.values)
    assert 0.91 < np.mean(np.abs(errors) <= halves) < 0.99
    assert np.mean(halves) < 1.4 * 1.96 * np.sqrt(np.mean(np.square(errors), axis=0)).mean()


def test_a_straight_line_has_the_textbook_band():
    result = sd.denoise(DATA, beta=1e9, noise_std=0.07)
    leverage = 1 / 300 + (X - 0.5) ** 2 / np.sum((X - 0.5) ** 2)
    high = result.band(n_resamples=2000)[1]
    assert_allclose(high - result.values, 1.96 * 0.07 * np.sqrt(leverage), rtol=0.06)


def test_bands_widen_in_gaps_beyond_the_data_and_for_the_whole_curve():
    result = sd.denoise(np.where(np.abs(X - 0.5) < 0.1, np.nan, DATA))
    inside, gap, beyond = np.subtract(*result.band(positions=[60, 150, 340])[::-1])
    assert min(gap, beyond) > 2 * inside
    assert (result.band(simultaneous=True)[1] > result.band()[1]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"loss": "quantile"},
        {"loss": "poisson"},
        {"bounds": (2, 18)},
        {"constraint": "concave"},
        {"period": 20},
    ],
    ids=str,
)
def test_every_kind_of_fit_has_a_repeatable_band(options):
    result = sd.denoise(np.random.default_rng(0).poisson(20 * CLEAN), **options)
    low, high = result.band(n_resamples=60)
    least, most = options.get("bounds", (-np.inf, np.inf))
    assert (
        (least <= low) & (low <= result.values) & (result.values <= high) & (high <= most)
    ).all()
    assert np.median(high - low) > 0.5
    assert_array_equal(
        pickle.loads(pickle.dumps(result)).band(n_resamples=60, n_jobs=2), (low, high)
    )


def test_slopes_come_in_the_unit_that_is_named():
    months = pd.date_range("2020-01-01", periods=36, freq="MS")
    days = (months - months[0]).days.to_numpy()
    result = sd.denoise(np.random.default_rng(0).normal(2 * days, 1), positions=months, beta=1e6)
    assert_allclose(result.at(months[:2], 1, per="week"), 14, rtol=1e-3)
    low, high = result.band(derivative=1, per="day")
    assert ((low > 1.99) & (low < 2) & (high > 2) & (high < 2.01)).all()


def test_what_has_no_band_says_so():
    old = pickle.loads((Path(__file__).parent / "stored/release_0.2.0.pkl").read_bytes())
    for result, level, words in [
        (old["results"]["denoise"][0], 0.95, "Call denoise again"),
        (sd.denoise(DATA.reshape(15, 20), beta=1), 0.95, "image"),
        (sd.denoise(DATA), 95, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=words):
            result.band(level)
    with pytest.raises(ValueError, match="n_resamples=200"):
        sd.TrendFilterRegressor().fit(X[:, None], DATA).predict([[0]], return_std=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sd.TrendFilterRegressor, sd.FreeKnotRegressor])
def test_errors_of_the_regressors(kind):
    held = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows = rng.random((200, 2))
        truth = np.abs(rows[:, 0] - 0.4) + rows[:, 1]
        model = kind(n_resamples=30).fit(rows, rng.normal(truth, 0.1))
        predictions, std = model.predict(rows, return_std=True)
        held.append(np.abs(predictions - truth) < 1.96 * std)
    assert 0.88 < np.mean(held) < 0.995
    assert_allclose(np.mean(model.band(1, X), axis=0), model.splines_[1](X))


def test_counts_after_a_long_gap_have_a_band():
    counts = [np.nan] * 6 + [1, 0, 0, 0, 0, 0, 0, 0, 2, 1, 0, 1]
    result = sd.denoise(counts, loss="poisson", order=3, beta=0.1)
    low, high = result.band(n_resamples=20)
    assert ((low <= result.values) & (result.values <= high)).all()
    assert high[6:].max() < 10


def test_a_regressor_resamples_the_correlation_that_it_found():
    x = np.linspace(0, 10, 2000)[:, None]
    noise = 0.1 * autoregressive(0.7, (2000,), np.random.default_rng(0))
    errors = {
        kind: sd.TrendFilterRegressor(noise=kind, n_resamples=20, random_state=0)
        .fit(x, np.abs(x[:, 0] - 4) + noise)
        .predict(x, return_std=True)[1]
        .mean()
        for kind in ("auto", "correlated")
    }
    assert errors["auto"] == pytest.approx(errors["correlated"], rel=0.2)


@pytest.mark.parametrize("seed", range(2))
def test_a_run_without_events_does_not_prove_a_rate_of_zero(seed):
    rng = np.random.default_rng(seed)
    counts = np.r_[np.zeros(100), rng.poisson(5, 100)]
    high = sd.denoise(counts, loss="poisson").band(n_resamples=10)[1]
    assert 0.01 < high[:90].min() < 0.5

    labels = np.r_[np.ones(100), rng.random(100) < 0.5]
    low = sd.denoise(labels, loss="logistic").band(n_resamples=10)[0]
    assert 0.8 < low[:90].max() < 0.99

    x = np.arange(200.0)[:, None]
    model = sd.TrendFilterRegressor(loss="poisson", n_resamples=10).fit(x, counts)
    assert 0.005 < model.predict(x[:90], return_std=True)[1].min() < 0.25
