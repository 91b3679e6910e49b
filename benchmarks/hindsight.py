"""The judge of automatic parameters: their loss to the best parameter in hindsight."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import ndimage

import skdiffreg as sd
from benchmarks import scenes


@dataclass(frozen=True)
class Case:
    clean: np.ndarray
    data: np.ndarray
    options: dict = field(default_factory=dict)

    def error(self, values):
        return float(np.sqrt(np.mean((np.asarray(values) - self.clean) ** 2)))


@dataclass(frozen=True)
class Method:
    """A call, its cases for a kind of noise and a seed, and its solutions along a grid."""

    call: Callable
    cases: Callable
    path: Callable
    takes_correlated: bool = False  # Whether its default is noise="white".


def signal_cases(kind, seed, shapes=(scenes.steps, scenes.ramps, scenes.peaks), **options):
    for k, (scene, std) in enumerate(itertools.product(shapes, (0.03, 0.1))):
        rng = np.random.default_rng([seed, k])
        clean = scene(1000, rng)
        order = 1 if scene is scenes.steps else 2
        yield Case(clean, scenes.NOISES[kind](clean, std, rng), {"order": order, **options})


def blurred_signal_cases(kind, seed):
    shapes, blurs = (scenes.steps, scenes.peaks, scenes.row), scenes.SIGNAL_BLURS.values()
    for k, (scene, psf) in enumerate(itertools.product(shapes, blurs)):
        rng = np.random.default_rng([seed, k])
        clean, std = scene(400, rng), rng.choice([0.005, 0.015, 0.04])
        yield Case(clean, scenes.NOISES[kind](ndimage.convolve(clean, psf), std, rng), {"psf": psf})


def image_cases(kind, seed):
    for k, std in enumerate((0.03, 0.1)):
        rng = np.random.default_rng([seed, k])
        clean = scenes.photograph(160, rng)
        yield Case(clean, scenes.NOISES[kind](clean, std, rng), {"order": 1})


def blurred_image_cases(kind, seed):
    for k, psf in enumerate(scenes.IMAGE_BLURS.values()):
        rng = np.random.default_rng([seed, k])
        clean, std = scenes.photograph(128, rng), rng.choice([0.005, 0.015, 0.04])
        yield Case(clean, scenes.NOISES[kind](ndimage.convolve(clean, psf), std, rng), {"psf": psf})


def along(call, name, grid):
    """Return a path that calls a function once for each value of a parameter."""
    return lambda case: (call(case.data, **{name: value}, **case.options) for value in grid)


def denoise_path(case):
    grid = np.geomspace(1e3, 3e-3, 45) if case.data.ndim == 1 else np.geomspace(3, 3e-3, 26)
    return sd.denoise_path(case.data, betas=grid, noise_std=0, **case.options).values


def pptsvd_path(case):
    ks = np.unique(np.geomspace(1, 160, 50).round().astype(int))
    return sd.pptsvd_path(case.data, ks=ks, noise_std=0, **case.options).values


METHODS = {
    "`denoise`, signals": Method(sd.denoise, signal_cases, denoise_path, True),
    "`denoise`, images": Method(sd.denoise, image_cases, denoise_path, True),
    "`green_omp`": Method(
        sd.green_omp,
        partial(signal_cases, boundary="free"),
        along(sd.green_omp, "n_knots", [*range(12), *range(12, 34, 3)]),
        True,
    ),
    "`deconvolve`, signals": Method(
        sd.deconvolve,
        blurred_signal_cases,
        along(sd.deconvolve, "beta", np.geomspace(30, 1e-4, 32)),
    ),
    "`deconvolve`, images": Method(
        sd.deconvolve, blurred_image_cases, along(sd.deconvolve, "beta", np.geomspace(1, 3e-5, 20))
    ),
    "`pptsvd`": Method(sd.pptsvd, blurred_signal_cases, pptsvd_path),
    "`tsvd`": Method(
        sd.tsvd, blurred_signal_cases, along(sd.tsvd, "k", np.geomspace(2, 250, 40).astype(int))
    ),
    "`tikhonov`": Method(
        sd.tikhonov, blurred_signal_cases, along(sd.tikhonov, "lam", np.geomspace(3, 1e-3, 36))
    ),
}


def best_error(method, case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return min(map(case.error, method.path(case)))


def automatic_error(method, kind, case):
    """Return the error of the default call, and whether it warned."""
    told = {"noise": "correlated"} if method.takes_correlated and kind in scenes.CORRELATED else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return case.error(method.call(case.data, **case.options, **told)), bool(caught)


def judge(method, kind, seeds):
    """Return, for each case, the loss in dB, the error over the input's, and whether it warned."""
    rows = []
    for case in itertools.chain.from_iterable(method.cases(kind, seed) for seed in seeds):
        error, warned = automatic_error(method, kind, case)
        loss = max(20 * np.log10(error / best_error(method, case)), 0)
        rows.append((loss, error / case.error(case.data), warned))
    return np.transpose(rows)
