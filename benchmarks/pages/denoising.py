"""How close ``beta="auto"`` comes to the best beta in hindsight, for signals."""

import itertools
import warnings

import numpy as np

from benchmarks.report import table
from skdiffreg import beta_max, denoise, denoise_path, inf_convolution
from skdiffreg.datasets import make_doppler, make_spline

LENGTHS, NOISE_LEVELS, SEEDS, ORDERS = (256, 1024, 4096), (0.1, 0.25, 0.5), range(4), (1, 2, 3, 4)


def shapes(n):
    t = np.linspace(0, 1, n)
    centres, widths = np.array([0.15, 0.4, 0.47, 0.8]), np.array([0.02, 0.01, 0.03, 0.06])
    signals = {
        "Doppler": make_doppler(n)[1],
        "Steps": make_spline(n, 8, order=1, random_state=0)[1],
        "Broken line": make_spline(n, 6, order=2, random_state=0)[1],
        "Peaks": (1 / (1 + ((t[:, None] - centres) / widths) ** 2)).sum(axis=1),
        "Sawtooth": 3.5 * t % 1,
        "Sine": np.sin(4 * np.pi * t),
    }
    return {name: clean / clean.std() for name, clean in signals.items()}


def decibels(values, clean):
    return 10 * np.log10(np.mean((values - clean) ** 2, axis=-1))


def loss(noisy, clean, order):
    betas = np.geomspace(beta_max(noisy, order=order), 0.02, 20 * (order + 2))
    best = decibels(denoise_path(noisy, betas=betas, order=order).values, clean).min()
    return decibels(denoise(noisy, order=order).values, clean) - best


def white_noise_table():
    losses = {}
    for n, level, seed in itertools.product(LENGTHS, NOISE_LEVELS, SEEDS):
        rng = np.random.default_rng([n, seed, int(100 * level)])
        for name, clean in shapes(n).items():
            noisy = clean + level * rng.normal(size=n)
            losses.setdefault(name, []).append([loss(noisy, clean, order) for order in ORDERS])
    losses["All"] = everything = np.concatenate(list(losses.values()))
    rows = [
        [
            name,
            *(f"{mean:.2f}" for mean in [*np.mean(found, axis=0), np.mean(found)]),
            f"{np.max(found):.1f}",
        ]
        for name, found in losses.items()
    ]
    header = ["Signal", *(f"Order {order}" for order in ORDERS), "Mean", "Worst"]
    return table(header, rows), everything.size


def inf_convolution_table():
    rows, rng = [], np.random.default_rng(0)
    for name, clean in shapes(512).items():
        found = []
        for noisy in clean + 0.25 * rng.normal(size=(4, 512)):
            grid = itertools.product(np.geomspace(0.25, 8, 11), np.geomspace(0.5, 2048, 13))
            best = min(
                decibels(inf_convolution(noisy, beta1=a, beta2=b).values, clean) for a, b in grid
            )
            single = min(decibels(denoise(noisy, order=order).values, clean) for order in (1, 2))
            auto = decibels(inf_convolution(noisy).values, clean)
            found.append([auto - best, single - auto])
        rows.append([name, *(f"{mean:.2f}" for mean in np.mean(found, axis=0))])
    return table(["Signal", "Loss to hindsight", "Gain over the better of orders 1 and 2"], rows)


def run():
    warnings.filterwarnings("ignore", ".*end of the searched range")
    white, count = white_noise_table()
    return f"""# Choosing beta for signals

Each figure is in dB of mean squared error. The loss compares `"auto"` with the best beta of a
fine grid, picked with the clean signal in hand. Other kinds of noise have
[their own page](losses.md).

## White noise

Mean loss in {count} cases: lengths {LENGTHS}, noise {NOISE_LEVELS} times the
signal's standard deviation, and {len(SEEDS)} seeds.

{white}

## Inf-convolution

512 samples, noise 0.25, and 4 seeds; hindsight searches an 11 by 13 grid. The single orders
use their own `"auto"`.

{inf_convolution_table()}"""
