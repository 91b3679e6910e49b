"""Calls of every method at given parameters, whose results must never change.

``python -m tests.stored.recorded`` records the calls that ``recorded.npz`` lacks. It replaces none.
"""

from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.ndimage import convolve

import skdiffreg as sd
from skdiffreg.operators import gaussian_blur

FILE = Path(__file__).with_suffix(".npz")
IMAGE_TOL = 1e-6


def scatter(*shape):
    """Values of deviation 1 that look like noise, and depend on no random generator."""
    return np.sqrt(2) * np.sin(np.arange(np.prod(shape)) ** 2.0).reshape(shape)


T = np.arange(120)
CLEAN = np.interp(T, [0, 30, 31, 70, 119], [1, 2, 5, 1, 3])
Y = CLEAN + 0.2 * scatter(120)
ROWS = CLEAN + 0.2 * scatter(3, 120)
GAPPY = np.where(T % 17 < 2, np.nan, Y)
COUNTS = np.round(4 * Y)
WEIGHTS = 1 + T % 3
POSITIONS = (T * 37 % 120) ** 1.3 // 2
PSF = np.array([1, 4, 6, 4, 1]) / 16
SKEWED = np.array([1, 5, 2]) / 8
BLURRED = convolve(CLEAN, PSF) + 0.02 * scatter(120)
MATRIX = gaussian_blur(120, 2)
SHAPES = np.add.outer(CLEAN[::6], CLEAN[::5])
IMAGE = SHAPES + 0.2 * scatter(20, 24)
COLOUR = SHAPES[..., None] + 0.2 * scatter(20, 24, 3)
VOLUME = SHAPES[None, :8, :9] + 0.2 * scatter(6, 8, 9)
IMAGE_PSF = np.outer(SKEWED, SKEWED)
BLURRED_IMAGE = convolve(SHAPES, IMAGE_PSF) + 0.02 * scatter(20, 24)
TABLE = np.column_stack([T, scatter(120)[::-1]])


def denoise(data=Y, beta=1.5, **options):
    return lambda: sd.denoise(data, beta=beta, **options)


def deconvolve(data=BLURRED, psf=PSF, **options):
    return lambda: sd.deconvolve(data, beta=0.05, psf=psf, **options)


def call(function, *arguments, **options):
    return lambda: function(*arguments, **options)


def predict(model, X, y=Y, method="predict"):
    return lambda: getattr(model.fit(X, y), method)(X)


