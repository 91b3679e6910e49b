"""Trends and steps under real seasons, beside MSTL and Prophet."""

import itertools
import logging
import warnings

import numpy as np
import pandas as pd

import skdiffreg as sd
from benchmarks import harm, harm_series, scenes, seasonal
from benchmarks.report import table
from benchmarks.timing import best_time, duration, machine, optional, times, warm_time

prophet = optional("prophet")
SEEDS = range(1000, 1004)  # The rules were developed on seeds below 100.


def prophet_trend(series, values):
    logging.getLogger("cmdstanpy").disabled = logging.getLogger("prophet").disabled = True
    frame = pd.DataFrame({"ds": series.dates, "y": values})
    return prophet.Prophet(uncertainty_samples=0).fit(frame).predict()["trend"].to_numpy()


def trend_errors(series):
    """Return the geometric means of our error and of Prophet's, each over MSTL's."""
    errors = []
    for shape, seed in itertools.product(seasonal.TRENDS, SEEDS):
        trend = seasonal.known_trend(series, shape, seed)
        values = trend + series.season + series.remainder
        fits = [
            sd.denoise(values, period=series.periods).trend,
            prophet_trend(series, values) if prophet else np.nan,
            seasonal.mstl(values, series.periods).trend,
        ]
        errors.append([np.linalg.norm(fit - trend) for fit in fits])
    ratios = np.array(errors)[:, :2] / np.array(errors)[:, 2:]
    return np.exp(np.log(ratios).mean(axis=0)), np.sum(ratios[:, 0] > 1)


def steps_found(series, n_draws=12):
    n, found = len(series.season), 0
    for seed in range(SEEDS[0], SEEDS[0] + n_draws):
        rng = np.random.default_rng(seed)
        place, height = int(rng.uniform(0.15, 0.85) * n), rng.choice([-3, 3])
        step = height * series.remainder.std() * (np.arange(n) >= place)
        knots = sd.segment(series.season + series.remainder + step, period=series.periods).knots
        found += np.any(np.abs(knots - place) <= 5)
    return f"{found} of {n_draws}"


def real_series():
    rows, ratios = [], []
    for name in seasonal.SERIES:
        series = seasonal.load(name)
        ratio, lost = trend_errors(series)
        values = pd.Series(series.season + series.remainder, series.dates)
        found = sd.denoise(values, positions="index", period="auto").period
        periods = ", ".join(f"{period:.4g}" for period in found)
        rows.append([name, *(f"{r:.2f}" for r in ratio), lost, steps_found(series), periods])
        ratios.append(ratio)
    mean = [f"**{r:.2f}**" for r in np.exp(np.log(ratios).mean(axis=0))]
    header = ["Series", "`denoise`", "Prophet", "Lost to MSTL", "Steps found", '`period="auto"`']
    return table(header, [*rows, ["**Geometric mean**", *mean, "", "", ""]])


def false_periods():
    found = []
    for seed, n in itertools.product(range(1000, 1025), (100, 1000)):
        rng = np.random.default_rng(seed)
        white, correlated = rng.normal(size=n), scenes.autoregressive(0.9, (n,), rng)
        for values in (white, correlated, white.cumsum(), scenes.steps(n, rng) + white / 10):
            found.append(bool(sd.denoise(values, beta=1, period="auto").period))
    return f"{sum(found)} of {len(found)}"


def speed():
    taxis, periods = seasonal.load("Taxis"), (48, 336)
    long = np.tile((taxis.season + taxis.remainder)[: 30 * 336], 10)
    long += seasonal.broken_trend(len(long), np.random.default_rng(0)) * long.std()
    short = long[: len(long) // 10]
    ours = warm_time(lambda: sd.denoise(short, period=periods))[0]
    longer = best_time(lambda: sd.denoise(long, period=periods))[0]
    theirs = best_time(lambda: seasonal.mstl(short, periods))[0]
    return (
        f"With two periods, {len(short):,} samples take {duration(ours)}, and MSTL takes\n"
        f"{times(theirs / ours)} as long. Ten times as many take {times(longer / ours)} the time."
    )


def run():
    warnings.simplefilter("ignore")
    return f"""## Seasons

MSTL splits four real series. Each one's season and remainder get {2 * len(SEEDS)} known trends,
smooth and broken, on fresh seeds; the series themselves were in view while the rules were
developed. The first two columns are the error of the trend over MSTL's. The steps are three
deviations of the remainder, and `segment` must come within 5 samples.

{real_series()}

`period="auto"` finds a period in {false_periods()} series of noise, random walks and steps.
{speed()}

Made series have periods of 2 to 365 samples, trends with steps, corners and curves, and nine kinds
of noise. `denoise` gets only `period`. {harm.summary(harm_series.SEASONAL_JOB, "the input")}

{machine("statsmodels", "prophet")}"""
