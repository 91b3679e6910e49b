"""The accuracy of `deconvolve`: real and standard blurs, counts, volumes, and beside PP-TSVD."""

import math
import warnings

import numpy as np
import pandas as pd
import scipy.ndimage
import skimage.io
import skimage.restoration

from benchmarks.report import data_dir, table
from skdiffreg import deconvolve, pptsvd
from skdiffreg.datasets import make_spline

BORDER = 20


def bell(sigma, n_axes=2):
    half = math.ceil(4 * sigma)
    psf = np.exp(-((np.indices((2 * half + 1,) * n_axes) - half) ** 2).sum(axis=0) / (2 * sigma**2))
    return psf / psf.sum()


def photograph(number):
    return skimage.io.imread(data_dir() / "set12" / f"{number:02}.png").astype(float)


def psnr(sharp, restored, peak=255, border=0):
    error = (np.asarray(restored, float) - sharp)[(slice(border, -border or None),) * sharp.ndim]
    return 10 * math.log10(peak**2 / np.mean(error**2))


def auto_and_best(data, rate, **options):
    """Rate the automatic beta, and the best one that a walk from there in steps of 1.4 finds."""
    automatic = deconvolve(data, **options)
    scores = {0: rate(automatic)}
    while missing := {(best := max(scores, key=scores.get)) - 1, best + 1} - scores.keys():
        if abs(best) == 12:
            break
        step = max(missing)
        scores[step] = rate(deconvolve(data, beta=automatic.beta * 1.4**step, **options))
    return scores[0], scores[best], automatic


def with_mean(header, scores):
    scores = scores | {"**mean**": np.mean(list(scores.values()), axis=0)}
    return table(header, [[name, *(f"{x:.2f}" for x in row)] for name, row in scores.items()])


def shakes():
    for path in sorted((data_dir() / "levin").glob("*.npz")):
        yield (
            path.stem,
            *(np.load(path)[key].astype(float) for key in ("blurred", "kernel", "sharp")),
        )


def camera_shake():
    scores = {}
    for name, blurred, psf, sharp in shakes():

        def rate(result, sharp=sharp):
            return psnr(sharp, result, 1, BORDER)

        automatic, best, _ = auto_and_best(blurred, rate, psf=psf, order=(1, 2))
        scores[name] = [rate(blurred), rate(deconvolve(blurred, psf=psf)), automatic, best]
    header = ["Photograph", "Blurred", "Defaults", "`order=(1, 2)`", "The same, best `beta`"]
    return with_mean(header, scores)


def six_blurs():
    offsets, binomial = np.arange(-7, 8), np.array([1, 4, 6, 4, 1])
    rational = 1 / (1 + offsets[:, None] ** 2 + offsets**2)
    blurs = {
        "`1 / (1 + i^2 + j^2)`, 2": (rational, 2),
        "`1 / (1 + i^2 + j^2)`, 8": (rational, 8),
        "9 x 9 box, 0.308": (np.ones((9, 9)), 0.308),
        "Binomial, 49": (np.outer(binomial, binomial), 49),
        "Gaussian 1.6, 4": (bell(1.6), 4),
        "Gaussian 0.4, 64": (bell(0.4), 64),
    }
    sharp, rng, scores = photograph(1), np.random.default_rng(0), {}
    for name, (kernel, variance) in blurs.items():
        psf = kernel / kernel.sum()
        data = scipy.ndimage.convolve(sharp, psf, mode="wrap")
        data += rng.normal(0, math.sqrt(variance), sharp.shape)

        def gain(result, data=data):
            return psnr(sharp, result) - psnr(sharp, data)

        periodic = gain(deconvolve(data, psf=psf, boundary="periodic"))
        scores[name] = [*auto_and_best(data, gain, psf=psf)[:2], periodic]
    header = ["Blur, and variance of the noise", "Defaults", "Best `beta`", '`boundary="periodic"`']
    return with_mean(header, scores)


def other_photographs():
    disc = 1.0 * (((np.indices((7, 7)) - 3) ** 2).sum(axis=0) <= 7)
    kernels = [bell(1.3), disc, np.eye(7) + np.eye(7, k=1), [*shakes()][2][2]]
    rng, cut, rows = np.random.default_rng(1), np.s_[100:228, 30:158], []
    for name, error in (("Exact", 0), ("Each entry off by 40%", 0.4)):
        found = []
        for number in range(2, 13):
            sharp, psf = photograph(number), kernels[number % 4] / kernels[number % 4].sum()
            actual = psf * np.exp(rng.normal(0, error, psf.shape))
            data = scipy.ndimage.convolve(sharp, actual / actual.sum())[cut]
            data += rng.normal(0, 0.7 if error else (1, 3, 8)[number % 3], data.shape)

            def rate(result, sharp=sharp):
                return psnr(sharp[cut], result)

            automatic, best, result = auto_and_best(data, rate, psf=psf)
            exact = rate(deconvolve(data, psf=psf, beta=result.beta, tol=2e-4))
            found.append([automatic - rate(data), best - automatic, abs(exact - automatic)])
        gains, losses, costs = np.transpose(found)
        figures = gains.mean(), gains.min(), losses.mean(), losses.max()
        rows.append([name, *(f"{x:.2f}" for x in figures), f"{costs.max():.3f}"])
    header = ["`psf`", "Mean gain", "Least gain", "Mean loss to the best `beta`", "Worst loss"]
    return table([*header, "Most that the default `tol` changes"], rows)


