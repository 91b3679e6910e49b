"""How the time of PP-TSVD with an automatic k grows with the length of a signal."""

import warnings

import numpy as np
import scipy.ndimage
import scipy.sparse

from benchmarks.report import table
from benchmarks.timing import best_time, duration, machine, times
from skdiffreg import pptsvd

LENGTHS = (1_000, 10_000, 100_000)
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


def growth(name, describe, lengths, n_pieces):
    before = None
    for n in lengths:
        rng = np.random.default_rng(0)
        sharp = np.repeat(rng.uniform(0, 3, n_pieces(n)), n // n_pieces(n))
        data, blur = describe(sharp)
        data += 0.01 * rng.normal(size=n)
        seconds, result = best_time(lambda data=data, blur=blur: pptsvd(data, **blur))
        error = np.linalg.norm(result.values - sharp) / np.linalg.norm(data - sharp)
        ratio = "" if before is None else times(seconds / before)
        yield [name, n_pieces(n), f"{n:,}", result.k, f"{error:.2f}", duration(seconds), ratio]
        before = seconds


def run():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "k=.* is the largest value")
        pptsvd(np.arange(50.0) ** 2, k=10)  # Compile first.
        rows = [
            *growth("`psf`", by_psf, LENGTHS, lambda n: 5),
            *growth("`psf`, border unknown", by_cut, LENGTHS, lambda n: 5),
            *growth("Banded sparse matrix", by_band, LENGTHS, lambda n: 5),
            *growth("`psf`", by_psf, LENGTHS[:2], lambda n: n // 100),
        ]
    header = ["Blur", "Pieces", "Samples", "k", "Error over the input's", "Time", "Growth"]
    return f"""# Speed of PP-TSVD on long signals

`pptsvd` with `k="auto"`, on steps of up to 3 that are blurred by a Gaussian of 4 samples, with
noise of 0.01. Growth is the time over that for a tenth of the samples. In the last rows the
pieces multiply with the samples, and so does `k`; `deconvolve` suits such signals better.

{table(header, rows)}

{machine()}"""
