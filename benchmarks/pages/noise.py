"""What the automatic parameters lose to the best ones in hindsight, on made and real noise."""

import warnings

import numpy as np
from skimage.transform import iradon

import skdiffreg as sd
from benchmarks import hindsight, scenes
from benchmarks.report import data_dir, table
from skdiffreg.metrics import psnr

FIRST_SEED = 2000  # The rules were developed on lower seeds.


def made_noise():
    rows = []
    for name, method in hindsight.METHODS.items():
        seeds = range(FIRST_SEED, FIRST_SEED + (2 if "images" in name else 4))
        kinds = [hindsight.judge(method, kind, seeds) for kind in scenes.NOISES]
        loss, over_input, warned = np.hstack(kinds)
        means = [f"{each.mean():.1f}" for each, _, _ in kinds]
        silent = np.sum((over_input > 2) & (warned == 0))
        rows.append([name, f"**{loss.mean():.2f}**", *means, f"{silent} of {len(loss)}"])
    return table(["Method", "Mean", *scenes.NOISES, "Silent failures"], rows)


def frames(name, folder, **options):
    scores, channels = [], {"channel_axis": options.get("channel_axis")}
    for file in sorted((data_dir() / folder).glob("*.npz")):
        noisy, clean = (np.load(file)[key].astype(float) for key in ("noisy", "clean"))
        auto = sd.denoise(noisy, **options)
        path = sd.denoise_path(noisy, betas=auto.beta * 2 ** np.arange(-1, 2.1, 0.25), **channels)
        found = [psnr(clean, u, data_range=255) for u in (noisy, auto.values, *path.values)]
        scores.append([*found[:2], max(found[1:])])
    return [name, *(f"{score:.2f}" for score in np.mean(scores, axis=0))]


def tooth():
    sinogram, angles = np.load(data_dir() / "tooth_sinogram.npy"), np.arange(181) * 180 / 181
    reference, views = iradon(sinogram.T, angles), sinogram[::9]
    problem = {"operator": scenes.projector(96, angles[::9]), "image_shape": (96, 96)}
    auto = sd.deconvolve(views, **problem)
    others = (sd.deconvolve(views, beta=auto.beta * 2.0**k, **problem) for k in range(-3, 4))
    images = iradon(views.T, angles[::9]), auto.values, *(each.values for each in others)
    found = [psnr(reference, u, data_range=np.ptp(reference)) for u in images]
    name = "A tooth from 21 of 181 views, `deconvolve`; the input is their back-projection"
    return [name, *(f"{score:.2f}" for score in (*found[:2], max(found[1:])))]


def run():
    warnings.simplefilter("ignore")
    photographs = {"channel_axis": -1, "noise": "correlated"}
    real = [
        frames("Confocal frames (Zhang and others), `denoise`", "confocal"),
        frames('Photographs (Nam and others), `noise="correlated"`', "camera", **photographs),
        tooth(),
    ]
    return f"""## Made noise

The mean loss in dB of the default call to the best parameter of a grid, picked with the truth at
hand. The seeds are fresh. Signals are steps, ramps, peaks and rows of photographs; images are cuts
of photographs; blurs are Gaussian, Hann, box and streak. `denoise` and `green_omp` get
`noise="correlated"` under autoregressive (AR) and smoothed noise, as their warning advises. A
silent failure has twice the error of its input, and no warning.

{made_noise()}

## Real noise

PSNR in dB. These data were in view while the rules were developed. The tooth is from Argonne
National Laboratory.

{table(["Data", "Input", "Automatic", "Best `beta`"], real)}"""
