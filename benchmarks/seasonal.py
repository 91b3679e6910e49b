"""Real seasons and remainders under known trends."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from statsmodels.tsa.seasonal import MSTL

from benchmarks.report import data_dir

# The file, the step of its dates, whether to take logarithms, and the periods in steps.
SERIES = {
    "Air passengers": ("seasons/air_passengers.csv", "MS", True, (12,)),
    "Page views": ("seasons/page_views.csv", "D", False, (7, 365.25)),
    "Taxis": ("seasons/nyc_taxi.csv", "30min", False, (48, 336)),
    "CO2": ("co2.csv", "7D", False, (365.25 / 7,)),
}


@dataclass(frozen=True)
class Seasonal:
    """A series on even dates, without its trend."""

    dates: pd.DatetimeIndex
    season: np.ndarray
    remainder: np.ndarray
    periods: tuple


def mstl(values, periods):
    return MSTL(values, periods=[round(period) for period in periods]).fit()


@cache
def load(name):
    file, step, is_logged, periods = SERIES[name]
    series = pd.read_csv(data_dir() / file, index_col=0, parse_dates=True).iloc[:, 0]
    series = series.asfreq(step).interpolate()
    parts = mstl(np.log(series.to_numpy()) if is_logged else series.to_numpy(float), periods)
    season = parts.seasonal.reshape(len(series), -1).sum(axis=1)
    return Seasonal(series.index, season, parts.resid, periods)


def smooth_trend(n, rng):
    x = np.linspace(0, 1, n)
    return sum(rng.normal() / k * np.sin(np.pi * k * x + rng.uniform(0, 6)) for k in (1, 2, 3))


def broken_trend(n, rng):
    corners = np.r_[0, np.sort(rng.uniform(0.1, 0.9, 3)), 1]
    return np.interp(np.linspace(0, 1, n), corners, rng.normal(size=5))


TRENDS = {"smooth": smooth_trend, "broken": broken_trend}


def known_trend(series, shape, seed):
    """Return a trend of 1 to 10 times the remainder's deviation."""
    rng = np.random.default_rng(seed)
    trend = TRENDS[shape](len(series.season), rng)
    return trend / trend.std() * series.remainder.std() * 10 ** rng.random()
