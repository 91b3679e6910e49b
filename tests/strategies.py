"""Hypothesis strategies for data, with the degenerate kinds well represented."""

import numpy as np
from hypothesis import strategies as st

KINDS = ["noise", "walk", "ties", "flat runs", "integers", "spike", "polynomial", "constant"]

seeds = st.integers(0, 2**32 - 1)


def make_signal(kind, n, rng):
    t = np.linspace(-1, 1, n)
    match kind:
        case "noise":
            return np.sin(5 * t) + (t > 0.2) + 0.3 * rng.normal(size=n)
        case "walk":
            return np.cumsum(rng.normal(size=n))
        case "ties":
            return rng.integers(0, 2, n).astype(float)
        case "flat runs":
            return np.cumsum(rng.integers(-3, 4, n) * (rng.random(n) < 0.15)).astype(float)
        case "integers":
            return np.round(4 * np.abs(t) + rng.normal(size=n))
        case "spike":
            return 5.0 * (np.arange(n) == rng.integers(n))
        case "polynomial":
            return np.polyval(rng.integers(-2, 3, rng.integers(1, 6)), t).astype(float)
        case "constant":
            return np.full(n, float(rng.integers(-3, 4)))


@st.composite
def signals(draw, min_size=1, max_size=80):
    n = draw(st.integers(min_size, max_size))
    return make_signal(draw(st.sampled_from(KINDS)), n, np.random.default_rng(draw(seeds)))


@st.composite
def images(draw, min_side=1, max_side=9):
    shape = draw(st.tuples(*[st.integers(min_side, max_side)] * 2))
    return draw(signals(shape[0] * shape[1], shape[0] * shape[1])).reshape(shape)
