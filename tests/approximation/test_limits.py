"""Refusals for size, and the longest signals."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from skdiffreg import GreenOMP, green_omp, inpaint
from skdiffreg.datasets import make_spline
from skdiffreg.operators import green_matrix, pseudo_inverse

LONG, HUGE = np.zeros(5001), scipy.sparse.eye_array(5001)


@pytest.fixture
def peak_megabytes():
    green_omp([0, 1, 0, 2], 2)  # Compile first.
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()


@pytest.mark.parametrize(
    "call",
    [
        lambda: green_omp(LONG, 3, solver="dense"),
        lambda: GreenOMP(3, solver="dense").fit([LONG]),
        lambda: green_omp(LONG, 3, difference_matrix=HUGE),
        lambda: green_matrix(5001),
        lambda: pseudo_inverse(HUGE),
    ],
)
def test_dense_work_is_refused_before_memory_is_taken(call, peak_megabytes):
    with pytest.raises(ValueError, match=r"limited to 5,000.*(solver='fast'|no stored matrix)"):
        call()
    assert peak_megabytes() < 2


def test_a_cubic_spline_of_a_million_samples_is_recovered_in_little_memory(peak_megabytes):
    signal, _, knots = make_spline(10**6, 30, order=4, noise_std=0, random_state=0)
    found = green_omp(signal, 30, order=4, boundary="free")
    assert peak_megabytes() < 150
    assert np.abs(found.knots - knots).max() <= 3
    assert np.abs(found.values - signal).max() < 1e-5


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_neighbouring_knots_between_long_cubic_pieces(boundary):
    n, knots = 10**6, [1, 2, 400_000, 400_001, 400_002, 400_003, 999_990]
    signal = np.cos(2 * np.pi * np.arange(n) / n)
    filled = inpaint(signal, np.isin(np.arange(n), knots), order=4, boundary=boundary)
    assert np.abs(filled - signal).max() < 1
    assert np.abs(np.diff(filled, 2)).max() < 1e-9
