"""Made spectra: peaks on a known baseline, with white noise."""

import itertools

import numpy as np

PEAKS = {
    "Gaussian": lambda z: np.exp(-(z**2) / 2),
    "Lorentzian": lambda z: 1 / (1 + z**2),
    "tailing": lambda z: np.where(z < 0, np.exp(-(z**2) / 2), np.exp(-np.abs(z) / 2)),
}
BASELINES = {
    "line": lambda x, rng: rng.normal(0, 8) * x,
    "decay": lambda x, rng: rng.uniform(5, 30) * np.exp(-x * rng.uniform(2, 6)),
    "hump": lambda x, rng: (
        rng.uniform(5, 20) * np.exp(-(((x - rng.uniform(0.3, 0.7)) / 0.25) ** 2))
    ),
    "wave": lambda x, rng: rng.uniform(1, 5) * np.sin(rng.uniform(4, 14) * x + rng.uniform(0, 6)),
}


def make_spectrum(n, peak, baseline, rng):
    """Return the data and its baseline."""
    x, count = np.linspace(0, 1, n), rng.integers(5, 16)
    widest = np.exp(rng.uniform(np.log(0.004), np.log(0.02)))
    places, widths = rng.uniform(0.04, 0.96, count), widest * rng.uniform(0.3, 1, count)
    peaks = PEAKS[peak]((x[:, None] - places) / widths) @ rng.uniform(1, 12, count)
    truth = BASELINES[baseline](x, rng)
    return truth + peaks + rng.normal(0, rng.choice([0.03, 0.1, 0.3]), n), truth


def spectra(seed):
    """Yield the shape of the peaks, the data and the baseline."""
    for k, (n, peak, baseline) in enumerate(itertools.product((400, 1000, 3000), PEAKS, BASELINES)):
        yield peak, *make_spectrum(n, peak, baseline, np.random.default_rng([seed, k]))
