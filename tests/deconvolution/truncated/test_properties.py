import warnings

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import pptsvd, pptsvd_path, tsvd
from skdiffreg.operators import gaussian_blur
from tests.deconvolution.truncated.helpers import optimum, penalty, truncate
from tests.strategies import images, seeds, signals

orders = st.integers(0, 3)
shares = st.floats(0, 1)
boundaries = st.sampled_from(["neumann", "zero", "periodic"])

pytestmark = pytest.mark.filterwarnings("ignore:k=.* is above the numerical rank")


def share_of(size, share):
    return max(1, round(share * size))


@given(signals(max_size=30), orders, shares, seeds)
def test_signal_is_feasible_sparse_and_optimal(sharp, order, share, seed):
    rng, n = np.random.default_rng(seed), len(sharp)
    matrix = rng.normal(size=(rng.integers(1, 2 * n + 1), n))
    data, k = matrix @ sharp, share_of(min(matrix.shape), share)
    result, (vectors, coefficients) = (
        pptsvd(data, matrix, k, order=order),
        truncate(matrix, data, k),
    )
    assert_allclose(vectors @ result.values, coefficients, atol=1e-7)
    assert len(result.knots) <= max(k - order, 0)
    best = optimum(vectors, coefficients, (n,), order)
    assert penalty(result.values, order) == pytest.approx(best, rel=1e-6, abs=1e-7)


@given(signals(), orders, shares, boundaries, seeds)
def test_degenerate_signals_end_no_worse_than_the_truth(sharp, order, share, boundary, seed):
    """Without noise the truth is feasible, so it bounds the optimum; ties abound."""
    rng = np.random.default_rng(seed)
    psf = np.r_[rng.integers(0, 3, rng.integers(0, 3)), 1.0]
    psf = np.r_[psf, 7, psf[::-1] if rng.random() < 0.5 else rng.permutation(psf)]
    mode = {"neumann": "symmetric", "zero": "constant", "periodic": "wrap"}[boundary]
    data = np.convolve(np.pad(sharp, len(psf) // 2, mode), psf, "valid")
    result = pptsvd(data, psf=psf, boundary=boundary, k=share_of(len(data), share), order=order)
    assert penalty(result.values, order) <= penalty(sharp, order) * (1 + 1e-7) + 1e-7
    # The solution and TSVD's differ only in dropped components, which are orthogonal to it.
    smooth = tsvd(data, psf=psf, boundary=boundary, k=result.k).values
    slack = 1e-7 * (1 + np.linalg.norm(result.values)) * np.linalg.norm(smooth)
    assert abs((result.values - smooth) @ smooth) <= slack


@given(signals(), st.integers(1, 3), shares, st.integers(-150, 150), st.floats(-100, 100))
def test_scale_shift_and_reversal(data, order, share, exponent, shift):
    options, scale = {"k": share_of(len(data), share), "order": order}, -(10.0**exponent)
    before = data.copy()
    result = pptsvd(data, **options)
    assert_array_equal(data, before)
    assert not np.shares_memory(result.values, data)
    moved = pptsvd(scale * (data[::-1] + shift), **options)
    assert moved.objective / -scale == pytest.approx(result.objective, rel=1e-6, abs=1e-8)
    assert_allclose(
        scipy.fft.dct(moved.values[::-1] / scale - shift, norm="ortho")[: result.k],
        scipy.fft.dct(data, norm="ortho")[: result.k],
        atol=1e-7,
    )


@given(signals(max_size=50), orders, st.lists(shares, min_size=2, max_size=5), st.floats(0.3, 3))
def test_warm_starts_change_no_objective(data, order, some_shares, sigma):
    blur = gaussian_blur(len(data), sigma)
    ks = sorted(share_of(len(data), share) for share in some_shares)
    path = pptsvd_path(blur @ data, blur, ks=ks, order=order)
    cold = pptsvd(blur @ data, blur, ks[-1], order=order)
    assert path.objectives[-1] == pytest.approx(cold.objective, rel=1e-6, abs=1e-9)


@given(images(max_side=6), orders, shares, seeds)
def test_image_is_feasible_and_its_gap_is_true(sharp, order, share, seed):
    rng = np.random.default_rng(seed)
    pair = tuple(rng.normal(size=(side + 1, side)) for side in sharp.shape)
    data, k = pair[0] @ sharp @ pair[1].T, share_of(sharp.size, share)
    before = data.copy()
    result = pptsvd(data, pair, k, order=order, tol=1e-2)
    assert_array_equal(data, before)
    vectors, coefficients = truncate(np.kron(*pair), data, k)
    assert_allclose(vectors @ result.values.ravel(), coefficients, atol=1e-7)
    excess = penalty(result.values, order) - optimum(vectors, coefficients, sharp.shape, order)
    assert excess <= result.dual_gap + 1e-7 * (1 + result.objective)


@given(images(), orders, shares, st.integers(-150, 150))
def test_image_scale_and_reversal(data, order, share, exponent):
    options = {"k": share_of(data.size, share), "order": order, "tol": 1e-2}
    result, moved = pptsvd(data, **options), pptsvd(10.0**exponent * data[::-1], **options)
    assert moved.objective / 10.0**exponent == pytest.approx(result.objective, rel=0.011, abs=1e-9)


@given(signals(max_size=25) | images(max_side=5), orders, st.sampled_from(["svd", "lanczos"]))
def test_auto_always_ends_on_a_finite_solution(data, order, basis):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "psf sums to")
        psf = np.ones((2,) * data.ndim)
        result = pptsvd(data, psf=psf, order=order, basis=basis, tol=1e-2)
    assert np.isfinite(result.values).all()
    assert 1 <= result.k <= np.prod(np.add(data.shape, 3))  # An unknown border has a margin.
