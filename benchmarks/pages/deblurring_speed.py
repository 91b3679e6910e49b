"""The speed and memory of `deconvolve`, beside PyLops and cvxpy."""

import contextlib
import time
import tracemalloc
from functools import partial
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.sparse
import skimage.data

from benchmarks.pages.deblurring import bell
from benchmarks.report import table
from benchmarks.timing import (
    best_time,
    duration,
    machine,
    optional,
    time_to_reach,
    times,
    warm_time,
)
from skdiffreg import deconvolve

SIDE, LARGE_SIDE, SAMPLES = 512, 2048, 10_000
BETA = 3e-4
PEER_SECONDS, THRESHOLD, LSQR_STEPS = 60, 0.05, 5


def blurred_photograph(side, psf, mode="reflect"):
    sharp = scipy.ndimage.zoom(skimage.data.camera() / 255, side / 512, order=1)
    padded = np.pad(sharp, len(psf) // 2, mode)
    noise = np.random.default_rng(0).normal(0, 0.008, sharp.shape)
    return scipy.signal.fftconvolve(padded, psf, "valid") + noise


def blurred_steps(psf):
    rng = np.random.default_rng(0)
    sharp = np.repeat(rng.random(SAMPLES // 50), 50)
    return scipy.ndimage.convolve(sharp, psf) + rng.normal(0, 0.01, SAMPLES)


class OutOfTimeError(Exception):
    """Ends the peer's iteration."""


def split_bregman(pylops, data, psf, objective, goal):
    """Return the seconds and objective of each step, up to the goal or the end of the time.

    PyLops shrinks each difference on its own. For the same objective, it must shrink a pixel's two
    together.
    """

    def shrink(slopes, threshold):
        pairs = slopes.reshape(2, -1)
        return (pairs * (1 - threshold / np.maximum(np.hypot(*pairs), threshold))).ravel()

    gradient = pylops.Gradient(data.shape, kind="forward", edge=False)
    offset = [side // 2 for side in psf.shape]
    blur = pylops.signalprocessing.Convolve2D(data.shape, psf, offset)
    # The shrinkage is by epsRL1s, which also weighs the differences, so beta is its square over mu.
    threshold, steps, clock = THRESHOLD, [], [time.perf_counter(), 0.0]

    def record(z):
        clock[1] += time.perf_counter() - clock[0]
        steps.append((clock[1], objective(z.reshape(data.shape))))
        if steps[-1][1] <= goal or clock[1] > PEER_SECONDS:
            raise OutOfTimeError
        clock[0] = time.perf_counter()

    isotropic = mock.patch("pylops.optimization.cls_sparsity._softthreshold", shrink)
    with isotropic, contextlib.suppress(OutOfTimeError):
        pylops.optimization.sparsity.splitbregman(
            blur,
            data.ravel(),
            [gradient],
            x0=data.ravel().copy(),
            niter_outer=10_000,
            niter_inner=1,
            mu=threshold**2 / BETA,
            epsRL1s=[threshold],
            tol=0,
            callback=record,
            iter_lim=LSQR_STEPS,
        )
    return steps


def beside_pylops():
    if (pylops := optional("pylops")) is None:
        return "PyLops is not installed."
    psf = bell(1.6)
    data = blurred_photograph(SIDE, psf, "constant")

    def objective(z):
        slopes = (np.diff(z, axis=axis, append=z.take([-1], axis)) for axis in (0, 1))
        residual = scipy.signal.fftconvolve(z, psf, "same") - data
        return np.sum(residual**2) / 2 + BETA * np.hypot(*slopes).sum()

    def ours(steps, tol=1e-12):
        return deconvolve(data, psf=psf, beta=BETA, boundary="zero", tol=tol, max_iter=steps)

    least = ours(None, 5e-4).objective
    default_time, default = best_time(lambda: ours(None, None))
    steps, rows = split_bregman(pylops, data, psf, objective, default.objective), []
    for goal in (1e-2, 1e-3, 1e-4):
        if reached := [seconds for seconds, value in steps if value <= least * (1 + goal)]:
            seconds, _ = time_to_reach(ours, lambda r: r.objective / least - 1, goal, 30)
            rows.append(
                [f"{goal:g}", duration(seconds), duration(reached[0]), times(reached[0] / seconds)]
            )
    more = "" if steps[-1][1] <= default.objective else "over "
    name = f"{default.objective / least - 1:.1g}, where the default `tol` ends"
    peer = steps[-1][0]
    rows.append(
        [name, duration(default_time), more + duration(peer), more + times(peer / default_time)]
    )
    return table(["Objective above the optimum", "`deconvolve`", "Split Bregman", "Ratio"], rows)


def beside_cvxpy():
    rows = []
    for sigma in (1, 4):
        psf = bell(sigma, 1)
        data, n = blurred_steps(psf), SAMPLES + len(psf) - 1
        blur = scipy.sparse.diags_array(
            list(psf), offsets=range(len(psf)), shape=(SAMPLES, n)
        ).tocsr()

        def peer(blur=blur, data=data, n=n):
            z = cp.Variable(n)
            objective = cp.sum_squares(blur @ z - data) / 2 + 0.01 * cp.norm1(cp.diff(z))
            return cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)

        seconds, result = warm_time(lambda data=data, psf=psf: deconvolve(data, psf=psf, beta=0.01))
        peer_seconds, value = warm_time(peer)
        excess = f"{value / result.objective - 1:.0e}"
        rows.append(
            [
                len(psf),
                duration(seconds),
                duration(peer_seconds),
                times(peer_seconds / seconds),
                excess,
            ]
        )
    return table(["Taps", "`deconvolve`", "cvxpy", "Ratio", "cvxpy's objective above ours"], rows)


def automatic():
    cases = {
        "Signal": (blurred_steps(bell(4, 1)), {"psf": bell(4, 1)}),
        "Image": (blurred_photograph(SIDE // 2, bell(1.6)), {"psf": bell(1.6)}),
        "Periodic image": (
            blurred_photograph(SIDE // 2, bell(1.6), "wrap"),
            {"psf": bell(1.6), "boundary": "periodic"},
        ),
    }
    rows = []
    for name, (data, options) in cases.items():
        call = partial(deconvolve, data, **options)
        whole, result = best_time(call)
        one, _ = best_time(partial(call, beta=result.beta))
        rows.append(
            [
                name,
                " x ".join(map(str, data.shape)),
                duration(one),
                duration(whole),
                times(whole / one),
            ]
        )
    return table(["Data", "Size", "Given `beta`", '`"auto"`', "Ratio"], rows)


def memory():
    psf = bell(1.6)
    data = blurred_photograph(LARGE_SIDE, psf).astype(np.float32)
    tracemalloc.start()
    start = time.perf_counter()
    deconvolve(data, psf=psf)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (
        f'With `beta="auto"`, {LARGE_SIDE} x {LARGE_SIDE} pixels take {duration(seconds)} and '
        f"{peak / 2**20:,.0f} MB at the peak: {peak / data.nbytes:.0f} times the image in float32."
    )


def run():
    return f"""## Deconvolution with a penalty

{machine("pylops", "cvxpy", "clarabel")} One thread.

### Beside PyLops

Total variation on a photograph of {SIDE} x {SIDE} under a Gaussian blur, with zeros beyond the
border, as PyLops has it. Split Bregman takes {LSQR_STEPS} steps of LSQR in each of its own.

{beside_pylops()}

### Beside cvxpy

{SAMPLES:,} samples of steps under a Gaussian blur, with Clarabel at its default tolerance.

{beside_cvxpy()}

### The automatic choice

{automatic()}

### Memory

{memory()}"""
