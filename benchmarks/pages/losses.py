"""How well the signal denoiser does on outliers, counts, ties and noise with memory."""

import itertools
import warnings

import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

from benchmarks.pages.denoising import decibels, shapes
from benchmarks.report import table
from skdiffreg import beta_max, denoise, denoise_path

LENGTHS, SEEDS = (500, 2000), range(3)
ORDERS = {"Doppler": 3, "Steps": 1, "Broken line": 2, "Peaks": 2, "Sawtooth": 2, "Sine": 3}


def trials(topic, lengths=LENGTHS, seeds=SEEDS):
    """Yield each signal's name, its clean values, the order that suits it, and a generator."""
    for n, seed in itertools.product(lengths, seeds):
        for name, clean in shapes(n).items():
            yield name, clean, ORDERS[name], np.random.default_rng([topic, n, seed, len(name)])


def regret(noisy, clean, auto=None, scale=lambda values: values, **settings):
    """Return by how many dB "auto" falls short of the best beta of a fine grid."""
    result = denoise(noisy, **settings, **(auto or {}))
    top, count = beta_max(noisy, **settings), 8 * (settings["order"] + 2)
    betas = np.geomspace(top, min(0.05, top / 100), count)
    # Only the values are wanted, and this criterion is the cheapest: it holds no samples out.
    path = denoise_path(noisy, betas=betas, noise="correlated", noise_std=1, **settings)
    return (
        decibels(scale(result.values), scale(clean))
        - decibels(scale(path.values), scale(clean)).min()
    )


def summary(found, header, last=np.max, last_name="Worst"):
    """Tabulate the mean of each column of each signal's trials."""
    found["All"] = np.concatenate(list(found.values()))
    rows = [
        [name, *(f"{mean:.2f}" for mean in np.mean(runs, axis=0)), f"{last(runs):.2f}"]
        for name, runs in found.items()
    ]
    return table(["Signal", *header, last_name], rows)


def outlier_table():
    found = {}
    for name, clean, order, rng in trials(0):
        n, row = len(clean), []
        for level, signs in [(0.1, [-1, 1]), (0.3, [-1, 1]), (0.3, [1])]:
            noisy, hit = clean + level * rng.normal(size=n), rng.random(n) < 0.05
            spoilt = noisy + hit * level * rng.choice(signs, n) * rng.uniform(10, 50, n)
            told = denoise(np.where(hit, np.nan, noisy), order=order).values
            huber = denoise(spoilt, order=order, loss="huber")
            row.append(10 ** ((decibels(huber.values, clean) - decibels(told, clean)) / 20))
        found.setdefault(name, []).append(row)
    return summary(found, ["Noise 0.1", "Noise 0.3", "Noise 0.3, one sign"])


def count_table():
    found = {}
    for name, clean, order, rng in trials(1):
        rates = [mean * np.exp(clean * 0.6) for mean in (0.3, 3, 100)]
        row = [
            regret(rng.poisson(rate), rate, scale=np.sqrt, order=order, loss="poisson")
            for rate in rates
        ]
        found.setdefault(name, []).append(row)
    return summary(found, ["About 0.3 counts", "3", "100"])


def memory_table():
    filters = {f"AR {rho}": ([(1 - rho**2) ** 0.5], [1, -rho]) for rho in (0, 0.4, 0.6, 0.8)}
    filters["Mean of 5"] = (np.full(5, 5**-0.5), [1])
    found = {}
    for name, clean, order, rng in trials(2):
        noises = [
            lfilter(*taps, rng.normal(size=len(clean) + 50))[50:] for taps in filters.values()
        ]
        auto = {"noise": "correlated"}
        row = [regret(clean + 0.25 * noise, clean, auto, order=order) for noise in noises]
        found.setdefault(name, []).append(row)
    return summary(found, filters)


def quantile_table():
    found = {}
    for name, clean, order, rng in trials(3, lengths=[500], seeds=range(2)):
        noisy = clean + 0.25 * rng.normal(size=len(clean))
        row = [
            regret(noisy, clean + 0.25 * norm.ppf(q), order=order, loss="quantile", quantile=q)
            for q in (0.1, 0.5)
        ]
        found.setdefault(name, []).append(row)
    return summary(found, ["Quantile 0.1", "Median"])


