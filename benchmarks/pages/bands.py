"""How often bands hold the truth, how wide they are, and what they cost."""

import warnings

import numpy as np
from scipy.stats import norm

import skdiffreg as sd
from benchmarks import scenes
from benchmarks.report import table
from benchmarks.timing import duration, warm_time
from skdiffreg.datasets import make_doppler

N, STD, SEEDS = 500, 0.07, range(1000, 1060)  # The rules were developed on seeds below 100.
KINDS = ("White", "Percentage", "AR(0.5)")
Z = norm.ppf(0.975)


def signals():
    x, rng = np.linspace(0, 1, N), np.random.default_rng(SEEDS[0])
    return {
        "Line": (0.1 + 0.9 * x, 2),
        "Sine": (0.55 + 0.45 * np.sin(9 * x), 2),
        "Bell, order 3": (0.1 + np.exp(-30 * (x - 0.4) ** 2), 3),
        "Ramps": (scenes.ramps(N, rng), 2),
        "Peaks": (scenes.peaks(N, rng), 2),
        "Steps, order 1": (scenes.steps(N, rng), 1),
    }


def holds(band, truth):
    return (band[0] <= truth) & (truth <= band[1])


def fits(clean, order, kind):
    noise = "correlated" if kind in scenes.CORRELATED else "white"
    for seed in SEEDS:
        data = scenes.NOISES[kind](clean, STD, np.random.default_rng(seed))
        yield sd.denoise(data, order=order, noise=noise)


def pointwise(results, clean):
    bands = np.array([result.band() for result in results])
    held = np.mean([holds(band, clean) for band in bands], axis=0)
    true_error = np.sqrt(np.mean([(result.values - clean) ** 2 for result in results], axis=0))
    width = np.mean(bands[:, 1] - bands[:, 0]) / (2 * Z * true_error.mean())
    return f"{held.mean():.0%}, {held.min():.0%}, {width:.2f}"


def row(name, clean, order):
    results = {kind: list(fits(clean, order, kind)) for kind in KINDS}
    some = [result for each in results.values() for result in each[:10]]
    whole = np.mean([holds(result.band(simultaneous=True), clean).all() for result in some])
    slopes, slope = "", np.r_[np.diff(clean), clean[-1] - clean[-2]]
    if order > 1:
        slopes = f"{np.mean([holds(result.band(derivative=1), slope) for result in some[::2]]):.0%}"
    return [name, *(pointwise(each, clean) for each in results.values()), slopes, f"{whole:.0%}"]


def regressor(kind):
    held = []
    for seed in SEEDS[:20]:
        rng = np.random.default_rng(seed)
        X = rng.random((300, 2))
        truth = np.abs(X[:, 0] - 0.4) + np.sin(5 * X[:, 1]) / 2
        values, std = (
            kind(n_resamples=50).fit(X, rng.normal(truth, 0.1)).predict(X, return_std=True)
        )
        held.append(np.abs(values - truth) <= Z * std)
    return f"{np.mean(held):.0%}"


def cost():
    data = make_doppler(1000, random_state=0)[0]
    result = sd.denoise(data)
    band = warm_time(result.band)[0]
    solve = warm_time(lambda: sd.denoise(data, beta=result.beta))[0]
    return f"{duration(band)}, or {band / solve:.0f} cold solves"


def run():
    warnings.simplefilter("ignore")
    rows = [row(name, *signal) for name, signal in signals().items()]
    trend, free = map(regressor, (sd.TrendFilterRegressor, sd.FreeKnotRegressor))
    return f"""## Bands

95% bands on {N} samples, over {len(SEEDS)} fresh draws. For each kind of noise: the mean coverage,
that at the worst point, and the width over what the true error calls for. The last two columns are
the coverage of slopes, and how often a simultaneous band holds the whole truth.

{table(["Signal", *KINDS, "Slopes", "Simultaneous"], rows)}

With two features, 1.96 standard errors hold the truth at {trend} of the rows for
`TrendFilterRegressor`, and {free} for `FreeKnotRegressor`. A band of 1,000 samples takes
{cost()}."""
