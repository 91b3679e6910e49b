"""How well `segment` finds the changes that people mark, and those that are known."""

import json
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks import harm, harm_series
from benchmarks.report import data_dir, table
from benchmarks.timing import machine, optional
from skdiffreg import segment

ruptures, skchange = optional("ruptures"), optional("skchange.detectors")

MARGIN = 5
DRAWS = 50


def cover(annotations, found, n):
    """Return the mean over annotators of their pieces' best overlap, weighted by length."""
    ours, scores = np.array([0, *found, n]), []
    for marks in annotations:
        edges = np.array([0, *marks, n])
        lengths = np.diff(edges)
        common = np.minimum.outer(edges[1:], ours[1:]) - np.maximum.outer(edges[:-1], ours[:-1])
        common = common.clip(0)
        overlap = common / (np.add.outer(lengths, np.diff(ours)) - common)
        scores.append(np.average(overlap.max(axis=1), weights=lengths))
    return np.mean(scores)


def hits(marks, found):
    """Count the marks that each have a find of their own within the margin."""
    unused = sorted(found)
    for mark in sorted(marks):
        if near := [place for place in unused if abs(place - mark) <= MARGIN]:
            unused.remove(min(near, key=lambda place: abs(place - mark)))
    return len(found) - len(unused)


def f1(annotations, found):
    """Combine the precision against all annotators with their mean recall."""
    precision = hits(set().union(*annotations), found) / max(len(found), 1)
    recall = np.mean([hits(marks, found) / len(marks) for marks in annotations])
    return 2 * precision * recall / (precision + recall) if recall else 0.0


def detect(detector, data):
    columns = data.reshape(len(data), -1)
    return detector().fit(columns).predict(columns)


def search(method, data):
    columns = data.reshape(len(data), -1)
    return method().fit_predict(columns, pen=(columns.shape[1] + 2) * np.log(len(data)))[:-1]


def peers():
    found = {}
    if ruptures:
        found["ruptures `KernelCPD`"] = partial(search, ruptures.KernelCPD)
        found["ruptures `Binseg`"] = partial(search, ruptures.Binseg)
    if skchange:
        found["skchange `PELT`"] = partial(detect, skchange.PELT)
    return found


def ours():
    return {
        "`segment`": lambda data: segment(data).knots,
    }


def standardised(method, data):
    known = np.flatnonzero(~np.isnan(data))
    filled = np.interp(np.arange(len(data)), known, data[known])
    return method((filled - filled.mean()) / filled.std())


def annotated():
    folder = data_dir() / "tcpd"
    marked = json.loads((folder / "annotations.json").read_text())
    series = {
        name: np.array(json.loads((folder / f"{name}.json").read_text())["series"][0]["raw"], float)
        for name in sorted(marked)
    }

    def scores(method, name):
        found, marks = list(method(series[name])), marked[name].values()
        # As in the study, the first sample counts as a change that everyone finds.
        accuracy = f1([{0, *each} for each in marks], [0, *found])
        return cover(marks, found, len(series[name])), accuracy, len(found)

    methods = ours() | {name: partial(standardised, peer) for name, peer in peers().items()}
    methods["Never a change"] = lambda data: []
    found = {key: np.array([scores(m, name) for name in series]) for key, m in methods.items()}
    means = [
        [key, f"{s[:, 0].mean():.3f}", f"{s[:, 1].mean():.3f}", f"{np.median(s[:, 2]):g}"]
        for key, s in found.items()
    ]
    return len(series), table(["Method", "Cover", "F1", "Median changes"], means)


def noise(rng, n, correlation=0.0):
    """Return AR(1) noise of variance 1."""
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=n + 200))[200:]


def steps(rng, low, high, correlation=0.0, channels=()):
    """Return 1,000 samples with 8 steps at least 30 apart, and their knots."""
    lengths = 30 + rng.multinomial(730, rng.dirichlet(np.ones(9)))
    jumps = rng.uniform(low, high, (9, *channels)) * rng.choice([-1, 1], (9, *channels))
    errors = rng.normal(size=(1000, *channels)) if channels else noise(rng, 1000, correlation)
    return np.repeat(jumps.cumsum(axis=0), lengths, axis=0) + errors, lengths.cumsum()[:-1]


def spiked(rng):
    data, knots = steps(rng, 2, 4)
    spikes = rng.uniform(5, 20, 1000) * rng.choice([-1, 0, 1], 1000, p=[0.025, 0.95, 0.025])
    return data + spikes, knots


def regular(rng, levels, length):
    clean = np.repeat(levels, length)
    return clean + noise(rng, len(clean)), np.arange(length, len(clean), length)


