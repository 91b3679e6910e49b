"""Large offsets, far values, single precision and rounded readings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import PPTSVD, pptsvd, pptsvd_path, tikhonov, tsvd
from skdiffreg.datasets import make_spline
from tests.deconvolution.truncated.helpers import BELL, bell, convolve, noise, rms

PSF = bell(2, 7)
WAVE = np.sin(np.arange(400) / 20) + noise(400, 0.1)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("boundary", ["neumann", "zero", "periodic", "unknown"])
def test_a_polynomial_that_the_penalty_ignores_changes_nothing(boundary, order, recwarn):
    scene = make_spline(160, 3, order=order, random_state=order)[1]
    trend, inside = 1e8 * np.linspace(1, 3, 160) ** (order - 1), slice(20, 140)

    def restore(sharp):
        if boundary == "unknown":
            data = convolve(sharp, PSF)[inside]
        else:
            data = convolve(sharp[inside], PSF, boundary)
        return pptsvd(data + noise(120, 0.005), psf=PSF, order=order, boundary=boundary)

    plain, moved = restore(scene / np.ptp(scene)), restore(scene / np.ptp(scene) + trend)
    assert moved.k == plain.k
    assert_allclose(moved.values - trend[inside], plain.values, atol=1e-3)
    assert not recwarn


@pytest.mark.parametrize("solve", [pptsvd, tsvd, tikhonov])
def test_float32_is_the_same_numbers_in_float64(solve):
    steps = convolve(np.repeat([0, 0.3, 0.09], 100), PSF)
    single = (101325 + steps + noise(300, 0.03)).astype(np.float32)
    expected = solve(single.astype(float), psf=PSF)
    assert_array_equal(solve(single, psf=PSF).values, expected.values.astype(np.float32))


def test_a_huge_step_hides_no_small_one():
    sharp = np.repeat([0, 1, 1e10 + 1, 1e10 + 3], 50)
    assert pptsvd(convolve(sharp, PSF), psf=PSF, k=30).knots.tolist() == [50, 100, 150]
    result = pptsvd(convolve(sharp, PSF) + noise(200, 0.01), psf=PSF)
    assert result.noise_std == pytest.approx(0.01, rel=0.5)
    assert rms(result.values - sharp) < 0.05


@pytest.mark.parametrize("solve", [pptsvd, pptsvd_path, tsvd, tikhonov])
@pytest.mark.parametrize("far", [100, 1e10, -1e36])
def test_a_far_value_is_set_aside(solve, far):
    sound, spoilt = (solve(data, psf=PSF) for data in (WAVE, np.r_[WAVE[:30], far, WAVE[31:]]))
    sound, spoilt = (getattr(each, "best", each) for each in (sound, spoilt))
    assert np.flatnonzero(spoilt.defects).tolist() == [30]
    clean = np.sin(np.arange(400) / 20)
    assert rms(spoilt.values - clean) < 1.3 * rms(sound.values - clean)


def test_an_offset_does_not_pass_the_reference_as_converged():
    data = 1e9 + convolve(np.repeat([0.0, 2, 1], 20), PSF) + noise(60, 0.01)
    fast, slow = (pptsvd(data, psf=PSF, k=15, solver=solver) for solver in ("fast", "cvxpy"))
    assert slow.objective == pytest.approx(fast.objective, rel=1e-6)
    with pytest.warns(ConvergenceWarning):
        assert not pptsvd(data, psf=PSF, k=15, solver="cvxpy", max_iter=3).converged


@pytest.mark.parametrize("psf", [BELL, PSF, np.ones(9) / 9])
@pytest.mark.parametrize("seed", range(3))
def test_rounded_ramps_are_not_sharpened_into_stairs(psf, seed):
    sharp = np.interp(np.arange(300), [0, 100, 180, 299], np.random.default_rng(seed).random(4))
    sharp *= 6 / np.ptp(sharp)
    data = np.round(convolve(sharp, psf))
    assert rms(pptsvd(data, psf=psf, order=2).values - sharp) < 0.7 * rms(data - sharp)


@pytest.mark.parametrize("psf", [None, [1, 4, 6, 4, 1]])
def test_whole_numbers_that_are_exact_stay_exact(psf):
    sharp = np.repeat([0.0, 1, 0, 2], 30)
    data = sharp if psf is None else convolve(sharp, psf)
    assert_allclose(pptsvd(data, psf=psf).values, sharp, atol=1e-9)


@pytest.mark.parametrize("sharp", [[1.0, 5], [1.0, 5, 2], [[1.0, 5], [7, 2]]])
def test_data_with_no_differences_is_solved_exactly(sharp):
    sharp, order = np.array(sharp), max(np.shape(sharp))
    psf = np.array([0.1, 0.7, 0.2], ndmin=sharp.ndim)
    assert_allclose(pptsvd(sharp, order=order).values, sharp)
    assert_allclose(pptsvd_path(sharp, order=order).best.values, sharp)
    assert_allclose(
        pptsvd(convolve(sharp, psf), psf=psf, order=order, boundary="neumann").values, sharp
    )
    if sharp.ndim == 1:
        assert_allclose(PPTSVD(order=order).fit_transform([sharp]), [sharp])