def tie_table():
    found = {}
    for name, clean, order, rng in trials(4):
        rate, chance, noise = (
            0.3 * np.exp(clean * 0.6),
            norm.cdf(clean),
            rng.normal(size=len(clean)),
        )
        floor = np.maximum(clean - np.median(clean), 0)
        pairs = [
            (rng.poisson(rate), rate),
            (rng.binomial(1, chance), chance),
            (np.round(clean + 0.4 * noise), clean),
            (floor + 0.2 * noise * (floor > 0), floor),
        ]
        found.setdefault(name, []).append([regret(*pair, order=order) for pair in pairs])
    return summary(found, ["Sparse counts", "0 or 1", "Rounded", "Exact zeros"])


def warning_table():
    def autoregressive(rho):
        return lambda rng, n: lfilter([0.25 * (1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=n))

    noises = {
        f"White, {level}": lambda rng, n, s=level: s * rng.normal(size=n)
        for level in (0, 0.001, 0.01, 0.1, 0.5)
    }
    noises["Laplace"] = lambda rng, n: rng.laplace(0, 0.2, n)
    noises |= {f"AR {rho}": autoregressive(rho) for rho in (0.3, 0.5, 0.8)}
    noises["Random walk"] = lambda rng, n: np.cumsum(rng.normal(0, 0.1, n))
    noises["1% outliers"] = lambda rng, n: rng.normal(0, 0.1, n) + 1.5 * (np.arange(n) % 100 == 50)
    lengths, rows = (100, 256, 1024, 4096), []
    for label, noise in noises.items():
        row = [label]
        for n in lengths:
            cases = list(trials(5, [n], range(5)))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                for _, clean, order, rng in cases:
                    denoise(clean + noise(rng, n), order=order)
            texts = [str(each.message) for each in caught]
            counts = [sum(sign in text for text in texts) for sign in ("Pass noise=", "outliers")]
            row.append(" / ".join(map(str, counts)))
        rows.append(row)
    return table(["Noise", *(f"{n} samples" for n in lengths)], rows), len(cases)


def agreement_table():
    rows, n = [], 200
    limits = [{}, {"constraint": "increasing"}, {"constraint": "convex"}, {"bounds": (2, 5)}]
    for loss in ("squared", "huber", "quantile", "poisson"):
        rng, differences, gaps = np.random.default_rng(6), [], []
        for limit, order, beta in itertools.product(limits, (1, 2, 3), (1, 30)):
            if loss == "poisson" and limit.get("constraint") == "convex":
                continue
            x = np.sort(rng.choice(2 * n, n))
            data = np.where(rng.random(n) < 0.05, np.nan, rng.poisson(2 + x / 100 + np.sin(x / 30)))
            settings = dict(beta=beta, order=order, loss=loss, positions=x, **limit)
            settings["weights"] = rng.uniform(0.5, 2, n)
            fast, slow = denoise(data, **settings), denoise(data, **settings, solver="cvxpy")
            differences.append(abs(slow.objective / fast.objective - 1))
            gaps.append(fast.dual_gap / abs(fast.objective))
        rows.append([loss, len(gaps), f"{max(differences):.0e}", f"{max(gaps):.0e}"])
    return table(["Loss", "Cases", "Largest difference from cvxpy", "Largest own gap"], rows)


def run():
    warnings.simplefilter("ignore", UserWarning)
    warned, n_draws = warning_table()
    orders = ", ".join(f"{name} {order}" for name, order in ORDERS.items())
    return f"""# Signals with outliers, counts, ties and memory

The signals are those of [white noise](denoising.md), with a standard deviation of 1, at lengths
{LENGTHS} and {len(SEEDS)} seeds. Their orders: {orders}.
A loss in dB compares `"auto"` with the best beta of a fine grid, picked with the clean signal in
hand.

## Outliers

5% of the samples are off by 10 to 50 times the noise. The figure is the RMS error of
`loss="huber"`, over that of the default fit with those samples as gaps.

{outlier_table()}

## Counts

The loss in dB of `loss="poisson"`, on the roots of the rates.

{count_table()}

## Noise with memory

The loss in dB of `noise="correlated"`, on autoregressive (AR) or averaged noise of 0.25.

{memory_table()}

## Quantiles

The loss in dB of `loss="quantile"` against the true quantile, with 500 samples, noise 0.25
and 2 seeds.

{quantile_table()}

## Ties

The loss in dB of the default call.

{tie_table()}

## Warnings

How many of {n_draws} default calls name `noise="correlated"` / `loss="huber"`.

{warned}

## Exactness

Relative objectives on 200 samples with gaps, weights and tied positions, at orders 1 to 3, with no
limit, two shapes and bounds.

{agreement_table()}"""
