"""What deblurring loses when the width of the blur is estimated."""

import warnings

import numpy as np
from scipy import ndimage
from skimage.io import imread

import skdiffreg as sd
from benchmarks.report import data_dir, table
from benchmarks.scenes import bell
from skdiffreg.metrics import psnr


def gains(clean, width, rng):
    """Return the gain in dB with the estimated psf, and with the true one."""
    data = rng.normal(ndimage.convolve(clean, bell(width, 2)), 2)
    results = (
        sd.deconvolve(data, psf=psf).values for psf in (sd.estimate_psf(data), bell(width, 2))
    )
    return [psnr(clean, u, data_range=255) - psnr(clean, data, data_range=255) for u in results]


def run():
    warnings.simplefilter("ignore")
    photographs = [imread(path).astype(float) for path in sorted(data_dir().glob("set12/*.png"))]
    rng, rows = np.random.default_rng(1000), []
    for width in (1, 2, 3):
        blind, informed = np.transpose([gains(clean, width, rng) for clean in photographs])
        figures = blind.mean(), blind.min(), np.mean(informed - blind)
        rows.append([width, *(f"{figure:.2f}" for figure in figures)])
    return f"""## A blur that is not known

`deconvolve` with `estimate_psf`, in dB, on Set12 under a Gaussian blur and noise of 2 grey levels.

{table(["True width", "Mean gain", "Least gain", "Mean loss to the true `psf`"], rows)}"""
