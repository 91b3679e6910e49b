import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage.metrics import peak_signal_noise_ratio
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import pptsvd, pptsvd_path, tsvd
from skdiffreg.deconvolution._blur.convolution import MAX_EXACT_PIXELS
from skdiffreg.operators import gaussian_blur
from tests.deconvolution.truncated.helpers import (
    blocks,
    clear_k,
    convolve,
    optimum,
    penalty,
    truncate,
)


def hansen_blur(image):
    blur = gaussian_blur(len(image), 0.7, 3)
    return blur @ image @ blur.T, (blur, blur)


def uneven_problem(shape=(9, 12)):
    pair = gaussian_blur(shape[0], 0.9), gaussian_blur(shape[1], 1.2)
    noise = 0.02 * np.random.default_rng(0).normal(size=shape)
    return pair[0] @ blocks(shape) @ pair[1].T + noise, pair


@pytest.fixture(scope="module")
def blur16(data_dir):
    return np.loadtxt(data_dir / "blur16.txt")


@pytest.mark.parametrize(
    ("k", "expected"),
    [(10, 59.1152), (20, 110.4890), (30, 124.2953), (50, 147.1492), (60, 159.0826)],
)
def test_penalty_rises_with_k(blur16, k, expected):
    result = pptsvd(*hansen_blur(blur16), k, tol=1e-7)
    assert result.objective == pytest.approx(expected, abs=1e-4)


def test_test_image_is_recovered_at_90_and_not_at_80(blur16):
    assert np.abs(pptsvd(*hansen_blur(blur16), 80).values - blur16).max() > 0.1
    result = pptsvd(*hansen_blur(blur16), 90)
    assert_allclose(result.values, blur16, atol=1e-2)
    assert result.objective == pytest.approx(208, rel=1e-4)


def test_rectangle_is_recovered_at_17_and_not_at_15():
    rectangle = np.zeros((8, 8))
    rectangle[1:4, 1:5] = 1

    def error(image, k):
        return np.abs(pptsvd(*hansen_blur(image), k, tol=1e-7).values - image).max()

    assert error(rectangle, 15) > 0.01
    assert error(rectangle, 17) < 1e-4
    assert pptsvd(*hansen_blur(rectangle), 17).objective == pytest.approx(14, rel=1e-4)
    # The paper's k = 16 splits a tie, so it recovers only one of the two.
    assert error(rectangle, 16) < 1e-4 < 0.01 < error(rectangle.T, 16)


@pytest.mark.parametrize("seed", [0, 1])
def test_with_noise_pptsvd_beats_tsvd_with_a_smaller_k(blur16, seed):
    data, pair = hansen_blur(blur16)
    noise = np.random.default_rng(seed).normal(size=data.shape)
    data += noise * np.linalg.norm(data) / np.linalg.norm(noise) / 10
    ks = range(10, 256, 10)
    sharp = pptsvd_path(data, pair, ks=ks, tol=1e-3).values
    smooth = np.array([tsvd(data, pair, k).values for k in ks])
    ours, theirs = (np.linalg.norm(z - blur16, axis=(1, 2)) for z in (sharp, smooth))
    assert ours.min() < 0.75 * theirs.min()
    assert ours.argmin() < theirs.argmin()


def test_larger_test_image(data_dir):
    result = pptsvd(*hansen_blur(np.loadtxt(data_dir / "blur32.txt")), 201, tol=1e-6)
    assert result.objective == pytest.approx(364.6133, abs=5e-4)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize("shape", [(9, 12), (13, 7), (3, 20), (20, 2)])
def test_within_tol_of_the_optimum_and_the_gap_is_true(order, shape):
    data, pair = uneven_problem(shape)
    k = clear_k(np.kron(*pair), 16)
    vectors, coefficients = truncate(np.kron(*pair), data, k)
    best = optimum(vectors, coefficients, shape, order)
    assert pptsvd(data, pair, k, order=order, solver="cvxpy").objective == pytest.approx(best, 1e-6)
    for tol in (None, 0.1):
        result = pptsvd(data, pair, k, order=order, tol=tol)
        assert_allclose(vectors @ result.values.ravel(), coefficients, atol=1e-9)
        assert result.objective == pytest.approx(penalty(result.values, order))
        assert result.objective - best <= result.dual_gap + 1e-9 * best
        assert result.dual_gap <= (tol or 1e-4) * result.objective
        assert result.knots is None


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 120, "tol": 1e-300}])
def test_stopping_short_warns_and_bounds_the_error(options):
    data, pair = uneven_problem()
    with pytest.warns(ConvergenceWarning, match="Raise max_iter or tol"):
        early = pptsvd(data, pair, 30, **options)
    assert (early.n_iter, early.converged) == (options["max_iter"], False)
    assert 0 < early.objective - pptsvd(data, pair, 30, tol=1e-8).objective <= early.dual_gap


