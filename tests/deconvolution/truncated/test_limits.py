import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from skdiffreg import pptsvd, pptsvd_path
from skdiffreg.operators import gaussian_blur
from tests.deconvolution.truncated.helpers import banded_blur

LONG = np.sin(np.arange(100_000.0))
BANDED = banded_blur([1, 2, 1], 9000)

REFUSALS = {
    "full SVD": (lambda: pptsvd(LONG[:9000], np.broadcast_to(1.0, (9000, 9000))), "LinearOperator"),
    "factor of a pair": (
        lambda: pptsvd(LONG.reshape(-1, 2), (scipy.sparse.eye_array(50_000), np.eye(2))),
        "psf=",
    ),
    "square truncation": (lambda: pptsvd(LONG.reshape(2, -1), truncation="square"), "largest"),
    "partial SVD": (lambda: pptsvd(LONG, scipy.sparse.eye_array(100_000), 2000), "Lower k"),
    "k before a partial SVD": (lambda: pptsvd(LONG[:9000], BANDED, 4097), "deconvolve"),
    "reference before a partial SVD": (
        lambda: pptsvd(LONG[:9000], BANDED, 2000, solver="cvxpy"),
        "solver='fast'",
    ),
    "path before a partial SVD": (
        lambda: pptsvd_path(LONG[:9000], BANDED, ks=[5, 4097]),
        "Lower k",
    ),
    "Lanczos vectors": (lambda: pptsvd(LONG, k=2000, basis="lanczos"), "Lower k"),
    "simplex vectors": (lambda: pptsvd(LONG, k=2000), "image of one row"),
    "simplex basis": (lambda: pptsvd(LONG[:6000], k=5000), "image of one row"),
    "high order": (lambda: pptsvd(LONG.reshape(10, -1), order=2), "order=1"),
    "reference unknowns": (lambda: pptsvd(np.ones((400, 400)), solver="cvxpy"), "solver='fast'"),
    "reference k": (lambda: pptsvd(LONG.reshape(250, -1), k=500, solver="cvxpy"), "solver='fast'"),
    "blur matrix": (lambda: gaussian_blur(100_000, 2), "psf="),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refused_before_memory_is_taken(name):
    call, remedy = REFUSALS[name]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"is limited to.*{remedy}"):
            call()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize("psf", [np.ones((3, 3)), np.ones((2, 2)), np.eye(3)])
def test_memory_is_linear_in_the_pixels(psf):
    image = np.random.default_rng(0).normal(size=(200, 200))
    pptsvd(image[:50, :50], psf=psf, k=100, tol=0.5)
    tracemalloc.start()
    try:
        pptsvd(image, psf=psf, k=8000, tol=0.05)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60 * image.nbytes
