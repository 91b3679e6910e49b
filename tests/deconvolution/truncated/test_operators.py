import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from skdiffreg import PPTSVD, pptsvd, tikhonov, tsvd
from skdiffreg.operators import gaussian_blur
from tests.deconvolution.truncated.helpers import (
    blocks,
    blurred_steps,
    clear_k,
    convolution_matrix,
    convolve,
    optimum,
    truncate,
)

RNG = np.random.default_rng(0)
PSFS = {
    "symmetric signal": np.array([1.0, 3, 4, 3, 1]),
    "even signal": np.array([1.0, 2, 2, 1]),
    "lopsided signal": RNG.random(5),
    "symmetric": np.array([[0.2, 1, 0.2], [2, 4, 2], [0.2, 1, 0.2]]),
    "point-symmetric": np.array([[1.0, 0, 0], [0, 3, 0], [0, 0, 1]]),
    "separable": np.outer(RNG.random(3), RNG.random(4)),
    "lopsided": RNG.random((4, 3)),
}


def test_gaussian_blur_is_hansens():
    first_row = np.r_[np.exp(-(np.arange(3) ** 2) / 0.98), 0, 0]
    toeplitz = first_row[np.abs(np.subtract.outer(range(5), range(5)))]
    blur = gaussian_blur(5, 0.7, 3)
    assert_allclose(np.kron(blur, blur), np.kron(toeplitz, toeplitz) / (2 * np.pi * 0.49))
    assert gaussian_blur(101, 4)[50].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="sigma"):
        gaussian_blur(5, 0)


@pytest.mark.parametrize("boundary", ["neumann", "zero", "periodic"])
@pytest.mark.parametrize("name", PSFS)
def test_psf_is_the_matrix_of_ndimage(name, boundary):
    psf = PSFS[name]
    shape = (40,) if psf.ndim == 1 else (8, 9)
    matrix, blur = convolution_matrix(shape, psf, boundary), {"psf": psf, "boundary": boundary}
    data, k = np.random.default_rng(1).normal(size=shape), clear_k(matrix, 12)
    vectors, coefficients = truncate(matrix, data, k)
    assert_allclose(tsvd(data, k=k, **blur).values.ravel(), coefficients @ vectors, atol=1e-10)
    best = optimum(vectors, coefficients, shape, 1)
    assert pptsvd(data, k=k, **blur).objective == pytest.approx(best, rel=1e-4)

    normal = matrix.T @ matrix + 0.25 * np.eye(data.size)
    expected = np.linalg.solve(normal, matrix.T @ data.ravel())
    assert_allclose(tikhonov(data, lam=0.5, **blur).values.ravel(), expected, atol=1e-10)
    steps = lsqr(matrix, data.ravel(), atol=0, btol=0, iter_lim=4)[0]
    assert_allclose(tsvd(data, k=4, basis="lanczos", **blur).values.ravel(), steps, atol=1e-9)

    row = data.reshape(1, -1)
    fitted = PPTSVD(k=k, image_shape=shape if psf.ndim == 2 else None, **blur).fit(row)
    assert_allclose(fitted.inverse_transform(row)[0], matrix @ row[0], atol=1e-12)


@pytest.mark.parametrize("k", [10, 11])
@pytest.mark.parametrize("shape", [(8, 9), (7, 10)])
def test_periodic_k_may_split_a_pair_of_frequencies(shape, k):
    blur = {"psf": PSFS["lopsided"], "boundary": "periodic", "k": k}
    data = convolve(blocks(shape), blur["psf"], "periodic")
    fast, slow = (pptsvd(data, solver=solver, **blur) for solver in ("fast", "cvxpy"))
    assert fast.objective == pytest.approx(slow.objective, rel=1e-4)


@pytest.mark.parametrize("boundary", ["neumann", "zero", "periodic"])
def test_psf_longer_than_the_signal(boundary):
    psf, data = RNG.random(12), RNG.random(5)
    mode = {"neumann": "symmetric", "zero": "constant", "periodic": "wrap"}[boundary]
    restored = tsvd(data, psf=psf, boundary=boundary, k=5).values
    assert_allclose(np.convolve(np.pad(restored, (5, 6), mode), psf, "valid"), data, atol=1e-9)


def test_long_signal_is_extended_and_its_knots_stay_in_place():
    sharp, psf = np.repeat([1.0, 3.0, 2.0], 1500), np.exp(-np.arange(40) / 12)
    result = pptsvd(convolve(sharp, psf), psf=psf, k=60)
    jumps = np.diff(result.values)
    assert np.sort(np.argsort(-np.abs(jumps))[:2] + 1).tolist() == [1500, 3000]
    assert {1500, 3000} <= set(result.knots)
    assert np.abs(result.values - sharp).mean() < 0.01


