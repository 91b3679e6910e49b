"""Growth with size, threads, and Ctrl-C."""

import contextlib
import hashlib
import signal
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import skdiffreg as sd
from benchmarks.report import table
from benchmarks.timing import best_time, duration, in_new_process, machine, times
from skdiffreg.datasets import make_doppler, make_ramps_and_edges
from skdiffreg.operators import gaussian_blur

# A fresh process for each size, since peak memory never falls. Linux counts it in KiB, and only
# /proc has the process's own: `getrusage` starts from its parent's.
GROWTH = """
import json, tracemalloc, numpy as np, skimage.data, skdiffreg as sd
from benchmarks.timing import best_time
from skdiffreg.datasets import make_doppler

def signal(n):
    return make_doppler(n, random_state=0)[0]

def image(side):
    tiles = np.pad(skimage.data.camera(), (0, 4096 - 512), "symmetric")[:side, :side]
    return tiles + np.random.default_rng(0).normal(0, 25, (side, side))

solve, f = lambda f: {call}, {kind}({size})
solve({kind}({small}))
tracemalloc.start()
seconds, steps = best_time(lambda: solve(f).n_iter, most=1)
added = tracemalloc.get_traced_memory()[1]
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
tracemalloc.stop()
if seconds < 10:
    seconds = best_time(lambda: solve(f), budget=2)[0]
print(json.dumps([seconds, steps, added, 1024 * peak]))
"""
SAMPLES, SIDES = (10**5, 10**6, 10**7), (410, 1295, 4096)
BLUR = "psf=np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256"
GROWING = [
    ("Signal, order 1, beta 5", "signal", "sd.denoise(f, beta=5, order=1)", SAMPLES),
    ("Signal, order 2, beta 5", "signal", "sd.denoise(f, beta=5)", SAMPLES),
    ("Signal, order 2, beta 7500", "signal", "sd.denoise(f, beta=7500)", SAMPLES),
    ("`green_omp`, order 2, 30 knots", "signal", "sd.green_omp(f, 30)", SAMPLES),
    ("`green_omp`, order 4, 30 knots", "signal", "sd.green_omp(f, 30, order=4)", SAMPLES[:2]),
    ("Image, order 1, beta 20", "image", "sd.denoise(f, beta=20, order=1)", SIDES),
    ("Image, order 2, alpha 1.2, beta 20", "image", "sd.denoise(f, alpha=1.2, beta=20)", SIDES),
    (
        "`pptsvd` of an image, k = pixels / 10",
        "image",
        f"sd.pptsvd(f, k=f.size // 10, {BLUR})",
        (324, 1024),
    ),
]


def growth():
    rows = []
    for work, kind, call, sizes in GROWING:
        small, before = 5000 if kind == "signal" else 32, None
        programs = [GROWTH.format(call=call, kind=kind, size=size, small=small) for size in sizes]
        # The sizes take turns, so that a slow spell of the machine falls on no one of them alone.
        rounds = [[in_new_process(program) for program in programs] for _ in range(2)]
        for size, *runs in zip(sizes, *rounds, strict=True):
            seconds, steps, added, peak = min(runs)
            row = [work, f"{size:,}" if kind == "signal" else f"{size} x {size}", f"{steps:,}"]
            row += [duration(seconds), f"{added / 1e6:,.1f} MB", f"{peak / 1e6:,.0f} MB"]
            grew = ["", ""]
            if before:
                slower, larger = seconds / before[0], added / before[1]
                grew = [times(slower), times(larger)]
            before = seconds, added
            rows.append(row + grew)
    header = ["Work", "Size", "`n_iter`", "Time", "Memory added", "Process peak"]
    return table([*header, "Time grew", "Memory grew"], rows)


