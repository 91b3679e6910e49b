"""The accuracy of PP-TSVD: the automatic k, borders, real blur, Lanczos and the baselines."""

import itertools
import warnings

import numpy as np
import scipy.ndimage
import skimage.data
import skimage.restoration
from skimage.metrics import peak_signal_noise_ratio
from skimage.transform import resize

from benchmarks.report import data_dir, table
from skdiffreg import pptsvd, pptsvd_path, tikhonov, tsvd
from skdiffreg.datasets import make_doppler, make_spline
from skdiffreg.deconvolution._blur.extension import extend, extended_shape, window
from skdiffreg.operators import gaussian_blur

N = 200
WIDTHS, NOISES, SEEDS = (1.5, 4.0), (0.001, 0.01, 0.05), range(3)
SHAPES = {"spikes": 0, "steps": 1, "ramps": 2, "Doppler": 2, "quadratic pieces": 3}
BORDER = 20
BOUNDARIES = [("neumann", "reflect"), ("zero", "constant"), ("periodic", "wrap")]
PHOTOGRAPHS = [skimage.data.camera() / 255, skimage.data.astronaut().mean(axis=2) / 255]


def make_sharp(shape, rng):
    if shape == "Doppler":
        return make_doppler(N)[1]
    if shape == "spikes":
        return np.bincount(rng.choice(N, 6, replace=False), rng.uniform(0.5, 1, 6), N)
    return make_spline(N, 5, order=SHAPES[shape], random_state=rng)[1]


def signal_problems(shape, seeds):
    for width, noise, seed in itertools.product(WIDTHS, NOISES, seeds):
        rng = np.random.default_rng(seed)
        sharp, blur = make_sharp(shape, rng), gaussian_blur(N, width)
        data = blur @ sharp
        yield data + noise * data.std() * rng.normal(size=N), blur, sharp


