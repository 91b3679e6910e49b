"""Spectra with a known baseline, scenes under an unknown blur, and how often a default call harms.

A call gets the data and nothing else. A warning excuses nothing.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import skdiffreg as sd
from benchmarks import scenes, spectra
from benchmarks.harm import IMAGES, SIGNALS, rms

BASELINES = spectra.BASELINES | {
    "flat": lambda x, rng: np.zeros(len(x)),
    "steep end": lambda x, rng: (
        rng.uniform(5, 30) * np.exp(-rng.choice([x, 1 - x]) * rng.uniform(6, 15))
    ),
    "ramp": lambda x, rng: rng.normal(0, 5) * np.tanh((x - rng.uniform(0.3, 0.7)) / 0.15),
}
NOISES = ["White", "White", "Detector", "AR(0.5)", "Smoothed", "Heavy tails", "Rounded"]
DIRECTIONS = {"up": 0.7, "down": 0.2, "both": 0.1}
EDGED = {
    scenes.steps,
    scenes.teeth,
    scenes.pulses,
    scenes.row,
    scenes.photograph,
    scenes.texture,
    scenes.tiles,
}
SHARP_STEP = 0.25  # Of a scene's range, between two neighbours.


class Spectrum(NamedTuple):
    """Some data, its baseline, the direction of its peaks, and the kinds of its parts."""

    data: np.ndarray
    baseline: np.ndarray
    direction: str
    kinds: tuple[str, ...]


def make_spectrum(seed):
    """Return 2 to 25 peaks anywhere on a baseline. In a fifth of the spectra one peak towers."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, round(scenes.log_uniform(200, 4000, rng)))
    shape, curve, noise = (
        str(rng.choice(list(each))) for each in (spectra.PEAKS, BASELINES, NOISES)
    )
    direction = str(rng.choice(list(DIRECTIONS), p=list(DIRECTIONS.values())))
    count = round(scenes.log_uniform(2, 25, rng))
    widths = scenes.log_uniform(0.003, 0.03, rng) * rng.uniform(0.3, 1, count)
    heights = rng.uniform(1, 12, count)
    if rng.random() < 0.2:
        heights[0] *= scenes.log_uniform(10, 1000, rng)
    if direction == "both":
        heights[1::2] *= -1
    peaks = spectra.PEAKS[shape]((x[:, None] - rng.uniform(0.02, 0.98, count)) / widths) @ heights
    baseline = BASELINES[curve](x, rng)
    clean = baseline + (-peaks if direction == "down" else peaks)
    offset = 1 - clean.min()  # A detector counts nothing below 0.
    data = scenes.NOISES[noise](clean + offset, scenes.log_uniform(0.01, 0.5, rng), rng)
    return Spectrum(data, baseline + offset, direction, (shape, curve, noise))


def own_error(spectrum):
    with warnings.catch_warnings(action="ignore"):
        return rms(sd.baseline(spectrum.data).values - spectrum.baseline)


def peer_error(method, spectrum):
    """Return the error of a method for peaks that point up. It gets a transmittance negated."""
    sign = -1 if spectrum.direction == "down" else 1
    with warnings.catch_warnings(action="ignore"):
        return rms(sign * method(sign * spectrum.data) - spectrum.baseline)


class Blurred(NamedTuple):
    """Some data, the scene behind it, whether that has a sharp edge, and the kinds of its parts."""

    data: np.ndarray
    clean: np.ndarray
    has_edge: bool
    kinds: tuple[str, ...]


def make_blurred(seed, n_axes):
    """Return a scene under a Gaussian blur; a tenth have a box instead, and a tenth no blur."""
    rng = np.random.default_rng(seed)
    shapes, sizes, widest = (SIGNALS, (150, 1500), 5) if n_axes == 1 else (IMAGES, (64, 128), 3)
    scene = rng.choice(shapes)
    clean = scene(round(scenes.log_uniform(*sizes, rng)), rng)
    width = scenes.log_uniform(1, widest, rng)
    blur = str(rng.choice(["Gaussian", "box", "none"], p=[0.8, 0.1, 0.1]))
    blurred = {
        "Gaussian": ndimage.gaussian_filter(clean, width),
        "box": ndimage.uniform_filter(clean, 2 * round(1.5 * width) + 1),
        "none": clean,
    }[blur]
    std = clean.std() * scenes.log_uniform(0.003, 0.1, rng)
    noise = str(rng.choice(NOISES))
    steepest = max(np.abs(np.diff(clean, axis=axis)).max() for axis in range(n_axes))
    has_edge = scene in EDGED and steepest >= SHARP_STEP * np.ptp(clean)
    data = scenes.NOISES[noise](blurred, std, rng)
    return Blurred(data, clean, bool(has_edge), (scene.__name__, blur, noise))


class Deblurring(NamedTuple):
    """A result's error over the input's, whether the data was refused, and whether it was sharp.

    A refusal leaves the input, so its ratio is 1; but that of a scene with an edge is a loss.
    """

    ratio: float
    is_refused: bool
    has_edge: bool


def try_unknown_blur(problem):
    with warnings.catch_warnings(action="ignore"):
        try:
            psf = sd.estimate_psf(problem.data)
        except ValueError:
            return Deblurring(np.inf if problem.has_edge else 1.0, True, problem.has_edge)
        values = sd.deconvolve(problem.data, psf=psf).values
    ratio = rms(values - problem.clean) / rms(problem.data - problem.clean)
    return Deblurring(ratio, False, problem.has_edge)
