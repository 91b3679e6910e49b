"""What deblurring loses when the width of the blur is estimated."""

import warnings

import numpy as np
from scipy import ndimage
from skimage.io import imread

import skdiffreg as sd
from benchmarks.harm import HARMFUL, harmed_share, mean_gain
from benchmarks.harm_instruments import make_blurred, try_unknown_blur
from benchmarks.report import data_dir, table
from benchmarks.scenes import bell
from skdiffreg.metrics import psnr

PROBLEMS = {"Signals": (1, range(10_000, 10_300)), "Images": (2, range(10_000, 10_080))}


def gains(clean, width, rng):
    """Return the gain in dB with the estimated psf, and with the true one."""
    data = rng.normal(ndimage.convolve(clean, bell(width, 2)), 2)
    results = (
        sd.deconvolve(data, psf=psf).values for psf in (sd.estimate_psf(data), bell(width, 2))
    )
    return [psnr(clean, u, data_range=255) - psnr(clean, data, data_range=255) for u in results]


def harm_row(name, n_axes, seeds):
    outcomes = [try_unknown_blur(make_blurred(seed, n_axes)) for seed in seeds]
    edged = [each for each in outcomes if each.has_edge]
    soft = [each for each in outcomes if not each.has_edge]
    return [
        name,
        len(outcomes),
        *(f"{harmed_share(group):.1%}" for group in (outcomes, edged, soft)),
        *(f"{sum(each.is_refused for each in group)} of {len(group)}" for group in (edged, soft)),
        f"{mean_gain([each for each in outcomes if not each.is_refused]):.1f}",
    ]


def run():
    warnings.simplefilter("ignore")
    photographs = [imread(path).astype(float) for path in sorted(data_dir().glob("set12/*.png"))]
    rng, rows = np.random.default_rng(1000), []
    for width in (1, 2, 3):
        blind, informed = np.transpose([gains(clean, width, rng) for clean in photographs])
        figures = blind.mean(), blind.min(), np.mean(informed - blind)
        rows.append([width, *(f"{figure:.2f}" for figure in figures)])
    harm = [harm_row(name, *problems) for name, problems in PROBLEMS.items()]
    header = ["Data", "Problems", "Harmed", "With an edge", "Without"]
    header += ["Refused, with an edge", "Refused, without", "Mean gain, dB"]
    return f"""## A blur that is not known

`deconvolve` with `estimate_psf`, in dB, on Set12 under a Gaussian blur and noise of 2 grey levels.

{table(["True width", "Mean gain", "Least gain", "Mean loss to the true `psf`"], rows)}

Next, made scenes under several kinds of noise and a Gaussian blur, a box or none. A result is
harmed if its error is over {HARMFUL} times that of the blurred data. A refusal counts as harm if
the scene has a sharp edge. The gain is that of the problems that were not refused.

{table(header, harm)}"""