def thread_row(work, call):
    """Time ``call(n_jobs)`` on one thread and on two, in turns."""
    rounds = [[best_time(partial(call, n_jobs), most=1) for n_jobs in (1, 2)] for _ in range(8)]
    one, two = (min(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
    (_, serial), (_, parallel) = rounds[-1]
    same = "yes" if np.array_equal(serial, parallel) else "**no**"
    return [work, duration(one), duration(two), f"{one / two:.2f}x", same]


def hash_blocks(n_jobs):
    with ThreadPoolExecutor(n_jobs) as pool:
        return [done.hexdigest() for done in pool.map(hashlib.sha3_256, [bytes(10**7)] * 20)]


def threads():
    rng = np.random.default_rng(0)
    rows = make_doppler(200)[1] + rng.normal(0, 0.2, (20_000, 200))
    image = make_ramps_and_edges((2048, 2048), random_state=0)[0].reshape(1, -1)
    image_denoiser = sd.L1GradientFitDenoiser(0, 20, 1, image_shape=(2048, 2048))
    blur = gaussian_blur(1000, 15, 60)
    blurred = blur @ make_doppler(1000)[1] + rng.normal(0, 0.01, (500, 1000))
    lines = [thread_row("The machine itself: hashing, which shares nothing", hash_blocks)]
    for work, estimator, X in [
        ("Denoising 20,000 rows of 200", sd.L1GradientFitDenoiser(beta=1), rows),
        ("`GreenOMP`, 13 knots, 200 rows of 200", sd.GreenOMP(13), rows[:200]),
        ("`GreenOMP`, 13 knots, 100 rows of 1,000", sd.GreenOMP(13), blurred[:100]),
        ("`PPTSVD`, k = 50, 500 rows of 1,000", sd.PPTSVD(blur, 50), blurred),
        ("One 2048 x 2048 image, order 1", image_denoiser, image),
    ]:

        def transform(n_jobs, fitted=estimator, X=X):
            return fitted.set_params(n_jobs=n_jobs).transform(X)

        estimator.fit(X[:2])
        lines.append(thread_row(work, transform))
    return table(["`transform`", "One thread", "`n_jobs=2`", "Ratio", "Same bits"], lines)


def interruptions():
    """Time the longest wait of a signal handler, which is how Python hears Ctrl-C."""
    rng, rows = np.random.default_rng(0), []
    long, image = make_doppler(10**7, random_state=0)[0], rng.normal(size=(2048, 2048))
    for work, call in [
        ("10,000,000 samples, order 2, beta 0.1", lambda n: sd.denoise(long[:n], beta=0.1)),
        (
            "10,000,000 samples, order 4, beta 1e9",
            lambda n: sd.denoise(long[:n], beta=1e9, order=4),
        ),
        (
            "Inf-convolution, 1,000,000 samples",
            lambda n: sd.inf_convolution(long[: n // 10], beta1=1, beta2=9),
        ),
        (
            "`green_omp`, 1,000,000 samples, order 4",
            lambda n: sd.green_omp(long[: n // 10], 30, order=4),
        ),
        ("2048 x 2048, order 2", lambda n: sd.denoise(image[: n // 400], beta=5)),
        ("`pptsvd`, 2048 x 2048", lambda n: sd.pptsvd(image[: n // 400], k=n // 100)),
    ]:
        call(4000)
        heard = [time.perf_counter()]

        def listen(*_, heard=heard):
            heard.append(time.perf_counter())
            if heard[-1] > heard[0] + 8:
                signal.setitimer(signal.ITIMER_REAL, 0)
                raise KeyboardInterrupt

        signal.signal(signal.SIGALRM, listen)
        signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
        with contextlib.suppress(KeyboardInterrupt):
            call(10**7)
        signal.setitimer(signal.ITIMER_REAL, 0)
        rows.append([work, duration(np.diff(heard).max())])
    return table(["Work", "Longest wait"], rows)


def run():
    warnings.filterwarnings("ignore", ".*end of the searched range")
    threaded = threads()
    return f"""## Growth and threads

### Growth

Each size is ten times the one before. "Memory added" is the most that the call has allocated, by
`tracemalloc`; the process's peak is resident memory, with the data and the libraries.

{growth()}

### Threads

{threaded}

### Ctrl-C

The longest time for which a solve does not hear a signal, in its first 8 seconds.

{interruptions()}

{machine()}"""
