"""Seeded signals, and the misfit of a partition by plain least squares."""

from itertools import pairwise

import numpy as np
from scipy.signal import lfilter


def normal(std, shape, seed=0):
    return std * np.random.default_rng(seed).normal(size=shape)


def autoregressive(memory, n, seed=0):
    """Return AR(1) noise of variance 1."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], normal(1, n + 100, seed))[100:]


def matches(found, true, margin=5):
    return len(found) == len(true) and bool((np.abs(found - np.array(true)) <= margin).all())


def least_squares_misfit(data, x, weights, knots, order):
    """Fit each piece of each column with NumPy; a piece runs from its knot's position on."""
    total = 0.0
    for start, stop in pairwise([-np.inf, *x[list(knots)], np.inf]):
        for column in data.reshape(len(x), -1).T:
            inside = (x >= start) & (x < stop) & ~np.isnan(column)
            roots = np.sqrt(weights[inside])
            basis, target = np.vander(x[inside], order) * roots[:, None], column[inside] * roots
            if inside.any():
                total += np.sum((target - basis @ np.linalg.lstsq(basis, target, None)[0]) ** 2)
    return total


STEP = np.repeat([0.0, 1.0], 100) + normal(0.1, 200)