def test_rectangular_pair_and_matrix_agree():
    pair = gaussian_blur(12, 1.0)[::2], gaussian_blur(10, 1.3)[:9]
    data = pair[0] @ blocks((12, 10)) @ pair[1].T
    by_pair = pptsvd(data, pair, 25)
    by_matrix = pptsvd(data.ravel(), np.kron(*pair), 25, image_shape=(12, 10))
    assert by_pair.values.shape == by_matrix.values.shape == (12, 10)
    assert by_pair.objective == pytest.approx(by_matrix.objective, rel=1e-4)


@pytest.mark.parametrize(
    "wrap", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, aslinearoperator]
)
@pytest.mark.parametrize(("rows", "columns"), [(120, 120), (100, 120), (120, 100)])
@pytest.mark.parametrize("k", [15, 45])
def test_partial_svd_gives_the_dense_answer(wrap, rows, columns, k):
    data, blur, _ = blurred_steps(sigma=2)
    data, blur = data[:rows], blur[:rows, :columns]
    assert_allclose(pptsvd(data, wrap(blur), k).values, pptsvd(data, blur, k).values, atol=1e-7)


@pytest.mark.parametrize("k", [10, 40])
def test_a_linear_operator_gets_flat_vectors(k):
    def smooth(vector):
        assert vector.ndim == 1
        return gaussian_filter1d(vector, 2)

    data, matrix = blurred_steps(60)[0], gaussian_filter1d(np.eye(60), 2, axis=0)
    blur = LinearOperator((60, 60), smooth, smooth, dtype=float)
    assert_allclose(tsvd(data, blur, k).values, tsvd(data, matrix, k).values, atol=1e-7)


def test_pylops_operator_on_an_image():
    shape, psf = (14, 18), RNG.random((3, 5))
    blur = pylops.signalprocessing.Convolve2D(shape, psf, offset=(1, 2))
    data = blur @ blocks(shape)
    implicit, exact = pptsvd(data, blur, 40), pptsvd(data, psf=psf, boundary="zero", k=40)
    assert implicit.objective == pytest.approx(exact.objective, rel=1e-4)
    smooth = tikhonov(data, psf=psf, boundary="zero", lam=0.3)
    assert_allclose(tikhonov(data, blur, 0.3).values, smooth.values, atol=1e-8)


def test_partial_svd_finds_both_vectors_of_each_tie():
    blur = gaussian_blur(20, 1.0, 4)
    data = blur @ blocks((20, 20)) @ blur
    k = clear_k(np.kron(blur, blur), 50)
    sparse = scipy.sparse.kron(blur, blur)
    assert_allclose(tsvd(data, sparse, k).values, tsvd(data, (blur, blur), k).values, atol=1e-8)


def test_partial_svd_caps_k_at_the_rank():
    matrix = RNG.normal(size=(90, 5)) @ RNG.normal(size=(5, 80))
    with pytest.warns(UserWarning, match="k=5 is used"):
        assert pptsvd(matrix @ RNG.normal(size=80), aslinearoperator(matrix), 12).k == 5


@pytest.mark.parametrize("order", [0, 1, 2])
def test_lanczos_fixes_the_lsqr_solution_on_the_krylov_space(order):
    data, blur, _ = blurred_steps(60, sigma=2)
    krylov = [blur.T @ data]
    for _ in range(4):
        krylov.append(blur.T @ blur @ krylov[-1])
    vectors = np.linalg.qr(np.transpose(krylov))[0].T
    coefficients = np.linalg.lstsq(blur @ vectors.T, data, rcond=None)[0]
    result = pptsvd(data, blur, 5, order=order, basis="lanczos")
    assert_allclose(vectors @ result.values, coefficients, atol=1e-8)
    assert result.objective == pytest.approx(optimum(vectors, coefficients, (60,), order), 1e-6)


@pytest.mark.parametrize("level", [0.0, 2.0])
@pytest.mark.parametrize("k", [5, "auto"])
def test_lanczos_stops_when_the_krylov_space_is_exhausted(level, k):
    result = pptsvd(np.full(20, level), psf=[0.25, 0.5, 0.25], k=k, basis="lanczos")
    assert_allclose(result.values, level, atol=1e-12)


@pytest.mark.parametrize("k", [25, 45])
@pytest.mark.parametrize("method", [tsvd, pptsvd])
def test_repeated_singular_values_are_all_found(method, k, rng):
    G = gaussian_filter1d(np.eye(32), 1, axis=0, mode="wrap")
    A, b = np.kron(G, G), rng.normal(size=1024)
    assert_allclose(method(b, aslinearoperator(A), k), method(b, A, k), atol=1e-7)
