"""What automatic choices, searches, many rows and large sizes cost, beside their goals."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import skimage.data
from scipy import ndimage
from scipy.interpolate import make_smoothing_spline
from scipy.special import expit
from skimage import restoration
from sklearn.model_selection import GridSearchCV

import skdiffreg as sd
from benchmarks import harm, scenes
from benchmarks.report import table
from benchmarks.timing import best_time, duration, machine, optional, times, warm_time

whittaker = optional("whittaker_eilers")


class Pair(NamedTuple):
    """Some work, what it is measured against, the goal for their ratio, and the two calls."""

    work: str
    beside: str
    goal: float
    call: object
    other: object


def noisy_rows(scene, n_rows, length, rng, psf=(1.0,)):
    clean = np.array([scene(length, rng) for _ in range(n_rows)])
    return rng.normal(ndimage.convolve1d(clean, psf), 0.05)


def automatic_beta(rng):
    [signal] = noisy_rows(scenes.heartbeat, 1, 20_000, rng)
    given = partial(sd.denoise, signal, beta=sd.denoise(signal).beta)
    yield Pair("`denoise`, 20,000 samples", "At its `beta`", 8, partial(sd.denoise, signal), given)


def grid_searches(rng):
    psf = scenes.bell(2)
    rows = noisy_rows(scenes.ramps, 100, 500, rng, psf)
    for make, name, values in [
        (sd.L1GradientFitDenoiser, "beta", [0.1, 0.3, 1, 3, 10]),
        (partial(sd.PPTSVD, psf=psf), "k", [5, 10, 15, 20, 30]),
    ]:
        search = GridSearchCV(make(), {name: values})
        models = [make(**{name: value}).fit(rows[:2]) for value in values]
        yield Pair(
            f"`GridSearchCV` over `{name}`, five folds, 100 rows of 500",
            "One solve of each row at each value",
            7,
            partial(search.fit, rows),
            lambda models=models: [each.transform(rows) for each in models],
        )


def short_rows(rng):
    rows = noisy_rows(scenes.ramps, 500, 200, rng)
    denoiser = partial(sd.L1GradientFitDenoiser, beta=0.5)
    plain = partial(denoiser().fit(rows[:2]).transform, rows)
    for name, goal, model in [
        ("Huber's loss", 12, denoiser(loss="huber")),
        ("a quantile", 12, denoiser(beta=5, loss="quantile")),
        ("bounds", 12, denoiser(bounds=(0.2, 0.8))),
        ("`GreenOMP(10)`", 30, sd.GreenOMP(10)),
        ("`InfConvolutionDenoiser`", 30, sd.InfConvolutionDenoiser(0.2, 0.5)),
        ("`L1Deconvolver`", 30, sd.L1Deconvolver(psf=scenes.bell(1), beta=0.1)),
        ("`BaselineCorrector`", 30, sd.BaselineCorrector(width=40)),
    ]:
        call = partial(model.fit(rows[:2]).transform, rows)
        yield Pair(f"500 rows of 200, {name}", "The plain denoiser", goal, call, plain)


def many_pieces(rng):
    small, large = (rng.normal(size=n).cumsum() for n in (2000, 20_000))
    calls = partial(sd.green_omp, large, 1000), partial(sd.green_omp, small, 100)
    yield Pair("`green_omp`, 1,000 knots in 20,000 samples", "A tenth of both", 14, *calls)
    psf = scenes.bell(4)
    steps = (np.repeat(rng.uniform(0, 3, count), 100) for count in (100, 10))
    data = (rng.normal(ndimage.convolve(each, psf), 0.01) for each in steps)
    calls = (partial(sd.pptsvd, each, psf=psf) for each in data)
    yield Pair("`pptsvd`, 100 pieces in 10,000 samples", "A tenth of both", 40, *calls)


def images(rng):
    photo, psf = skimage.data.camera() / 255, scenes.bell(2, 2)
    rectangle = np.pad(np.ones((60, 80)), [(50, 50), (40, 40)])
    data = (
        rng.normal(ndimage.convolve(each, psf), 0.01)
        for each in (rectangle, photo[100:260, 150:310])
    )
    calls = (partial(sd.pptsvd, each, psf=psf) for each in data)
    yield Pair("`pptsvd`, one rectangle, 160 x 160", "A photograph of that size", 2, *calls)
    blurred = rng.normal(ndimage.convolve(photo, psf), 0.008)
    yield Pair(
        "`deconvolve`, 512 x 512",
        "30 steps of Richardson and Lucy's method",
        1.5,
        partial(sd.deconvolve, blurred, psf=psf),
        partial(restoration.richardson_lucy, blurred, psf, 30),
    )


def classes(rng):
    X = rng.random((16_000, 3))
    y = rng.random(len(X)) < expit(2 * np.sin(6 * X[:, 0]) + 4 * np.abs(X[:, 1] - 0.5) - 1)
    calls = (partial(sd.TrendFilterClassifier().fit, X[:n], y[:n]) for n in (16_000, 1600))
    yield Pair("`TrendFilterClassifier`, 16,000 rows of 3", "1,600 rows", 13, *calls)


PAIRS = [automatic_beta, grid_searches, short_rows, many_pieces, images, classes]


def seconds(call):
    return warm_time(call, budget=1, most=10)[0]


def ratios():
    rows = []
    for make in PAIRS:
        for pair in make(np.random.default_rng(0)):
            ours = seconds(pair.call)
            ratio = times(ours / seconds(pair.other))
            rows.append([pair.work, duration(ours), pair.beside, ratio, times(pair.goal)])
    return table(["Work", "Time", "Beside", "Time over that", "Goal"], rows)


def smoothing_spline(data):
    x = np.arange(len(data))
    return make_smoothing_spline(x, data)(x)


def whittaker_smoother(data):
    smoother = whittaker.WhittakerSmoother(1.0, 2, len(data))
    return np.array(smoother.smooth_optimal(data.tolist()).get_optimal().get_smoothed())


def calibrated_total_variation(data):
    weights = {"weight": np.geomspace(0.005, 0.5, 10)}
    method = restoration.denoise_tv_chambolle
    _, (tried, losses) = restoration.calibrate_denoiser(data, method, weights, extra_output=True)
    return method(data, **tried[np.argmin(losses)])


def alternatives():
    def ours(data):
        return sd.denoise(data).values

    for_signals = {"`denoise`": ours, "SciPy's `make_smoothing_spline`": smoothing_spline}
    if whittaker:
        for_signals["whittaker-eilers, `smooth_optimal`"] = whittaker_smoother
    for_images = {
        "`denoise`": ours,
        "scikit-image's `calibrate_denoiser`": calibrated_total_variation,
    }
    rows = []
    for name, methods, shapes, size, count in [
        ("Signals of 300", for_signals, harm.SIGNALS, 300, 40),
        ("Signals of 3,000", for_signals, harm.SIGNALS, 3000, 12),
        ("Images of 160 x 160", for_images, harm.IMAGES, 160, 8),
    ]:
        rng = np.random.default_rng(10_000)
        problems = [harm.noisy(rng, shapes, (size, size)) for _ in range(count)]
        for method_name, method in methods.items():
            method(problems[0].data)
            runs = [best_time(partial(method, each.data), most=1) for each in problems]
            errors = [
                harm.rms(values - each.clean) / each.yardstick
                for (_, values), each in zip(runs, problems, strict=True)
            ]
            gain = -20 * np.mean(np.log10(errors))
            typical = duration(np.median([time for time, _ in runs]))
            rows.append([name, method_name, typical, f"{gain:.1f}", f"{max(errors):.2f}"])
    return table(["Data", "Method", "Median time", "Gain, dB", "Worst ratio"], rows)


def run():
    warnings.simplefilter("ignore")
    return f"""## Choices, searches and many rows

Arguments that are not named have their defaults, and the rows' strengths are given.

{ratios()}

### Beside other automatic smoothers

The scenes and noises are those of [the automatic choices](choices.md). The ratio is the error over
the input's. scikit-image chooses among ten weights of `denoise_tv_chambolle`.

{alternatives()}

{machine("scikit-image", "whittaker-eilers")}"""
