"""The waits of a new process: the import, the first call ever, and a call from the cache."""

import tempfile

import numpy as np

from benchmarks.report import table
from benchmarks.timing import duration, in_new_process, machine

PROGRAM = """
import json, time
start = time.perf_counter()
import skdiffreg as sd
imported = time.perf_counter()
import numpy as np
rng = np.random.default_rng(0)
signal = np.repeat([0.0, 3, 1, 2], 100) + rng.normal(0, 0.3, 400)
image = signal[::10] + rng.normal(0, 0.3, (40, 40))
volume, X = image.reshape(10, 10, 16), np.column_stack([np.arange(400), rng.random(400)])
psf = np.array([1, 4, 6, 4, 1]) / 16
called = time.perf_counter()
sd.{call}
print(json.dumps([imported - start, time.perf_counter() - called]))
"""
CALLS = [
    "denoise(signal)",
    "denoise(signal, order=1)",
    "denoise(signal, order=4)",
    "denoise(signal, loss='huber')",
    "denoise(signal, loss='quantile')",
    "denoise(image)",
    "denoise(volume, order=1)",
    "inf_convolution(signal)",
    "inf_convolution(image)",
    "segment(signal)",
    "green_omp(signal)",
    "pptsvd(signal, psf=psf)",
    "pptsvd(image, psf=np.outer(psf, psf))",
    "deconvolve(signal, psf=psf)",
    "deconvolve(image, psf=np.outer(psf, psf))",
    "TrendFilterRegressor().fit(X, signal)",
    "FreeKnotRegressor().fit(X, signal)",
]


def first_and_later(call):
    """Return the import's and the call's time, with an empty cache and then with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        return [in_new_process(PROGRAM.format(call=call), NUMBA_CACHE_DIR=cache) for _ in range(2)]


def run():
    found = np.array([first_and_later(call) for call in [*CALLS, "precompile()"]])
    importing = np.median(found[:, :, 0])
    rows = [
        [f"`{call}`", duration(first), f"{first / importing:.1f}", duration(later)]
        for call, (first, later) in zip(CALLS, found[:-1, :, 1], strict=True)
    ]
    return f"""## Start-up

`import skdiffreg` takes {duration(importing)}, nearly all of it in scikit-learn, SciPy and numba.
The first call of a solver compiles it, and later processes load it from numba's cache. The signal
has 400 samples, and the image and the volume 1,600 values. Python's own bytecode is already
compiled, as `pip install` leaves it. `precompile()` fills an empty cache in
{duration(found[-1, 0, 1])}.

{table(["Call", "First ever", "In imports", "Later process"], rows)}

{machine()}"""