def errors(data, blur, sharp, order, basis):
    """Return the relative error at the best k in hindsight, and at k="auto"."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "k=.* is (above the numerical rank|the largest value)")
        path = pptsvd_path(data, blur, ks=range(1, 151), order=order, basis=basis)
        automatic = pptsvd(data, blur, order=order, basis=basis).values
    misses = np.linalg.norm(np.vstack([path.values, automatic]) - sharp, axis=1)
    return np.array([misses.min(), misses[-1]]) / np.linalg.norm(sharp)


def automatic_k():
    ratios = {}
    for shape, order in SHAPES.items():
        found = np.array([errors(*p, order, "svd") for p in signal_problems(shape, SEEDS)])
        ratios[f"{shape}, order {order}"] = found[:, 1] / found[:, 0]
    ratios["**all**"] = np.concatenate(list(ratios.values()))
    rows = [
        [name, len(values), *(f"{q:.2f}" for q in np.percentile(values, [50, 90, 100]))]
        for name, values in ratios.items()
    ]
    return table(["Signal", "Problems", "Median", "90th percentile", "Worst"], rows)


def lanczos():
    rows = []
    for shape, order in SHAPES.items():
        problems = list(signal_problems(shape, [0]))
        medians = [
            np.median([errors(*problem, order, basis) for problem in problems], axis=0)
            for basis in ("svd", "lanczos")
        ]
        rows.append([f"{shape}, order {order}", *(f"{e:.3f}" for e in np.ravel(medians))])
    return table(["Signal", "SVD, best", "SVD, auto", "Lanczos, best", "Lanczos, auto"], rows)


def random_scene(ndim, rng):
    """Return a signal or a part of a photograph, from 0 to 1, and a blur for it."""
    photograph = PHOTOGRAPHS[rng.integers(len(PHOTOGRAPHS))]
    side = (N, 64)[ndim - 1] + 2 * BORDER
    top, left = (rng.integers(length - side) for length in photograph.shape)
    deviation = rng.uniform(1, 4 / ndim)
    bell = np.exp(
        -((np.arange(-round(3.5 * deviation), 3.5 * deviation + 0.5) / deviation) ** 2) / 2
    )
    box, lopsided = np.ones(rng.choice([5, 7, 9])), np.r_[0, 0, 0, np.exp(-np.arange(6) / 2)]
    psf = (bell, box, lopsided)[rng.integers(3)]
    if ndim == 2:
        scene, psf = photograph[top : top + side, left : left + side], np.outer(psf, psf)
    elif rng.random() < 0.5:
        scene = photograph[top, left : left + side]
    else:
        scene = make_spline(side, 5, order=1, random_state=rng)[1]
    return (scene - scene.min()) / np.ptp(scene), psf / psf.sum()


def borders(ndim, n_agreeing, n_cuts):
    rng, inside = np.random.default_rng(ndim), (slice(BORDER, -BORDER),) * ndim
    alarms, noticed, ratios = 0, [], []
    for i in range(n_agreeing + n_cuts):
        (scene, psf), (boundary, mode) = random_scene(ndim, rng), BOUNDARIES[i % 3]
        sharp = scene[inside]
        noise = rng.choice([0, 0.001, 0.01]) * rng.normal(size=sharp.shape)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if i < n_agreeing:
                data = scipy.ndimage.convolve(sharp, psf, mode=mode) + noise
                tsvd(data, psf=psf, boundary=boundary, k=1)
                alarms += bool(caught)
                continue
            data = scipy.ndimage.convolve(scene, psf)[inside] + noise
            result = pptsvd(data, psf=psf, tol=1e-2 if ndim == 2 else None)
        noticed.append(result.boundary == "unknown")
        ratios.append(np.linalg.norm(result.values - sharp) / np.linalg.norm(data - sharp))
    ratios, noticed = np.array(ratios), np.array(noticed)
    return [
        (f"Signals of {N}", "Photographs of 64 x 64")[ndim - 1],
        f"{alarms} of {n_agreeing}",
        f"{noticed.sum()} of {n_cuts}",
        f"{np.median(ratios):.2f}",
        f"{ratios.max():.2f}",
        np.count_nonzero(ratios[~noticed] > 1),
    ]


def psnr(sharp, restored, border=0):
    inner = np.s_[border : -border or None, border : -border or None]
    return peak_signal_noise_ratio(sharp[inner], restored[inner].astype(float), data_range=1)


def best_wiener(blurred, kernel, sharp, *, extended):
    shape = extended_shape(blurred.shape, kernel.shape) if extended else blurred.shape
    padded = extend(blurred, shape, np.abs(np.fft.rfft2(kernel, shape))) if extended else blurred
    crop = window(blurred.shape, shape)
    return max(
        psnr(sharp, skimage.restoration.wiener(padded, kernel, balance)[crop], BORDER)
        for balance in np.geomspace(1e-4, 1, 25)
    )


def camera_shake():
    scores = {}
    for path in sorted((data_dir() / "levin").glob("*.npz")):
        blurred, kernel, sharp = (
            np.load(path)[name].astype(float) for name in ("blurred", "kernel", "sharp")
        )
        ks = np.geomspace(25_000, 80_000, 8).astype(int)
        solutions = pptsvd_path(blurred, psf=kernel, ks=ks, tol=1e-3).values
        automatic = psnr(sharp, pptsvd(blurred, psf=kernel).values, BORDER)
        scores[path.stem] = [
            psnr(sharp, blurred, BORDER),
            max(automatic, *(psnr(sharp, values, BORDER) for values in solutions)),
            automatic,
            max(psnr(sharp, tsvd(blurred, psf=kernel, k=k).values, BORDER) for k in ks),
            best_wiener(blurred, kernel, sharp, extended=False),
            best_wiener(blurred, kernel, sharp, extended=True),
        ]
    scores["**mean**"] = np.mean(list(scores.values()), axis=0)
    header = ["Photograph", "Blurred", "PP-TSVD, best", "PP-TSVD, auto", "TSVD, best"]
    rows = [[name, *(f"{score:.2f}" for score in row)] for name, row in scores.items()]
    return table([*header, "Wiener, best", "Wiener on an extended image, best"], rows)


def baselines():
    images = {
        "Shepp-Logan phantom": resize(skimage.data.shepp_logan_phantom(), (128, 128), order=0),
        "Camera photograph": resize(skimage.data.camera(), (128, 128)),
    }
    blur, ks, rows = gaussian_blur(128, 1.5), np.geomspace(1000, 6000, 11).astype(int), []
    pair = (blur, blur)
    for name, sharp in images.items():
        data = blur @ sharp @ blur.T + 0.005 * np.random.default_rng(0).normal(size=sharp.shape)
        steps = pptsvd_path(data, pair, ks=[5, 10, 20, 40, 80], basis="lanczos", tol=1e-2)
        candidates = [
            pptsvd_path(data, pair, ks=ks, tol=1e-3).values,
            [pptsvd(data, pair).values],
            steps.values,
            [tikhonov(data, pair, lam).values for lam in np.geomspace(1e-3, 0.3, 25)],
            [tikhonov(data, pair).values],
            [tsvd(data, pair, k).values for k in ks],
        ]
        rows.append([name, *(f"{max(psnr(sharp, z) for z in some):.2f}" for some in candidates)])
    header = ["Image", "PP-TSVD, best", "PP-TSVD, auto", "PP-TSVD on Lanczos vectors, best"]
    return table([*header, "Tikhonov, best", "Tikhonov, auto", "TSVD, best"], rows)


def run():
    shake = camera_shake()
    header = ["Data", "False alarms", "Cuts noticed", "Median", "Worst", "Above 1, unnoticed"]
    return f"""## PP-TSVD

"Best" is the best parameter in hindsight. These signals and images were in view while the rules
were developed.

### The automatic `k` for signals

Signals of {N} samples are blurred by Gaussians of standard deviation 1.5 and 4 samples. The noise
is 0.1%, 1% and 5% of the blurred signal's standard deviation, with {len(SEEDS)} seeds. The table
gives the error at `k="auto"` divided by the error at the best `k` from 1 to 150, so 1 is ideal.

{automatic_k()}

### Borders

Steps, rows of photographs and parts of photographs are blurred by Gaussian, box and lopsided
kernels, with noise of 0, 0.1% or 1% of their range. A false alarm is a warning for data that was
blurred with the stated boundary, a third each of the three. A cut comes from a larger blurred
scene, and goes to `pptsvd` with the default boundary; the last three columns are about its error
divided by the error of the input.

{table(header, [borders(1, 600, 120), borders(2, 150, 40)])}

### Real camera shake

PSNR in dB on four photographs with measured kernels, from Levin, Weiss, Durand and Freeman (2009),
leaving out {BORDER} pixels at each border. PP-TSVD has order 1. Wiener is
`skimage.restoration.wiener`; in the last column the image is first extended in the same way as
for PP-TSVD.

{shake}

### Lanczos vectors against singular vectors

Median relative error on the signals above, for one seed.

{lanczos()}

### PP-TSVD against the smooth solutions

PSNR in dB for 128 x 128 images from 0 to 1, with a Gaussian blur of 1.5 pixels and noise of 0.005.

{baselines()}"""