SIGNALS = {
    **{f"denoise order {m}": denoise(order=m) for m in (1, 2, 3, 4)},
    **{f"denoise alpha order {m}": denoise(alpha=1.2, order=m) for m in (1, 2)},
    "denoise gaps": denoise(GAPPY, weights=WEIGHTS),
    "denoise positions": denoise(positions=POSITIONS),
    "denoise spike": denoise(np.where(T == 50, 99, Y)),
    "denoise huber": denoise(loss="huber", noise_std=0.2),
    # Under equal weights, a quantile has many optima.
    "denoise quantile": denoise(loss="quantile", quantile=0.8, weights=2 + scatter(120)),
    "denoise poisson": denoise(COUNTS, loss="poisson"),
    "denoise logistic": denoise(1.0 * (Y > 2.5), loss="logistic"),
    "denoise convex": denoise(constraint="convex"),
    "denoise bounds": denoise(bounds=(1.5, 4)),
    "denoise season": denoise(Y + np.sin(T * np.pi / 6), period=12, harmonics=2),
    "denoise_path": lambda: sd.denoise_path(Y, betas=[9, 1, 0.1]).values,
    "contact_problem": lambda: sd.contact_problem(Y, beta=2).U,
    "inf_convolution": call(sd.inf_convolution, Y, beta1=0.5, beta2=3),
    "baseline": call(sd.baseline, Y, width=20),
    **{f"segment order {m}": call(sd.segment, Y, 3, order=m) for m in (1, 2)},
    "segment poisson": call(sd.segment, COUNTS, 3, loss="poisson"),
    **{f"green_omp order {m}": call(sd.green_omp, Y, 6, order=m) for m in (2, 4)},
    **{
        f"green_omp free order {m}": call(sd.green_omp, Y, 5, order=m, boundary="free")
        for m in (1, 2, 3, 4)
    },
    "green_omp periodic": call(sd.green_omp, Y, 6, boundary="periodic", zero_sum=False),
    "green_omp paper": call(sd.green_omp, GAPPY, 6, refine=None),
    "inpaint": call(sd.inpaint, Y, T % 9 == 4, order=4),
    "deconvolve": deconvolve(),
    **{f"deconvolve order {m}": deconvolve(order=m) for m in (0, 2, (1, 2))},
    "deconvolve neumann": deconvolve(boundary="neumann"),
    "deconvolve poisson": deconvolve(COUNTS, loss="poisson"),
    "deconvolve hot": deconvolve(np.where(T == 50, 99, BLURRED)),
    "deconvolve clipped": deconvolve(BLURRED.clip(max=4)),
    "deconvolve saturation": deconvolve(BLURRED.clip(max=4), saturation=4),
    "deconvolve matrix": deconvolve(MATRIX @ Y, None, operator=MATRIX),
    "pptsvd": call(sd.pptsvd, BLURRED, psf=PSF, k=25),
    **{f"pptsvd order {m}": call(sd.pptsvd, BLURRED, psf=PSF, k=25, order=m) for m in (0, 2, 3)},
    **{
        f"pptsvd {border}": call(sd.pptsvd, BLURRED, psf=SKEWED, k=25, boundary=border)
        for border in ("zero", "periodic", "unknown")
    },
    "pptsvd sparse": call(sd.pptsvd, MATRIX @ Y, scipy.sparse.csr_array(MATRIX), 12),
    "pptsvd lanczos": call(sd.pptsvd, MATRIX @ Y, MATRIX, 8, basis="lanczos"),
    "pptsvd_path": lambda: sd.pptsvd_path(BLURRED, psf=PSF, ks=[5, 20]).values,
    "tsvd": call(sd.tsvd, BLURRED, psf=PSF, k=40),
    "tsvd image": call(sd.tsvd, BLURRED_IMAGE, psf=IMAGE_PSF, k=100),
    "tikhonov": call(sd.tikhonov, BLURRED, psf=PSF, lam=0.1),
    "L1GradientFitDenoiser": call(sd.L1GradientFitDenoiser(1, 2).fit_transform, ROWS),
    "InfConvolutionDenoiser": call(sd.InfConvolutionDenoiser(0.5, 3).fit_transform, ROWS),
    "GreenOMP": call(sd.GreenOMP(6, shared_knots=True, output="code").fit_transform, ROWS),
    "PPTSVD": call(sd.PPTSVD(psf=PSF, k=20).fit_transform, ROWS),
    "L1Deconvolver": call(sd.L1Deconvolver(psf=PSF, beta=0.5).fit_transform, ROWS),
    "Segmenter": call(sd.Segmenter(3).fit_transform, ROWS),
    "BaselineCorrector": call(sd.BaselineCorrector(20).fit_transform, ROWS),
    "TrendFilterRegressor": predict(sd.TrendFilterRegressor(0.02), TABLE[:, :1]),
    "TrendFilterRegressor table": predict(sd.TrendFilterRegressor(0.02), TABLE),
    "FreeKnotRegressor": predict(sd.FreeKnotRegressor(3), TABLE),
    "TrendFilterClassifier": predict(
        sd.TrendFilterClassifier(0.1), TABLE, Y > 2.5, "predict_proba"
    ),
}

IMAGES = {
    **{f"denoise image order {m}": denoise(IMAGE, 0.2, order=m, tol=IMAGE_TOL) for m in (1, 2)},
    "denoise image alpha": denoise(IMAGE, 0.4, alpha=1, tol=IMAGE_TOL),
    "denoise image huber": denoise(IMAGE, 0.2, loss="huber", noise_std=0.2, tol=IMAGE_TOL),
    "denoise image poisson": denoise(np.round(4 * IMAGE), 1, loss="poisson", tol=IMAGE_TOL),
    "denoise colour": denoise(COLOUR * [1, 2, 5], 0.4, channel_axis=-1, tol=IMAGE_TOL),
    "denoise volume": denoise(VOLUME, 0.2, order=1, spacing=(2, 1, 1), tol=IMAGE_TOL),
    "inf_convolution image": call(sd.inf_convolution, IMAGE, beta1=0.2, beta2=0.3, tol=IMAGE_TOL),
    "deconvolve image": deconvolve(BLURRED_IMAGE, IMAGE_PSF, tol=IMAGE_TOL),
    "deconvolve image both": deconvolve(BLURRED_IMAGE, IMAGE_PSF, order=(1, 2), tol=IMAGE_TOL),
    "pptsvd image": call(sd.pptsvd, BLURRED_IMAGE, psf=IMAGE_PSF, k=100, tol=IMAGE_TOL),
}

if __name__ == "__main__":
    record = dict(np.load(FILE)) if FILE.exists() else {}
    for name in SIGNALS.keys() - record.keys():
        record[name] = np.asarray(SIGNALS[name]())
    for name in IMAGES.keys() - record.keys():
        result = IMAGES[name]()
        record[name] = result.values
        record[f"{name} objective"] = result.objective
    np.savez_compressed(FILE, **record)