def jumps_on_trend(rng):
    data, knots = steps(rng, 3, 5)
    return data + 0.05 * np.arange(1000), knots


def counts(rng):
    return 1.0 * rng.poisson(np.repeat([0.5, 3, 50, 30, 5], 100)), np.arange(100, 500, 100)


KNOWN = {
    "Steps of 2 to 4, white noise": partial(steps, low=2, high=4),
    "Steps of 2 to 4, AR(0.5)": partial(steps, low=2, high=4, correlation=0.5),
    "Steps of 2 to 4, 5% spikes of 5 to 20": spiked,
    "Steps of 3 to 5, AR(0.9)": partial(steps, low=3, high=5, correlation=0.9),
    "Steps of 3 to 5 on a trend": jumps_on_trend,
    "Steps of 0.8 to 1.5, white noise": partial(steps, low=0.8, high=1.5),
    "Steps of 1 to 2, AR(0.5)": partial(steps, low=1, high=2, correlation=0.5),
    "Steps of 0.3 to 0.6 in 10 channels": partial(steps, low=0.3, high=0.6, channels=(10,)),
    "Teeth of 2.5, 10 samples long": partial(regular, levels=[0, 2.5] * 7, length=10),
    "Stairs of 3.3, 10 samples long": partial(regular, levels=3.3 * np.arange(15), length=10),
    "Poisson counts at 0.5, 3, 50, 30, 5": counts,
}
UNCHANGED = {
    "White noise, 1,000 samples": partial(noise, n=1000),
    "White noise, 20 samples": partial(noise, n=20),
    "AR(0.9), 1,000 samples": partial(noise, n=1000, correlation=0.9),
    "AR(0.9), 300 samples": partial(noise, n=300, correlation=0.9),
    "AR(0.9), 100 samples": partial(noise, n=100, correlation=0.9),
    "Random walk, 500 samples": lambda rng: noise(rng, 500).cumsum(),
    "Sine of height 5 and period 50, 300 samples": lambda rng: (
        5 * np.sin(np.arange(300) * np.pi / 25) + noise(rng, 300)
    ),
}


def draws(make, count=DRAWS):
    return [make(np.random.default_rng([2027, seed])) for seed in range(count)]


def coverage(make):
    covered = []
    for data, knots in draws(make, 4 * DRAWS):
        result = segment(data)
        for knot, (first, last) in zip(result.knots, result.intervals, strict=True):
            covered.append(first <= knots[np.abs(knots - knot).argmin()] <= last)
    return f"{np.mean(covered):.0%}"


def means_of(make, measure):
    methods, drawn = ours() | peers(), draws(make)
    return [f"{np.mean([measure(m, draw) for draw in drawn]):.2f}" for m in methods.values()]


def accuracy_of(method, draw):
    return f1([set(draw[1])], list(method(draw[0])))


def known():
    rows = [[name, *means_of(make, accuracy_of), coverage(make)] for name, make in KNOWN.items()]
    return table(["Signal", *ours(), *peers(), "Coverage"], rows)


def unchanged():
    rows = [
        [name, *means_of(make, lambda method, data: len(method(data)))]
        for name, make in UNCHANGED.items()
    ]
    return table(["Signal", *ours(), *peers()], rows)


def run():
    count, means = annotated()
    return f"""## Change points

Every method has its defaults. ruptures has no default penalty, so it gets Schwarz's,
`(channels + 2) log(n)`; its `KernelCPD` is then PELT with the squared error.

### Known changes

Mean F1 over {DRAWS} fresh draws, with a margin of {MARGIN} samples. There are 8 steps in 1,000.
Except in the counts the noise has variance 1, which the peers assume and `segment` is not told.
The coverage is that of `segment`'s 95% intervals, with a false change as a miss.

{known()}

### No changes

The mean number of changes that are reported, over {DRAWS} draws.

{unchanged()}

### Harm

Made levels are sparse, dense or short, under nine kinds of noise.
{harm.summary(harm_series.SEGMENT_JOB, "ruptures' `Binseg` at Schwarz's penalty")}
Many of the losses are steps about as large as correlated noise, which `segment` does not report.

### Changes that people marked

{count} series of the Turing Change Point Dataset. Five of the dataset's human annotators marked
each one; van den Burg and Williams collected the marks and defined the scores ("An Evaluation of
Change Point Detection Algorithms", 2020). Cover is the overlap of the pieces. The peers get each
series standardised, with its gaps interpolated. **The default rule was developed on these series,**
so expect a smaller lead on others.

{means}

{machine("ruptures", "skchange")}"""