def photons():
    scores, psf = {}, bell(1.5)
    for number in (1, 2, 5):
        sharp = photograph(number) * 60 / photograph(number).max()
        counts = np.random.default_rng(number).poisson(scipy.ndimage.convolve(sharp, psf))
        padded = np.pad(counts.astype(float), BORDER, "symmetric")
        lucy = (
            skimage.restoration.richardson_lucy(padded, psf, steps, clip=False)
            for steps in range(1, 13)
        )
        best = max(psnr(sharp, each[BORDER:-BORDER, BORDER:-BORDER], 60) for each in lucy)
        ours = (deconvolve(counts, psf=psf, loss="poisson", order=order) for order in (1, (1, 2)))
        scores[f"Set12, {number}"] = [
            psnr(sharp, counts, 60),
            best,
            *(psnr(sharp, r, 60) for r in ours),
        ]
    header = ["Photograph", "Counts", "Richardson-Lucy", '`loss="poisson"`', "With `order=(1, 2)`"]
    return with_mean(header, scores)


def decay():
    measured = pd.read_csv(data_dir() / "tcspc" / "atto550_dna.csv")
    counts, response = measured["decay"].to_numpy()[201:3895], measured["irf"].to_numpy()
    psf = response[: 2 * response.argmax() + 1] / response.sum()
    result = deconvolve(counts, psf=psf, loss="poisson")
    fitted = scipy.ndimage.convolve(result.values, psf, mode="nearest")
    least, ratio = result.values.min(), math.sqrt(np.mean((counts - fitted) ** 2 / fitted))
    return (
        f"A fluorescence decay of {len(counts):,} channels, with a measured response of "
        f'{len(psf):,} as `psf` and `loss="poisson"`: the least value is {least:.2g}, '
        f"and the residuals are {ratio:.2f} times the counting noise, RMS."
    )


def volume():
    z, y, x = np.indices((32, 64, 64)) * np.reshape([2, 1, 1], (3, 1, 1, 1)) - 32
    sharp = 1.0 * (z**2 + y**2 + x**2 < 26**2) + ((z - 6) ** 2 + (y + 8) ** 2 + x**2 < 7**2)
    sharp -= 0.6 * ((abs(z + 8) < 7) & (abs(y - 8) < 5) & (abs(x) < 12))
    psf = np.multiply.outer(bell(1.0, 1), bell(1.5))
    data = scipy.ndimage.convolve(sharp, psf) + np.random.default_rng(0).normal(0, 0.05, z.shape)
    gains = [
        psnr(sharp, deconvolve(data, psf=psf, spacing=spacing)) - psnr(sharp, data)
        for spacing in (None, (2, 1, 1))
    ]
    return (
        "Balls and a box in 32 x 64 x 64 voxels, under a Gaussian blur and noise of 0.05, gain "
        f"{gains[0]:.1f} dB by default, and {gains[1]:.1f} dB with their true `spacing=(2, 1, 1)`."
    )


def scenes(kind):
    """Yield sharp data, with its psf and order."""
    for seed in range(3 if kind == "Photographs" else 9):
        rng = np.random.default_rng(seed)
        if kind == "Spikes":
            yield np.bincount(rng.choice(200, 6), rng.uniform(0.5, 1, 6), 200), bell(3, 1), 0
        elif kind == "Steps":
            yield make_spline(200, 5, order=1, random_state=rng)[1], bell(3, 1), 1
        else:
            yield photograph(seed + 1)[60:156, 80:176], bell(1.5), 1


def beside_pptsvd():
    rows = []
    for kind in ("Spikes", "Steps", "Photographs"):
        for noise in (1e-4, 1e-2, 1e-1)[kind == "Photographs" :]:
            errors, rng = [], np.random.default_rng(0)
            for sharp, psf, order in scenes(kind):
                data = scipy.ndimage.convolve(sharp, psf)
                data += noise * data.std() * rng.normal(size=data.shape)
                options = {"psf": psf, "order": order, "boundary": "neumann"}
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "k=")
                    results = deconvolve(data, **options), pptsvd(data, **options)
                errors.append(
                    [np.mean((r.values - sharp) ** 2) ** 0.5 / sharp.std() for r in results]
                )
            wins = sum(ours < theirs for ours, theirs in errors)
            medians = (f"{error:.2g}" for error in np.median(errors, axis=0))
            rows.append([kind, f"{noise:.2%}", *medians, f"{wins} of {len(errors)}"])
    return table(["Data", "Noise", "`deconvolve`", "`pptsvd`", "`deconvolve` is closer in"], rows)


def run():
    return f"""## Deconvolution with a penalty

All arguments are at their defaults unless they are named. "Best" is chosen with the truth at hand.

### Camera shake

PSNR in dB, {BORDER} pixels in from the border, on photographs by Levin, Weiss, Durand and Freeman
with their measured kernels.

{camera_shake()}

### Six standard blurs

Gain in dB on the cameraman of Set12, blurred periodically, on grey levels from 0 to 255.

{six_blurs()}

### Other photographs

In dB, on cuts of 128 x 128 from the other 11 photographs of Set12, under a Gaussian, a disc, a
streak or a shake. The noise is 1, 3 or 8 grey levels, and 0.7 where the `psf` is wrong.

{other_photographs()}

### Counts

PSNR in dB with 60 photons at the peak, under a Gaussian blur of deviation 1.5. scikit-image's
Richardson-Lucy gets a reflected margin, and is stopped at its best step.

{photons()}

{decay()}

### A volume

{volume()}

### Beside PP-TSVD

The median error, relative to the deviation of the truth, under a Gaussian blur. The noise is
relative to that of the blurred data. Both methods are told the order and the boundary.

{beside_pptsvd()}"""
