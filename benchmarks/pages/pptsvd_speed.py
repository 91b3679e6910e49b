"""How the time of PP-TSVD with an automatic k grows with the length of a signal."""

import warnings

import numpy as np
import scipy.ndimage
import scipy.sparse

from benchmarks.report import table
from benchmarks.timing import best_time, duration, machine, times
from skdiffreg import pptsvd

LENGTHS, PIECES = (1_000, 10_000, 100_000), 5
BELL = np.exp(-(np.arange(-16, 17) ** 2) / 32)
BELL /= BELL.sum()


def by_psf(scene):
    return scipy.ndimage.convolve(scene, BELL), {"psf": BELL}


def by_cut(scene):
    return scipy.ndimage.convolve(scene, BELL), {"psf": BELL, "boundary": "unknown"}


def by_band(scene):
    shape = (len(scene),) * 2
    blur = scipy.sparse.diags_array(list(BELL), offsets=range(-16, 17), shape=shape, format="csr")
    return blur @ scene, {"operator": blur}


def growth(name, describe, lengths):
    before = None
    for n in lengths:
        rng = np.random.default_rng(0)
        sharp = np.repeat(rng.uniform(0, 3, PIECES), n // PIECES)
        data, blur = describe(sharp)
        data += 0.01 * rng.normal(size=n)
        seconds, result = best_time(lambda data=data, blur=blur: pptsvd(data, **blur))
        error = np.linalg.norm(result.values - sharp) / np.linalg.norm(data - sharp)
        ratio = "" if before is None else times(seconds / before)
        yield [name, f"{n:,}", result.k, f"{error:.2f}", duration(seconds), ratio]
        before = seconds


def run():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "k=.* is the largest value")
        pptsvd(np.arange(50.0) ** 2, k=10)  # Compile first.
        rows = [
            *growth("`psf`", by_psf, LENGTHS),
            *growth("`psf`, border unknown", by_cut, LENGTHS),
            *growth("Banded sparse matrix", by_band, LENGTHS),
        ]
    header = ["Blur", "Samples", "k", "Error over the input's", "Time", "Growth"]
    return f"""## PP-TSVD on long signals

`pptsvd` with `k="auto"`, on five steps of up to 3 that are blurred by a Gaussian of 4 samples, with
noise of 0.01. Growth is the time over that for a tenth of the samples.

{table(header, rows)}

{machine()}"""
