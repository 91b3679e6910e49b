"""The time that each loss, shape and bound takes, beside cvxpy and over lengths."""

import warnings

import numpy as np

from benchmarks.report import table
from benchmarks.timing import best_time, duration, machine, times, warm_time
from skdiffreg import beta_max, denoise

SAMPLES, LONGER = 20_000, 10
SHARE = 1e-3  # Of the unconstrained beta_max: some tens of knots, at every length.


def cases(n):
    """Return each case's data and settings."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, n)
    wave, noise = np.sin(12 * t), rng.normal(0, 0.2, n)
    spikes = (rng.random(n) < 0.05) * rng.choice([-1, 1], n) * rng.uniform(2, 10, n)
    found = {
        "Huber": (wave + noise + spikes, {"loss": "huber", "noise_std": 0.2}, {}),
        "Poisson": (rng.poisson(5 * np.exp(wave)).astype(float), {"loss": "poisson"}, {}),
        "Median": (wave + noise, {"loss": "quantile"}, {}),
        "Quantile 0.1": (wave + noise, {"loss": "quantile", "quantile": 0.1}, {}),
        "Increasing": (2 * t + wave / 4 + noise, {}, {"constraint": "increasing"}),
        "Convex": (8 * (t - 0.4) ** 2 + wave / 4 + noise, {}, {"constraint": "convex"}),
        "Bounds": (wave + noise, {}, {"bounds": (-0.8, 0.8)}),
    }
    return {
        name: (data, {"beta": SHARE * beta_max(data, **loss), **loss, **limits})
        for name, (data, loss, limits) in found.items()
    }


def compare(name, case, longer):
    data, settings = case
    fast_time, fast = warm_time(lambda: denoise(data, **settings), budget=0.5)
    long_time, _ = best_time(lambda: denoise(longer[0], **longer[1]), budget=1)
    row = [name, len(fast.knots), fast.n_iter, duration(fast_time), times(long_time / fast_time)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            slow_time, slow = best_time(lambda: denoise(data, **settings, solver="cvxpy"))
    except RuntimeError:
        return [*row, "failed", "", ""]
    excess = (slow.objective - fast.objective) / abs(fast.objective)
    return [*row, duration(slow_time), times(slow_time / fast_time), f"{excess:.0e}"]


def run():
    denoise([0, 1, 0, 2], beta=1, loss="quantile", solver="cvxpy")  # Imports are not timed.
    longer = cases(LONGER * SAMPLES)
    rows = [compare(name, case, longer[name]) for name, case in cases(SAMPLES).items()]
    header = ["Case", "Knots", "Steps", "Time", f"{LONGER} times the samples", "cvxpy", "Speed-up"]
    return f"""## Losses, shapes and bounds

`denoise` of {SAMPLES:,} samples at order 2, beside `solver="cvxpy"`, which is Clarabel. Both
aim at a relative gap of 1e-10 or less. The last column is cvxpy's objective above the fast
solver's, relative to it: where it is large, Clarabel gave up.

{machine("cvxpy", "clarabel")}

{table([*header, "Excess"], rows)}"""
