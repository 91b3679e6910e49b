"""Problems with a known answer, and how often a call with no options makes them worse.

A call gets the data and its blur, and nothing else. A warning excuses nothing.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import skdiffreg as sd
from benchmarks import scenes

HARMFUL = 1.2  # A result is harmed if its error is over so many times its yardstick.
SIGNALS = [
    scenes.steps,
    scenes.ramps,
    scenes.peaks,
    scenes.row,
    scenes.chirp,
    scenes.teeth,
    scenes.heartbeat,
    scenes.pulses,
    scenes.ringing,
    scenes.growth,
    scenes.walk,
]
IMAGES = [scenes.photograph, scenes.texture, scenes.grating, scenes.tiles, scenes.fibres]
RECORDED = {scenes.row, scenes.heartbeat, scenes.photograph, scenes.texture}
# Integral equations on the unit square. The first is a sensor that responds slowly.
KERNELS = [
    lambda t, s: np.exp(-5 * np.abs(t - s)) * (s <= t),
    lambda t, s: 1 / (0.02 + (t - s) ** 2),
    lambda t, s: np.exp(-10 * t * s),
    lambda t, s: np.sqrt(np.maximum(t - s, 0)),
]


class Problem(NamedTuple):
    """Some data, the answer, the arguments that describe the blur, and the error to beat."""

    data: np.ndarray
    clean: np.ndarray
    blur: dict
    yardstick: float
    noise: str


class Job(NamedTuple):
    """A function, and the maker of its problems. ``slack`` multiplies their yardstick."""

    function: Callable
    make_problem: Callable[[np.random.Generator], Problem]
    slack: float = 1.0


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def _pick(choices, rng):
    return list(choices)[rng.integers(len(choices))]


def _observe(clean, blurred, blur, std, rng):
    noise = _pick(scenes.NOISES, rng)
    data = scenes.NOISES[noise](blurred, std, rng)
    return Problem(data, clean, blur, rms(data - clean), noise)


def noisy(rng, shapes=SIGNALS, sizes=(100, 2000)):
    scene = _pick(shapes, rng)
    clean = scene(round(scenes.log_uniform(*sizes, rng)), rng)
    std = clean.std() * scenes.log_uniform(0.01, 0.5, rng)
    if scene in RECORDED:  # It has noise of its own, which counts as clean here.
        std = max(std, 1.2 * np.median(np.abs(np.diff(clean, 2))))
    return _observe(clean, clean, {}, std, rng)


def blurred(rng, shapes=SIGNALS, sizes=(150, 600), blurs=scenes.SIGNAL_BLURS):
    clean = _pick(shapes, rng)(round(scenes.log_uniform(*sizes, rng)), rng)
    psf = _pick(blurs.values(), rng)
    margin = rng.choice([0, len(psf) // 2])  # Half of the records are cuts of a larger scene.
    inside = tuple(slice(margin, side - margin) for side in clean.shape)
    std = clean.std() * scenes.log_uniform(0.003, 0.1, rng)
    return _observe(clean[inside], ndimage.convolve(clean, psf)[inside], {"psf": psf}, std, rng)


def transformed(rng, n=100):
    """Return an integral equation. Its yardstick is the best smooth solution in hindsight."""
    points = (np.arange(n) + 0.5) / n
    operator = _pick(KERNELS, rng)(points[:, None], points) / n
    clean = _pick([scenes.steps, scenes.ramps, scenes.growth], rng)(n, rng)
    exact = operator @ clean
    data = rng.normal(exact, rms(exact) * scenes.log_uniform(1e-4, 1e-2, rng))
    differences = np.diff(np.eye(n), axis=0)
    roughness = np.linalg.norm(operator, 2) ** 2 * differences.T @ differences
    solutions = (
        np.linalg.solve(operator.T @ operator + weight * roughness, operator.T @ data)
        for weight in np.geomspace(1e-10, 1e4, 29)
    )
    best = min(rms(each - clean) for each in solutions)
    return Problem(data, clean, {"operator": operator}, best, "White")


noisy_image = partial(noisy, shapes=IMAGES, sizes=(64, 160))
blurred_image = partial(blurred, shapes=IMAGES, sizes=(56, 80), blurs=scenes.IMAGE_BLURS)
JOBS = {
    "`denoise`, signals": Job(sd.denoise, noisy),
    "`denoise`, images": Job(sd.denoise, noisy_image),
    "`green_omp`": Job(sd.green_omp, noisy, slack=1.5),
    "`pptsvd`, signals": Job(sd.pptsvd, blurred),
    "`pptsvd`, images": Job(sd.pptsvd, blurred_image),
    "`pptsvd`, operators": Job(sd.pptsvd, transformed, slack=2),
    "`deconvolve`, signals": Job(sd.deconvolve, blurred),
    "`deconvolve`, images": Job(sd.deconvolve, blurred_image),
    "`deconvolve`, operators": Job(sd.deconvolve, transformed, slack=2),
    "`tsvd`, signals": Job(sd.tsvd, blurred),
    "`tikhonov`, signals": Job(sd.tikhonov, blurred),
}


class Outcome(NamedTuple):
    """A result's error over its yardstick, the kind of its noise, and whether the call warned."""

    ratio: float
    noise: str
    warned: bool


def try_default(job, seed):
    problem = job.make_problem(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = job.function(problem.data, **problem.blur)
    ratio = rms(result.values - problem.clean) / (job.slack * problem.yardstick)
    return Outcome(ratio, problem.noise, bool(caught))


def harmed_share(outcomes):
    return float(np.mean([not each.ratio <= HARMFUL for each in outcomes]))


def mean_gain(outcomes):
    """Return the mean gain in dB. An exact result counts as 60."""
    return float(-20 * np.mean(np.log10([max(each.ratio, 1e-3) for each in outcomes])))


def summary(job, yardstick, seeds=range(10_000, 10_400)):
    """Describe the harm and the gain of a job on fresh seeds, in one sentence."""
    outcomes = [try_default(job, seed) for seed in seeds]
    return (
        f"Of {len(seeds)} fresh problems, {harmed_share(outcomes):.1%} end with over {HARMFUL} "
        f"times the error of\n{yardstick}, and the mean gain on it is {mean_gain(outcomes):.1f} dB."
    )
