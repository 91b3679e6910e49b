"""Images with outliers, counts and ties: how good "auto" is."""

import warnings

import numpy as np
from skimage.io import imread

from benchmarks.report import data_dir, table
from skdiffreg import denoise

FACTORS = (0.5, 0.7, 1.4, 2)


def decibels(ratio):
    return 10 * np.log10(ratio)


def judge(truth, image, *, loss="squared"):
    """Return the automatic result's error, its gain over the input, and its loss to hindsight."""
    shown = np.sqrt if loss == "poisson" else np.asarray

    def error(values):
        return np.mean((shown(values) - shown(truth)) ** 2)

    auto = denoise(image, order=1, loss=loss)
    options = {"order": 1, "loss": loss, "noise_std": auto.noise_std, "tol": 1e-3}
    others = [error(denoise(image, beta=k * auto.beta, **options).values) for k in FACTORS]
    own = error(auto.values)
    return own, decibels(error(image) / own), decibels(own / min(own, *others)), auto.noise_std


def summary(found):
    _, gain, loss, _ = np.transpose(found)
    return f"{gain.mean():.1f}", f"{loss.mean():.2f} ({loss.max():.2f})"


def outlier_table(photographs, rng):
    rows = []
    for noise_std, share in ((10, 0.01), (10, 0.05), (20, 0.05), (10, 0.2)):
        found, ratios = [], []
        for clean in photographs:
            noisy, hit = rng.normal(clean, noise_std), rng.random(clean.shape) < share
            salted = np.where(hit, 255 * rng.integers(0, 2, clean.shape), noisy)
            found.append(judge(clean, salted, loss="huber"))
            told = denoise(np.where(hit, np.nan, noisy), order=1, tol=1e-3).values
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The image has gross outliers")
                squared = denoise(salted, order=1).values
            errors = np.array([found[-1][0], np.mean((squared - clean) ** 2)])
            ratios.append(np.sqrt(errors / np.mean((told - clean) ** 2)))
        estimate, against = np.mean(found, axis=0)[3], np.mean(ratios, axis=0)
        rows.append(
            (noise_std, f"{share:.0%}", f"{estimate:.1f}", *summary(found), *against.round(2))
        )
    header = [
        "Noise",
        "Outliers",
        "Estimate",
        "Gain",
        "Loss (worst)",
        "Huber / told",
        "Squared / told",
    ]
    return table(header, rows)


def count_table(photographs, rng):
    rows = []
    for peak in (1, 10, 100):
        rates = [clean * (peak / 255) for clean in photographs]
        rows.append((peak, *summary([judge(r, rng.poisson(r), loss="poisson") for r in rates])))
    return table(["Peak rate", "Gain", "Loss (worst)"], rows)


def tie_table(photographs, rng):
    disc = np.sum((np.indices(photographs[0].shape) - 80) ** 2, axis=0) < 50**2
    kinds = {
        "Counts, peak rate 0.5": lambda x: (x / 510, rng.poisson(x / 510)),
        "0/1 draws": lambda x: (x / 255, 1.0 * (rng.random(x.shape) < x / 255)),
        "Rounded to 16 levels, noise 0.3 levels": lambda x: (
            x / 16,
            rng.normal(x / 16, 0.3).round(),
        ),
        "Saturated at 150, noise 15": lambda x: (x.clip(0, 150), rng.normal(x, 15).clip(None, 150)),
        "A noisy disc on a blank background": lambda x: (x * disc, rng.normal(x, 15) * disc),
    }
    rows = [
        (name, *summary([judge(*make(x)) for x in photographs])) for name, make in kinds.items()
    ]
    return table(["Data", "Gain", "Loss (worst)"], rows)


def run():
    paths, rng = [data_dir() / "set12" / f"0{k}.png" for k in (2, 4, 6)], np.random.default_rng(0)
    photographs = [imread(path)[48:208, 48:208].astype(float) for path in paths]
    return f"""# Image denoising: outliers, counts and ties

Means over 160 x 160 cuts of three photographs of Set12, as collected by Zhang and others, at order
1 with `beta="auto"`. The gain is over the input, and the loss is against the best of four betas
from half to twice the chosen one, both in dB of squared error.

## Salt and pepper, with `loss="huber"`

The last two columns give the RMS error over that of a fit that was told where the outliers are.

{outlier_table(photographs, rng)}

## Counts, with `loss="poisson"`

Errors are those of the square roots of the rates.

{count_table(photographs, rng)}

## Ties, with the default loss

{tie_table(photographs, rng)}"""
