"""Default calls beside a season, on series whose parts are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skdiffreg as sd
from benchmarks import harm, harm_series
from tests.measures import noise, rms

pytestmark = pytest.mark.filterwarnings("error")
each_seed = pytest.mark.parametrize("seed", range(4))


def wave(n, period):
    return np.sin(2 * np.pi * np.arange(n) / period)


@each_seed
def test_steps_beside_a_season_are_kept(seed):
    t = np.arange(120)
    clean = 5 * (t >= 60) - 8 * (t >= 90) + wave(120, 12)
    assert rms(sd.denoise(clean + noise(0.03, 120, seed), period=12).values - clean) < 0.03


@each_seed
def test_a_step_stays_out_of_a_long_season(seed):
    trend = 100 - 50 * (np.arange(1461) >= 800)
    result = sd.denoise(trend + 10 * wave(1461, 365.25) + noise(2, 1461, seed), period=365.25)
    assert result.trend[770] == pytest.approx(100, abs=1.5)
    assert rms(result.season - 10 * wave(1461, 365.25)) < 1


@each_seed
def test_a_corner_is_no_noise(seed):
    data = np.abs(np.arange(72) - 30) + wave(72, 12) + noise(0.05, 72, seed)
    result = sd.denoise(data, period=12)
    low, high = result.band()
    assert result.noise_std == pytest.approx(0.05, rel=0.25)
    assert np.mean(high - low) / 2 < 0.06


@each_seed
def test_the_shortest_period(seed):
    t = np.arange(300)
    clean = np.sin(t / 20) + (-1.0) ** t
    assert rms(sd.denoise(clean + noise(0.3, 300, seed), period=2).values - clean) < 0.15


@each_seed
def test_office_hours(seed):
    hours = pd.date_range("2024-01-01", periods=24 * 56, freq="h")
    hours = hours[(hours.day_of_week < 5) & (hours.hour >= 9) & (hours.hour <= 17)]
    clean = 5 * np.sin(np.pi * (hours.hour.to_numpy() - 9) / 8)
    result = sd.denoise(clean + noise(0.3, len(clean), seed), positions=hours, period="day")
    assert rms(result.values - clean) < 0.15


@each_seed
def test_a_peak_in_each_of_five_years_is_a_season_and_no_glitch(seed):
    clean = 100 + 15 * (np.arange(60) % 12 == 11)
    result = sd.denoise(clean + noise(1, 60, seed), period="auto")
    assert result.period == (12,)
    assert rms(result.values - clean) < 0.8


def test_a_glitch_beside_a_season_is_named():
    data = wave(120, 12) + noise(0.02, 120)
    data[50] = 9
    with pytest.warns(UserWarning, match="lone spike of 9 at index 50"):
        assert sd.denoise(data, period=12).values[50] > 8
    assert sd.denoise(data, period=12, loss="huber").values[50] < 1.1


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_months_follow_the_calendar(zone):
    days = pd.date_range("2019-01-01", periods=1826, tz=zone)
    clean = 20 + 10 * (days.day == 1) + 4 * (days.day == 15) - 6 * days.is_month_end
    data = clean + noise(1, 1826)
    result = sd.denoise(data[:1500], positions=days[:1500], period="month")
    assert_allclose(result.at(days), clean, atol=0.6)
    assert_allclose(sd.segment(data, positions=days, period="month").values, clean, atol=0.6)
    model = sd.TrendFilterRegressor(period="month").fit(days[:1500].to_frame(), data[:1500])
    assert_allclose(model.predict(days.to_frame()), clean, atol=0.6)


@each_seed
@pytest.mark.parametrize("n", [400, 600])
def test_segment_names_a_cycle_that_repeats_a_few_times(n, seed):
    data = wave(n, 100) + (np.arange(n) >= 0.55 * n) + noise(0.1, n, seed)
    with pytest.warns(UserWarning, match=r"cycle of (99|100|101)"):
        sd.segment(data)


@pytest.mark.slow
def test_few_seasonal_series_are_harmed():
    outcomes = [harm.try_default(harm_series.SEASONAL_JOB, seed) for seed in range(2000, 2100)]
    assert harm.harmed_share(outcomes) <= 0.03
    assert harm.mean_gain(outcomes) > 5


@each_seed
def test_dense_steps_stand_out_from_correlated_noise(seed):
    clean = np.repeat(noise(1, 40, seed + 10), 20)
    smooth = np.convolve(noise(0.02, 802, seed), [1, 2, 1], "valid")
    assert rms(sd.segment(clean + smooth).values - clean) < 1.5 * rms(smooth)


@each_seed
def test_a_short_piece_between_two_levels_is_no_outlier(seed):
    data = np.repeat([0, 0.6, 1], [70, 2, 70]) + noise(0.005, 142, seed)
    data[70:72] += [0.03, -0.03]
    data[5:140:15] += 0.2  # Among so many outliers, a pair could be two of them.
    assert_allclose(sd.segment(data).values[70:72], 0.6, atol=0.05)


@each_seed
def test_the_params_of_a_segmentation_repeat_it(seed):
    steps = np.repeat([1.0, 6, 3], 60)
    counts = np.random.default_rng(seed).poisson(steps)
    seasonal = steps + 2 * wave(180, 12) + noise(0.3, 180, seed)
    for data, options, expected in (
        (counts, {}, {"order": 1, "loss": "poisson"}),
        (seasonal, {"period": "auto"}, {"order": 1, "period": (12,)}),
    ):
        result = sd.segment(data, **options)
        assert result.params.items() >= expected.items()
        assert_allclose(sd.segment(data, **result.params).values, result.values)
