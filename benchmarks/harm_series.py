"""Seasons and change points with a known answer, for the measure of harm in `harm`.

A call gets the data and, for a season, its period.
"""

import numpy as np

import skdiffreg as sd
from benchmarks import harm, scenes, seasonal

PERIODS = 2, 4, 7, 12, 24, 30.4, 52.18, 96, 365.25


def _waves(phases, rng):
    orders = np.arange(1, rng.integers(2, 6))
    shifts = rng.uniform(0, 2 * np.pi, len(orders))
    return np.cos(2 * np.pi * np.outer(phases, orders) + shifts) @ (rng.random(len(orders)) + 0.2)


def _bump(phases, rng):
    distances = (phases - rng.random()) % 1 - 0.5
    return np.exp(-((distances / rng.uniform(0.04, 0.15)) ** 2) / 2)


def _shifts(phases, rng):
    """Four levels in a cycle, with quick changes between them."""
    corners = np.add.outer(np.arange(4) / 4, [0, 0.2]).ravel()
    return np.interp(phases, corners, np.repeat(rng.random(4), 2), period=1)


def _bent_steps(n, rng):
    return scenes.ramps(n, rng) + _sparse_steps(n, rng)


def _sparse_steps(n, rng):
    edges = np.sort(rng.integers(3, n - 3, rng.integers(1, 4)))
    return rng.random(len(edges) + 1)[np.searchsorted(edges, np.arange(n), "right")]


def _dense_steps(n, rng):
    lengths = rng.geometric(1 / rng.uniform(8, 30), n) + 2
    return np.repeat(rng.random(n), lengths)[:n]


def _plateaus(n, rng):
    """Short departures from one level."""
    scene = np.zeros(n)
    for start in rng.integers(0, n - 20, rng.integers(1, 5)):
        scene[start : start + rng.integers(3, 20)] += rng.uniform(0.3, 1)
    return scene


def _stairs(n, rng):
    return np.arange(n) * rng.integers(3, 12) // n


SEASONS = [_waves, _bump, _shifts]
TRENDS = [_sparse_steps, _bent_steps, scenes.ramps, scenes.growth, seasonal.smooth_trend]
LEVELS = [_sparse_steps, scenes.steps, _dense_steps, _plateaus, _stairs]


def _unit_range(scene):
    return (scene - scene.min()) / (np.ptp(scene) or 1.0)


def seasonal_series(rng):
    period = harm._pick(PERIODS, rng)
    n = round(np.clip(period * scenes.log_uniform(3, 40, rng), 48, 1500))
    season = _unit_range(harm._pick(SEASONS, rng)(np.arange(n) / period % 1, rng))
    trend = _unit_range(harm._pick(TRENDS, rng)(n, rng))
    clean = scenes.FLOOR + season + scenes.log_uniform(0.3, 10, rng) * trend
    std = scenes.log_uniform(0.01, 0.5, rng)
    return harm._observe(clean, clean, {"period": period}, std, rng)


def changing_levels(rng):
    """Return levels, whose yardstick is ruptures' binary segmentation at Schwarz's penalty."""
    import ruptures

    n = round(scenes.log_uniform(100, 1000, rng))
    clean = scenes.FLOOR + _unit_range(harm._pick(LEVELS, rng)(n, rng))
    problem = harm._observe(clean, clean, {}, scenes.log_uniform(0.01, 0.4, rng), rng)
    data = problem.data
    steps = np.diff(data)
    variance = (np.median(np.abs(steps)) / 0.6745) ** 2 / 2 or steps.var() / 2
    ends = ruptures.Binseg("l2", jump=1).fit_predict(data, pen=3 * np.log(n) * variance)
    pieces = np.split(data, ends[:-1])
    levels = np.concatenate([np.full(len(each), each.mean()) for each in pieces])
    return problem._replace(yardstick=harm.rms(levels - clean))


SEASONAL_JOB = harm.Job(sd.denoise, seasonal_series)
SEGMENT_JOB = harm.Job(sd.segment, changing_levels)
