"""How good GreenOMP's knots are, and how well it counts them."""

import itertools
import json

import numpy as np
import pandas as pd
import skimage.data
from scipy.signal import lfilter
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import RepeatedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from benchmarks.report import data_dir, table
from skdiffreg import GreenOMP, green_omp
from skdiffreg.datasets import make_spline
from skdiffreg.operators import green_matrix

CAMERA = skimage.data.camera() / 255
SEEDS = range(100)


def photograph() -> str:
    def psnr(**options) -> str:
        rows = CAMERA[100:500:50, ::2]
        errors = np.mean((GreenOMP(13, **options).fit_transform(rows) - rows) ** 2, axis=1)
        return f"{np.mean(-10 * np.log10(errors)):.2f}"

    refinements = (None, "prune", "exchange")
    return table(
        ["Boundary", "Order", "Algorithm 4.1", "Prune", "Exchange"],
        [
            [
                boundary,
                order,
                *(psnr(order=order, boundary=boundary, refine=r) for r in refinements),
            ]
            for boundary in ("neumann", "periodic", "free")
            for order in (2, 4)
        ],
    )


def short_signals() -> list[np.ndarray]:
    folder = data_dir()
    series = [pd.read_csv(folder / "titanium.csv")["value"], np.loadtxt(folder / "snp500.txt")]
    for name in ("nile", "brent_spot", "well_log", "bank"):
        series.append(json.loads((folder / f"tcpd/{name}.json").read_text())["series"][0]["raw"])
    series += [*np.loadtxt(folder / "ucr/GunPoint_TEST.tsv")[:6, 1:], *CAMERA[120:500:50]]
    return [np.array(values, float)[:: 1 + len(values) // 50] for values in series]


def least_misfit(signal: np.ndarray, n_knots: int, order: int, boundary: str) -> float:
    """Try every set of knots."""
    n, x = len(signal), np.linspace(-1, 1, len(signal))
    if boundary == "free":
        atoms, degree = np.linalg.pinv(np.diff(np.eye(n), order, axis=0)).T, order - 1
    else:
        atoms, degree = green_matrix(n, order, boundary), 0
    rest = signal - np.polyval(np.polyfit(x, signal, degree), x)
    choices, gain = np.array(list(itertools.combinations(range(len(atoms)), n_knots))), 0.0
    for some in np.array_split(choices, 1 + len(choices) // 5000):
        columns = atoms[some] if boundary == "free" else np.diff(atoms[some], axis=1)
        bases = np.linalg.qr(columns.transpose(0, 2, 1))[0]
        gain = max(gain, np.max(np.sum((rest @ bases) ** 2, axis=1)))
    return rest @ rest - gain


def exhaustive(signals: list[np.ndarray]) -> str:
    rows = []
    for boundary, order in itertools.product(("free", "neumann"), (2, 4)):
        ratios = [
            2
            * green_omp(signal, k, order=order, boundary=boundary).objective
            / least_misfit(signal, k, order, boundary)
            for signal in signals
            for k in (2, 3, 4)
        ]
        losses = 10 * np.log10(ratios)
        optimal = np.mean(losses < 1e-6)
        rows.append(
            [
                boundary,
                order,
                f"{optimal:.0%}",
                f"{abs(losses.mean()):.3f}",
                f"{abs(losses.max()):.2f}",
            ]
        )
    return table(["Boundary", "Order", "Optimal", "Mean loss (dB)", "Worst loss (dB)"], rows)


def counting() -> str:
    def rate(signals, order: int, truth: int) -> str:
        counts = [green_omp(signal, order=order, boundary="free").n_knots for signal in signals]
        return f"{np.mean(np.equal(counts, truth)):.0%}"

    rows = []
    for order, (n, k) in itertools.product((1, 2, 3, 4), ((100, 2), (300, 5), (1000, 10))):
        splines = [
            [make_spline(n, k, order=order, noise_std=std, random_state=s)[0] for s in SEEDS]
            for std in (0.01, 0.1)
        ]
        noise = np.random.default_rng(order).normal(size=(len(SEEDS), n))
        rows.append([order, n, k, *(rate(s, order, k) for s in splines), rate(noise, order, 0)])
    return table(
        ["Order", "Samples", "Knots", "Noise 0.01", "Noise 0.1", "None in pure noise"], rows
    )


def other_noise() -> str:
    def remembering(rng, memory: float) -> np.ndarray:
        return lfilter([1], [1, -memory], rng.normal(size=500))

    def rounded(rng) -> np.ndarray:
        return np.round(np.repeat([20, 21], 200) + 0.03 * rng.normal(size=400), 1)

    def turning(rng) -> np.ndarray:
        return np.cumsum(np.repeat([-1, 1.5], [120, 80]) + 0.7 * rng.normal(size=200))

    teeth, odds = np.repeat([0, 1, 0, 1, 0], 100), np.repeat([0.02, 0.3], 300)
    cases = [
        ("Counts at rates 0.1 and 0.6", 1, 1, lambda rng: rng.poisson(np.repeat([0.1, 0.6], 150))),
        ("Counts at rates 1 and 50", 1, 1, lambda rng: rng.poisson(np.repeat([1, 50], [250, 50]))),
        ("Labels that are 1 in 2% and 30%", 1, 1, lambda rng: rng.random(600) < odds),
        ("A step of 1, noise 0.03, rounded to 0.1", 1, 1, rounded),
        ("8 samples of white noise", 1, 0, lambda rng: rng.normal(size=8)),
        ("Steps of 1 in white noise of 1", 1, 4, lambda rng: teeth + remembering(rng, 0)),
        ("Steps of 4 in AR(0.5) noise", 1, 4, lambda rng: 4 * teeth + remembering(rng, 0.5)),
        ("Steps of 6 in AR(0.9) noise", 1, 4, lambda rng: 6 * teeth + remembering(rng, 0.9)),
        ("AR(0.9) noise alone", 1, 0, lambda rng: remembering(rng, 0.9)),
        ("A random walk whose drift turns", 2, 1, turning),
    ]
    rows = []
    for name, order, truth, make in cases:
        signals, cells = [make(np.random.default_rng(1000 + seed)) for seed in SEEDS], []
        for noise in ("white", "correlated"):
            counts = [
                green_omp(f, order=order, boundary="free", noise=noise).n_knots for f in signals
            ]
            cells.append(f"{np.mean(np.equal(counts, truth)):.0%} ({np.median(counts):g})")
        rows.append([name, order, truth, *cells])
    return table(["Signal", "Order", "Knots", '`noise="white"`', '`noise="correlated"`'], rows)


def gasoline() -> str:
    spectra = pd.read_csv(data_dir() / "spectra/gasoline.csv")
    octane, ridge = spectra.pop("octane"), RidgeCV(np.logspace(-8, 1, 19))
    folds = RepeatedKFold(n_splits=5, n_repeats=4, random_state=0)

    def error(model) -> str:
        scores = cross_val_score(model, spectra, octane, cv=folds, scoring="neg_mean_squared_error")
        return f"{np.sqrt(-scores.mean()):.3f}"

    rows = [["The full spectra, 401 values", error(ridge)]]
    for n_knots in (5, 10, 20, 40, 80):
        coder = GreenOMP(n_knots, shared_knots=True, output="code")
        rows.append([f"Codes on {n_knots} shared knots", error(make_pipeline(coder, ridge))])
    return table(["Features", "Root mean squared error (octane)"], rows)


def run() -> str:
    signals = short_signals()
    return f"""## Knots

### Rows of a photograph

Mean PSNR in dB with 13 knots, on `skimage.data.camera()[100:500:50, ::2] / 255`. A free spline
has `order` more coefficients than the others.

{photograph()}

### Against exhaustive search

The default search against the best of all sets of 2, 3 and 4 knots, on {len(signals)} real signals
thinned to at most 50 samples: the titanium heat data, the S&P 500, four series of the Turing
Change Point Dataset, GunPoint traces, and rows of the photograph.

{exhaustive(signals)}

### Counting knots

How often `n_knots="auto"` finds the true number with `boundary="free"`, over {len(SEEDS)} draws of
`make_spline`, whose values run from 0 to 1. A knot that does not stand out from the noise is
missed, which happens first with many cubic pieces.

{counting()}

### Ties and correlated noise

The same share, with the median number of knots in brackets. The AR(1) noise has innovations of
deviation 1.

{other_noise()}

### Codes as features

Ridge regression of the octane number on 60 near-infrared spectra of gasoline (Kalivas, 1997), in
five folds repeated four times. The knots and the ridge penalty are learned inside each fold.

{gasoline()}"""
