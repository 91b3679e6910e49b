import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import pptsvd, tsvd
from skdiffreg.datasets import make_doppler, make_spline
from skdiffreg.operators import gaussian_blur
from tests.deconvolution.truncated.helpers import blurred_steps, optimum, penalty, truncate

ORDERS = [0, 1, 2, 3]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("seed", range(6))
def test_objective_matches_cvxpy(order, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(20, 200))
    m = n + int(rng.integers(-8, 9))
    blur = np.exp(-(np.subtract.outer(np.linspace(0, n, m), np.arange(n)) ** 2) / 8)
    data, k = blur @ make_doppler(n, random_state=seed)[0], int(rng.integers(4, n // 2))
    fast, slow = (pptsvd(data, blur, k, order=order, solver=s) for s in ("fast", "cvxpy"))
    assert fast.objective <= slow.objective * (1 + 1e-7)
    assert fast.objective >= slow.objective - slow.dual_gap - 1e-9 * slow.objective
    assert fast.objective == pytest.approx(slow.objective, rel=1e-5)
    assert fast.objective == pytest.approx(penalty(fast.values, order), rel=1e-7)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("k", [4, 11, 30])
def test_few_knots_and_the_components_of_tsvd(order, k):
    data, blur, _ = blurred_steps()
    result = pptsvd(data, blur, k, order=order)
    vectors, coefficients = truncate(blur, data, k)
    differences = np.abs(np.diff(result.values, order))
    places = np.flatnonzero(differences > 1e-9 * differences.max())
    assert_array_equal(result.knots, places + (order + 1) // 2)
    assert len(result.knots) <= k - order
    assert_allclose(vectors @ result.values, coefficients, atol=1e-9)
    assert_allclose(vectors @ tsvd(data, blur, k).values, coefficients, atol=1e-9)
    assert result.objective == pytest.approx(optimum(vectors, coefficients, (120,), order), 1e-6)
    assert result.dual_gap <= 1e-10 * result.objective


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
@pytest.mark.parametrize(("k", "order"), [(1, 2), (1, 3), (2, 3), (2, 2)])
def test_small_k_gives_mtsvd(k, order, solver):
    data, blur, _ = blurred_steps(40)
    vectors, coefficients = truncate(blur, data, k)
    null_space = np.linalg.svd(vectors)[2][k:].T
    z_k, differences = coefficients @ vectors, np.diff(np.eye(40), order, axis=0)
    mtsvd = z_k - null_space @ np.linalg.pinv(differences @ null_space, 1e-10) @ differences @ z_k
    result = pptsvd(data, blur, k, order=order, solver=solver)
    assert_allclose(result.values, mtsvd, atol=1e-6)
    assert len(result.knots) == 0


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("k", [40, 75])
def test_exact_data_is_recovered_though_every_vertex_is_degenerate(order, k):
    _, sharp, knots = make_spline(300, 4, order=order, random_state=0)
    psf = np.hanning(7)
    data = np.convolve(np.pad(sharp, 3, "symmetric"), psf, "valid")
    result = pptsvd(data, psf=psf, k=k, order=order)
    assert result.objective <= penalty(sharp, order) * (1 + 1e-7)
    if order < 3:
        assert_allclose(result.values, sharp, atol=1e-7)
        assert_array_equal(result.knots, knots)


def test_order_zero_finds_spikes():
    sharp = np.zeros(100)
    sharp[[20, 45, 80]] = [1, -2, 3]
    blur = gaussian_blur(100, 3)
    result = pptsvd(blur @ sharp, blur, 25, order=0)
    assert result.knots.tolist() == [20, 45, 80]
    assert_allclose(result.values, sharp, atol=1e-9)


def test_no_blur_keeps_the_first_cosines():
    data = make_doppler(80, random_state=0)[0]
    result = pptsvd(data, k=15)
    assert_allclose(scipy.fft.dct(result.values)[:15], scipy.fft.dct(data)[:15], atol=1e-9)
    assert_allclose(pptsvd(data, np.eye(80), 15).values, result.values, atol=1e-9)
    assert_allclose(pptsvd(data, k=80).values, data, atol=1e-12)


def test_k_above_the_rank_is_capped():
    rng = np.random.default_rng(0)
    singular = rng.normal(size=(30, 6)) @ rng.normal(size=(6, 25))
    data = singular @ rng.normal(size=25)
    with pytest.warns(UserWarning, match="numerical rank.*k=6 is used"):
        result = pptsvd(data, singular, 10**9)
    assert result.k == 6
    assert_allclose(singular @ result.values, data, atol=1e-9)


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
def test_an_operator_blind_to_constants_gives_mean_zero(solver):
    sharp = np.repeat([0.0, 3.0, 1.0], 10)
    derivative = np.diff(gaussian_blur(30, 0.5) / gaussian_blur(30, 0.5).sum(1)[:, None], axis=0)
    result = pptsvd(derivative @ sharp, derivative, 20, solver=solver)
    assert_allclose(result.values, sharp - sharp.mean(), atol=1e-6)


@pytest.mark.parametrize("order", ORDERS)
def test_long_signal(order):
    data = make_doppler(50_000, random_state=0)[0]
    result = pptsvd(data, k=30, order=order)
    assert result.dual_gap <= 1e-7 * result.objective
    kept = [scipy.fft.dct(z, norm="ortho")[:30] for z in (result.values, data)]
    assert_allclose(*kept, atol=1e-6)


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
def test_stopping_short_warns_and_bounds_the_error(solver):
    data, blur, _ = blurred_steps()
    with pytest.warns(ConvergenceWarning, match="max_iter|inaccurate"):
        early = pptsvd(data, blur, 30, max_iter=5, solver=solver)
    assert not early.converged
    assert 0 < early.objective - pptsvd(data, blur, 30).objective <= early.dual_gap


def test_loose_tol_saves_pivots():
    data, blur, _ = blurred_steps()
    saved = 0
    for k in range(20, 40):  # A single path of pivots may be longer by chance.
        loose, exact = pptsvd(data, blur, k, tol=0.1), pptsvd(data, blur, k)
        saved += exact.n_iter - loose.n_iter
        assert loose.objective - exact.objective <= loose.dual_gap + 1e-12
        assert loose.dual_gap <= 0.1 * loose.objective
    assert saved > 20
