"""How often a default call does harm, and what it gains, on made and on real noise."""

import itertools
import warnings

import numpy as np
from skimage.transform import iradon

import skdiffreg as sd
from benchmarks import harm, scenes
from benchmarks.report import data_dir, table
from skdiffreg.metrics import psnr

FIRST_SEED = 2000  # The rules were developed on lower seeds.
BY_NOISE = {"`denoise`, signals", "`green_omp`", "`pptsvd`, signals", "`deconvolve`, signals"}


def made_noise():
    rows, by_noise = [], []
    for name, job in harm.JOBS.items():
        count = 90 if "images" in name else 900
        outcomes = [harm.try_default(job, FIRST_SEED + seed) for seed in range(count)]
        worst, warned = max(o.ratio for o in outcomes), np.mean([o.warned for o in outcomes])
        harmed, gain = harm.harmed_share(outcomes), harm.mean_gain(outcomes)
        rows.append([name, count, f"{harmed:.1%}", f"{worst:.1f}", f"{gain:.1f}", f"{warned:.1%}"])
        if name in BY_NOISE:
            groups = ([o for o in outcomes if o.noise == kind] for kind in scenes.NOISES)
            by_noise.append([name, *(f"{harm.mean_gain(group):.1f}" for group in groups)])
    return (
        table(["Call", "Problems", "Harmed", "Worst", "Gain", "Warned"], rows),
        table(["Gain by noise", *scenes.NOISES], by_noise),
    )


def automatic_order():
    rows = []
    kinds = {"real": [scenes.row, scenes.heartbeat], "all": harm.SIGNALS}
    for function, (kind, shapes) in itertools.product((sd.denoise, sd.green_omp), kinds.items()):
        losses = []
        for seed in range(FIRST_SEED, FIRST_SEED + 150):
            problem = harm.noisy(np.random.default_rng(seed), shapes)
            errors = {
                order: harm.rms(function(problem.data, order=order).values - problem.clean)
                for order in (1, 2, 3, 4, "auto")
            }
            best = min(errors[order] for order in (1, 2, 3, 4))
            losses.append([20 * np.log10(errors[order] / best) for order in ("auto", 2)])
        means = (f"{each:.2f}" for each in np.mean(losses, axis=0))
        rows.append([f"`{function.__name__}`, {kind} signals", *means])
    return table(["Call", '`order="auto"`', "`order=2`"], rows)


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
    others = (
        sd.deconvolve(views, beta=auto.beta * 2.0**k, order=auto.order, **problem)
        for k in range(-3, 4)
    )
    images = iradon(views.T, angles[::9]), auto.values, *(each.values for each in others)
    found = [psnr(reference, u, data_range=np.ptp(reference)) for u in images]
    name = "A tooth from 21 of 181 views, `deconvolve`; the input is their back-projection"
    return [name, *(f"{score:.2f}" for score in (*found[:2], max(found[1:])))]


def run():
    warnings.simplefilter("ignore")
    photographs = {"channel_axis": -1}
    real = [
        frames("Confocal frames (Zhang and others), `denoise`", "confocal"),
        frames("Photographs (Nam and others), `denoise`", "camera", **photographs),
        tooth(),
    ]
    overall, by_noise = made_noise()
    return f"""## Made noise

Each call gets its data and its blur, and no option. The seeds are fresh. A result is harmed if its
error is over 1.2 times that of its input, whether or not the call warned. "Worst" is the largest
such ratio, and "Gain" the mean fall of the error, in dB. Two yardsticks stand in for the input's
error: 1.5 times it for `green_omp`, which trades some error for few knots; and under a general
operator, twice that of the best smooth solution in hindsight.

The signals are steps, ramps, peaks, chirps, teeth, pulses, ringing, growth, random walks, an ECG
and rows of photographs. The images are photographs, textures, gratings, tiles and fibres. Half of
the blurred records are cuts from a larger scene. The warnings are mostly those for random walks.

{overall}

{by_noise}

## The order

The mean loss in dB to the best order from 1 to 4 in hindsight, on 150 of the problems above. The
real signals are the ECG and the rows of photographs.

{automatic_order()}

## Real noise

PSNR in dB. These data were in view while the rules were developed. The tooth is from Argonne
National Laboratory.

{table(["Data", "Input", "Automatic", "Best `beta`"], real)}"""