def test_transposing_changes_no_penalty():
    data, pair = uneven_problem()
    straight, turned = pptsvd(data, pair, 30), pptsvd(data.T, pair[::-1], 30)
    assert straight.objective == pytest.approx(turned.objective, rel=1e-4)


@pytest.mark.parametrize(("k", "per_axis"), [(5, (5, 5)), ((3, 6), (3, 6)), (11, (9, 11))])
def test_square_truncation(k, per_axis):
    data, pair = uneven_problem()
    (u1, s1, v1), (u2, s2, v2) = map(np.linalg.svd, pair)
    core = (u1.T @ data @ u2 / np.outer(s1, s2))[: per_axis[0], : per_axis[1]]
    vectors = np.kron(v1[: per_axis[0]], v2[: per_axis[1]])
    result = pptsvd(data, pair, k, truncation="square")
    assert_allclose(vectors @ result.values.ravel(), core.ravel(), atol=1e-8)
    assert result.objective == pytest.approx(optimum(vectors, core.ravel(), (9, 12), 1), 1e-4)
    assert result.k == k


def test_ties_go_to_the_vector_that_varies_along_rows_in_both_solvers():
    data, pair = hansen_blur(blocks((8, 8)))
    v = np.linalg.svd(pair[0])[2]
    kept = np.abs(v @ tsvd(data, pair, 2).values @ v.T) > 1e-9
    assert np.argwhere(kept).tolist() == [[0, 0], [0, 1]]
    fast, slow = (pptsvd(data, pair, 2, solver=solver) for solver in ("fast", "cvxpy"))
    assert fast.objective == pytest.approx(slow.objective, rel=1e-4)


@pytest.mark.parametrize("shape", [(12, 15), (50, 61)])
@pytest.mark.parametrize("psf_shape", [(3, 3), (4, 5), (1, 6)])
@pytest.mark.parametrize("k", [1, 40, "auto"])
def test_constant_image_stays_constant(shape, psf_shape, k, recwarn):
    psf = np.random.default_rng(0).random(psf_shape)
    assert_allclose(pptsvd(np.full(shape, 7.0), psf=psf / psf.sum(), k=k).values, 7, rtol=1e-9)
    assert not recwarn


@pytest.mark.parametrize("boundary", ["neumann", "zero", "periodic"])
@pytest.mark.parametrize("shape", [(14, 17), (45, 50)])
@pytest.mark.parametrize("psf_shape", [(3, 5), (4, 4), (2, 3)])
def test_bright_pixel_returns_to_its_place(boundary, shape, psf_shape):
    psf = np.random.default_rng(1).random(psf_shape) ** 3
    sharp = np.zeros(shape)
    sharp[6, 9] = 1
    data = convolve(sharp, psf, boundary)
    result = pptsvd(data, psf=psf, boundary=boundary, k=sharp.size * 9 // 10, tol=1e-3)
    # Extending the data guesses what lies beyond the border, which shows faintly along it.
    extended = sharp.size > MAX_EXACT_PIXELS and boundary != "periodic"
    assert_allclose(result.values, sharp, atol=0.1 if extended else 0.01)
    assert result.values[6, 9] == pytest.approx(1, abs=0.02)


def test_an_image_of_one_row_is_the_signal():
    data, psf = np.random.default_rng(0).normal(size=50).cumsum(), [1.0, 3.0, 2.0]
    signal, image = pptsvd(data, psf=psf, k=12), pptsvd(data[None], psf=psf, k=12)
    assert image.objective == pytest.approx(signal.objective, rel=1e-4)


@pytest.mark.slow
def test_camera_shake(data_dir):
    scores = []
    for path in sorted((data_dir / "levin").glob("*.npz")):
        case, inner = np.load(path), np.s_[20:-20, 20:-20]
        result = pptsvd(case["blurred"], psf=case["kernel"], order=1, tol=1e-2)
        scores.append(
            peak_signal_noise_ratio(case["sharp"][inner], result.values[inner], data_range=1)
        )
    assert len(scores) == 4
    assert np.mean(scores) >= 30.9
