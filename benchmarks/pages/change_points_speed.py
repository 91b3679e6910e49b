"""The time that `segment` takes, beside exact peers and as the series grows."""

import tracemalloc
from functools import partial

import numpy as np

from benchmarks.report import table
from benchmarks.timing import best_time, duration, machine, optional, warm_time
from skdiffreg import segment

ruptures, skchange = optional("ruptures"), optional("skchange.detectors")

RACE_SIZES = 10**5, 10**6
GROWTH_SIZES = 10**4, 10**5, 10**6
COUNT_SIZE = 5_000


def steps(n, n_changes, channels=()):
    rng = np.random.default_rng(n_changes)
    jumps = rng.uniform(1, 3, (n_changes + 1, *channels))
    levels = np.cumsum(jumps * rng.choice([-1, 1], jumps.shape), axis=0)
    return levels[np.arange(n) * (n_changes + 1) // n] + rng.normal(size=(n, *channels))


def race(ours, theirs):
    """Return both times, their ratio, and whether the changes are the same."""
    seconds, result = warm_time(ours, budget=1)
    if theirs is None:
        return [duration(seconds), "missing", "", ""]
    other, knots = warm_time(theirs, budget=1)
    same = "yes" if np.array_equal(result.knots, knots) else "**no**"
    return [duration(seconds), duration(other), f"{other / seconds:.2f}x", same]


def fpop(data, penalty):
    return skchange.FPOP(penalty).fit(data[:, None]).predict(data[:, None])


def kernel_cpd(data, n_changes):
    return ruptures.KernelCPD(min_size=1).fit_predict(data, n_bkps=n_changes)[:-1]


def with_penalty():
    rows = []
    for n in RACE_SIZES:
        for count in (10, 100, 1000):
            data, penalty = steps(n, count), 2 * np.log(n)
            theirs = skchange and partial(fpop, data, penalty)
            rows.append([f"{n:,}", count, *race(partial(segment, data, penalty=penalty), theirs)])
    return table(["Samples", "Changes", "`segment`", "`FPOP`", "Speed-up", "Same changes"], rows)


def with_count():
    rows, data = [], steps(COUNT_SIZE, 10)
    for count in (10, 25):
        theirs = ruptures and partial(kernel_cpd, data, count)
        rows.append([count, *race(partial(segment, data, count), theirs)])
    return table(["`n_changes`", "`segment`", "`KernelCPD`", "Speed-up", "Same changes"], rows)


GROWING = {
    "No change": (partial(steps, n_changes=0), {}),
    "10 steps": (partial(steps, n_changes=10), {}),
    "A step in every 200 samples": (lambda n: steps(n, n // 200), {}),
    "10 steps on a trend": (lambda n: steps(n, 10) + 100 * np.arange(n) / n, {}),
    "A random walk": (lambda n: np.random.default_rng(0).normal(size=n).cumsum(), {}),
    "10 steps in 4 channels": (partial(steps, n_changes=10, channels=(4,)), {}),
    "10 steps, `n_changes=20`": (partial(steps, n_changes=10), {"n_changes": 20}),
    "The same, with `order=2`": (partial(steps, n_changes=10), {"n_changes": 20, "order": 2}),
}


def growth():
    rows = []
    for name, (make, options) in GROWING.items():
        segment(make(1000), **options)
        runs = [best_time(partial(segment, make(n), **options), budget=0.5) for n in GROWTH_SIZES]
        seconds = np.array([each for each, _ in runs])
        cells = [duration(each) + ("" if result.exact else " †") for each, result in runs]
        data = make(GROWTH_SIZES[1])
        tracemalloc.start()
        segment(data, **options)
        peak = tracemalloc.get_traced_memory()[1] / data.nbytes
        tracemalloc.stop()
        rows.append([name, *cells, f"{(seconds[1:] / seconds[:-1]).max():.1f}x", f"{peak:.0f}x"])
    sizes = [f"{n:,}" for n in GROWTH_SIZES]
    return table(["Series", *sizes, "Steepest tenfold", "Memory"], rows)


def run():
    return f"""## Change points

All on one thread. The time of `segment` includes its fit, intervals and table; the peers return
only the changes.

### A given penalty

Levels in noise of variance 1 at a penalty of `2 log(n)`, beside skchange's `FPOP`.

{with_penalty()}

### A given count

{COUNT_SIZE:,} samples with 10 steps, beside ruptures' compiled `KernelCPD`, whose time is
quadratic.

{with_count()}

### Growth

The default call, unless options are named. A dagger marks `exact=False`. Memory is the peak at
{GROWTH_SIZES[1]:,} samples, over the size of the data.

{growth()}

{machine("ruptures", "skchange")}"""
