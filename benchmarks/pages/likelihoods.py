"""Changes of a rate and of a variance, beside the matching costs of skchange and ruptures."""

import time
import warnings
from functools import partial

import numpy as np

from benchmarks.pages.change_points import draws
from benchmarks.report import table
from benchmarks.timing import duration, machine, optional
from skdiffreg import segment

ruptures, skchange = optional("ruptures"), optional("skchange.detectors")
costs = optional("skchange.interval_scorers")
KNOTS, N, MARGIN = np.array([300, 550, 1000]), 1300, 30


def spread(levels):
    return np.repeat(levels, np.diff(KNOTS, prepend=0, append=N))


# How to draw each signal, and the loss that `segment` is told.
CASES = {
    "Counts at 1, 2, 1.2, 0.6": (lambda rng: 1.0 * rng.poisson(spread([1, 2, 1.2, 0.6])), None),
    "Counts at 0.05, 0.3, 0.08, 0.3": (
        lambda rng: 1.0 * rng.poisson(spread([0.05, 0.3, 0.08, 0.3])),
        None,
    ),
    "Events at 5%, 25%, 8%, 30%": (
        lambda rng: 1.0 * (rng.random(N) < spread([0.05, 0.25, 0.08, 0.3])),
        None,
    ),
    "Deviations of 1, 2, 1, 3": (lambda rng: rng.normal(0, spread([1, 2, 1, 3])), "variance"),
    "Deviations of 1, 1.4, 1, 1.5": (
        lambda rng: rng.normal(0, spread([1, 1.4, 1, 1.5])),
        "variance",
    ),
}


def by_skchange(cost, data):
    return skchange.PELT(cost()).fit(data[:, None]).predict(data[:, None])


def by_ruptures(data):
    """PELT with the Gaussian likelihood, and Schwarz's penalty for its three parameters."""
    return ruptures.Pelt("normal").fit_predict(data, pen=3 * np.log(N))[:-1]


def measure(method, signals):
    method(signals[0])
    start = time.perf_counter()
    finds = [np.asarray(method(data)) for data in signals]
    seconds = (time.perf_counter() - start) / len(signals)
    hits = sum(np.any(np.abs(found - knot) <= MARGIN) for found in finds for knot in KNOTS)
    f1 = 2 * hits / (sum(map(len, finds)) + len(finds) * len(KNOTS))
    return f"{f1:.2f} in {duration(seconds)}"


def run():
    warnings.simplefilter("ignore")
    rows = []
    for name, (make, loss) in CASES.items():
        methods = [
            lambda data, loss=loss: (segment(data, loss=loss) if loss else segment(data)).knots,
            skchange and partial(by_skchange, costs.GaussianCost if loss else costs.PoissonCost),
            ruptures and loss and by_ruptures,
        ]
        rows.append([name, *(measure(m, draws(make, 30)) if m else "" for m in methods)])
    return f"""## Rates and variances

F1 over 30 fresh draws of {N:,} samples, with a margin of {MARGIN}. `segment` is told only
`loss="variance"`; the peers run PELT with their Poisson or Gaussian likelihood.

{table(["Signal", "`segment`", "skchange", "ruptures"], rows)}

{machine("ruptures", "skchange")}"""
