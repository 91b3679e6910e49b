"""Seasons beside a trend or beside changes, and changes of a rate or a variance."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from sklearn.model_selection import GridSearchCV

import skdiffreg as sd
from benchmarks import seasonal
from tests.measures import rms

T = np.arange(240.0)
TREND, SEASON = np.abs(T - 100) / 40, np.sin(2 * np.pi * T / 12.5) + np.cos(4 * np.pi * T / 12.5)
DATA = np.random.default_rng(0).normal(TREND + SEASON, 0.2)


def series(data_dir, name):
    return pd.read_csv(data_dir / f"{name}.csv", index_col=0, parse_dates=True).iloc[:, 0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 1, "period": [12.5, 7]},
        {"loss": "huber", "noise_std": 0.1},
        {"loss": "quantile", "quantile": 0.8},
        {"loss": "poisson"},
        {"constraint": "convex"},
        {"weights": T % 3, "positions": T + np.sin(T) / 3},
    ],
    ids=str,
)
def test_trend_and_season_agree_with_cvxpy(options):
    data, options = np.where(T % 17 == 3, np.nan, DATA + 3), {"period": 12.5} | options
    fast, reference = (
        sd.denoise(data, beta=5, harmonics=2, solver=solver, **options)
        for solver in ("fast", "cvxpy")
    )
    assert fast.objective == pytest.approx(reference.objective, rel=1e-6)
    assert fast.objective - fast.dual_gap <= reference.objective + 1e-7


def test_the_parts_are_found_and_go_on():
    result = sd.denoise(DATA[:200], period=12.5)
    assert_allclose(result.trend + result.season, result.values)
    assert max(rms(result.trend - TREND[:200]), rms(result.season - SEASON[:200])) < 0.08
    assert rms(result.at(T[200:]) - (TREND + SEASON)[200:]) < 0.15


def test_a_day_follows_the_local_clock():
    hours = pd.date_range("2024-03-20", periods=500, freq="h", tz="Europe/Berlin")
    clean = np.sin(2 * np.pi * hours.hour.to_numpy() / 24)
    result = sd.denoise(clean, positions=hours, period="day", harmonics=1, beta=1e3)
    assert_allclose(result.season, clean, atol=1e-6)


def test_columns_and_a_search():
    table = pd.DataFrame({"a": DATA, "b": -DATA})
    trends = sd.L1GradientFitDenoiser(period=12.5, axis=0, output="trend").fit_transform(table)
    assert rms(trends - np.c_[TREND, -TREND]) < 0.08
    grid, whole = {"period": [9, 12.5]}, [([0], [0])]
    search = GridSearchCV(sd.L1GradientFitDenoiser(beta=30), grid, cv=whole).fit([DATA])
    assert search.best_params_ == {"period": 12.5}


@pytest.mark.parametrize(("period", "words"), [(130, "fewer than two"), (1.5, "under two steps")])
@pytest.mark.parametrize("method", [sd.denoise, sd.segment])
def test_periods_that_cannot_show(method, period, words):
    with pytest.raises(ValueError, match=words):
        method(DATA, period=period)


@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("seasons/air_passengers", [12]),
        ("seasons/page_views", [7, 365.25]),
        ("seasons/nyc_taxi", [48, 336]),
        ("co2", [52.18]),
    ],
)
def test_real_periods_are_found(data_dir, name, periods):
    found = sd.denoise(series(data_dir, name), positions="index", period="auto").period
    assert_allclose(found, periods, rtol=1e-3)


def test_noise_and_walks_have_no_period():
    noise = np.random.default_rng(0).normal(size=(50, 300))
    found = [sd.denoise(y, beta=1, period="auto").period for y in [*noise, *noise.cumsum(axis=1)]]
    assert sum(map(bool, found)) <= 5


@pytest.mark.usefixtures("data_dir")
def test_trends_under_real_seasons_beat_mstl():
    logs, names = [], ("Air passengers", "CO2")
    for name, shape, seed in itertools.product(names, seasonal.TRENDS, range(3)):
        parts = seasonal.load(name)
        trend = seasonal.known_trend(parts, shape, seed)
        y = trend + parts.season + parts.remainder
        ours, theirs = sd.denoise(y, period=parts.periods), seasonal.mstl(y, parts.periods)
        logs.append(np.log(rms(ours.trend - trend) / rms(theirs.trend - trend)))
    assert np.exp(np.mean(logs)) < 0.85


def test_one_change_in_a_daily_cycle():
    t = np.arange(4032)
    y = np.random.default_rng(0).normal(3 * np.sin(2 * np.pi * t / 288) + 3 * (t >= 2100))
    for period in (288, "auto"):
        assert_allclose(sd.segment(y, period=period).knots, [2100], atol=2)
    with pytest.warns(UserWarning, match="288"):
        sd.segment(y)


@pytest.mark.filterwarnings("ignore:The data has a cycle")
@pytest.mark.parametrize("period", [None, 48, "auto"])
def test_a_drop_in_the_demand_for_taxis(data_dir, period):
    y = series(data_dir, "seasons/nyc_taxi").to_numpy()[:3360]
    knots = sd.segment(y * np.where(np.arange(3360) < 1700, 1, 0.2), period=period).knots
    assert np.abs(knots - 1700).min() <= 24


def test_a_season_is_kept_without_a_period(data_dir):
    passengers = np.log(series(data_dir, "seasons/air_passengers"))
    season = sd.denoise(passengers, period=12).season
    assert rms(sd.denoise(passengers).values - passengers) < rms(season) / 2


def test_forecasts_of_page_views(data_dir):
    y = series(data_dir, "seasons/page_views")
    X, known = pd.DataFrame({"date": y.index, "day": y.index.dayofyear}), np.s_[:-365]
    with pytest.warns(UserWarning, match="noise='correlated'"):
        sd.TrendFilterRegressor().fit(X[known], y[known])
    found = sd.TrendFilterRegressor(noise="correlated").fit(X[known], y[known]).predict(X[-365:])
    assert y.min() < found.min() < found.max() < y.max()
    model = sd.TrendFilterRegressor(period=["week", "year"]).fit(X[["date"]][known], y[known])
    assert rms(model.predict(X[["date"]][-365:]) - y[-365:]) < 0.6


def test_a_fall_in_the_rate_of_rare_events():
    rngs = [np.random.default_rng(seed) for seed in range(20)]
    events = (rng.random(3000) < np.repeat([0.06, 0.02], 1500) for rng in rngs)
    assert sum(len(sd.segment(y).knots) == 1 for y in events) >= 15
    counts = (rng.poisson(np.repeat([0.1, 0.02], 1000)) for rng in rngs)
    assert sum(len(sd.segment(y).knots) == 1 for y in counts) >= 18


def test_disasters_in_coal_mines(data_dir):
    weeks = np.arange(1851, 1963, 7 / 365.25)
    counts, _ = np.histogram(pd.read_csv(data_dir / "coal.csv").date, weeks)
    assert_allclose(weeks[sd.segment(counts).knots], [1890], atol=2)


def test_changes_of_variance():
    result = sd.segment(
        np.random.default_rng(0).normal(0, np.repeat([1, 3, 1], 300)), loss="variance"
    )
    assert_allclose(result.knots, [300, 600], atol=5)
    assert_allclose(result.segments["std"], [1, 3, 1], rtol=0.1)


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_the_search_is_exact_for_each_cost(loss):
    def cost(y):
        mean, others = y.mean(), xlogy(1 - y, 1 - y.mean()) if loss == "logistic" else 0
        return -np.sum(xlogy(y, mean) + others)

    y = np.random.default_rng(1).poisson(np.repeat([0.3, 2, 0.6], 8)).astype(float)
    y = np.minimum(y, 1) if loss == "logistic" else y
    totals = {k: sum(map(cost, np.split(y, k))) for k in itertools.combinations(range(1, 24), 2)}
    found = tuple(sd.segment(y, 2, loss=loss).knots)
    assert totals[found] == pytest.approx(min(totals.values()))


def test_regular_bursts_are_not_dropped_in_silence(data_dir):
    with pytest.warns(UserWarning, match="cycle|outliers"):
        sd.segment(series(data_dir, "metrics/cpu_utilization_asg"))


def test_regular_teeth_are_changes_and_no_season():
    teeth = np.repeat([0, 2.5] * 7, 10)
    found = [sd.segment(np.random.default_rng(seed).normal(teeth)).knots for seed in range(60)]
    assert sum(len(knots) >= 11 for knots in found) >= 44


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("n_changes", [18, 19])
def test_pieces_that_leave_the_season_nothing(n_changes, seed):
    data = np.random.default_rng(seed).normal(size=40)
    result = sd.segment(data, n_changes, period=5, order=2)
    assert len(result.knots) == n_changes
    assert np.abs(result.values - data).max() < (1e-9 if n_changes == 19 else 1)
