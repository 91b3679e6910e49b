import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import skimage.data
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import pptsvd, pptsvd_path, tikhonov, tsvd
from skdiffreg.datasets import make_spline
from skdiffreg.deconvolution._inputs import make_operator
from skdiffreg.deconvolution._truncated.problem import Truncation
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings, trace
from skdiffreg.operators import gaussian_blur
from tests.deconvolution.truncated.helpers import bell, blocks, blurred_steps, convolve


def test_auto_is_close_to_the_best_k():
    blur, ratios = gaussian_blur(200, 3), []
    for seed in range(12):
        order = 1 + seed % 2
        sharp = make_spline(200, 4, order=order, random_state=seed)[1]
        data = blur @ sharp + 0.01 * np.random.default_rng(seed).normal(size=200)
        path = pptsvd_path(data, blur, ks=range(1, 70), order=order)
        error = np.linalg.norm(pptsvd(data, blur, order=order).values - sharp)
        ratios.append(error / np.linalg.norm(path.values - sharp, axis=1).min())
    assert np.median(ratios) <= 1.3


@pytest.mark.parametrize("truncation", ["largest", "square"])
def test_auto_on_an_image_is_within_a_decibel(truncation):
    sharp, blur = blocks((30, 36)), {"psf": np.outer(*[np.hanning(7) / 3] * 2), "tol": 1e-2}
    data = convolve(sharp, blur["psf"]) + 0.03 * np.random.default_rng(0).normal(size=sharp.shape)
    path = pptsvd_path(data, truncation=truncation, **blur)
    chosen = pptsvd(data, order=1, truncation=truncation, **blur)
    best = np.linalg.norm(path.values - sharp, axis=(1, 2)).min()
    assert np.linalg.norm(chosen.values - sharp) <= 1.122 * best
    assert chosen.noise_std == pytest.approx(0.03, rel=0.15)


@pytest.mark.parametrize(
    ("solve", "values", "options"),
    [
        (tsvd, range(1, 60), {}),
        (tsvd, range(1, 60), {"basis": "lanczos"}),
        (tikhonov, np.geomspace(1e-4, 1, 30), {}),
    ],
)
def test_auto_for_the_other_methods(solve, values, options):
    data, blur, sharp = blurred_steps(noise=0.03)
    best, chosen = (
        min(np.linalg.norm(solve(data, blur, value, **options).values - sharp) for value in tried)
        for tried in (values, ["auto"])
    )
    assert chosen <= 1.4 * best


@pytest.mark.parametrize("solve", [pptsvd, tsvd, tikhonov])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("unit", "gain"), [(1e-150, 1), (1e150, 1), (1, 1e-150), (1e9, 1e150)])
def test_auto_ignores_units(solve, wrap, unit, gain):
    data, blur, _ = blurred_steps(60)
    scaled = solve(unit * data, wrap(gain * blur)).values * gain / unit
    assert_allclose(scaled, solve(data, blur).values, atol=1e-6)


def test_a_square_truncation_stops_before_its_corners_amplify_noise():
    sharp, psf = skimage.data.camera()[80:336:2, 120:376:2], np.outer(bell(2, 7), bell(2, 7))
    data = np.round(convolve(sharp.astype(float), psf))
    result = tsvd(data, psf=psf, truncation="square")
    assert np.linalg.norm(result.values - sharp) < 0.8 * np.linalg.norm(data - sharp)


def test_pure_noise_gets_no_detail_and_known_noise_is_used():
    data, blur, _ = blurred_steps()
    draws = np.random.default_rng(0).normal(size=(30, 120))
    counts = np.array([pptsvd(each, blur).k for each in draws])
    assert counts[0] <= 2
    assert np.mean(counts <= 2) >= 0.9
    assert pptsvd(data, blur).noise_std == pytest.approx(0.01, rel=0.25)
    assert pptsvd(data, blur, 10).noise_std is None
    told = pptsvd(data, blur, noise_std=3.0)
    assert told.noise_std == 3.0
    assert told.k < pptsvd(data, blur).k


def test_noise_is_found_behind_an_operator_that_does_not_smooth():
    rng = np.random.default_rng(0)
    matrix, sharp = rng.normal(size=(200, 60)), np.repeat([0.0, 1.0, 3.0], 20)
    result = pptsvd(matrix @ sharp + 0.1 * rng.normal(size=200), matrix)
    assert result.noise_std == pytest.approx(0.1, rel=0.2)
    assert_allclose(result.values, sharp, atol=0.05)


def test_noise_is_the_average_where_the_damped_dimensions_are_quiet():
    """A delay hides the start of the data, and with it the only noise-free stretch."""
    noise = np.random.default_rng(0).normal(size=400) * (np.arange(400) > 120)
    delayed = np.eye(400, k=-110) @ gaussian_blur(400, 1)
    assert tsvd(noise, delayed).noise_std == pytest.approx(noise.std(), rel=0.2)


@pytest.mark.parametrize("boundary", ["neumann", "zero"])
def test_auto_does_not_amplify_the_extension_of_exact_data(boundary):
    sharp, (y, x) = skimage.data.camera()[100:300:3, 150:350:3] / 255, np.mgrid[-6:7, -6:7]
    psf = np.exp(-(x**2 + y**2 + x * y) / 5)
    data = convolve(sharp, psf / psf.sum(), boundary)
    restored = pptsvd(data, psf=psf / psf.sum(), boundary=boundary, tol=1e-2).values
    assert np.linalg.norm(restored - sharp) < 0.8 * np.linalg.norm(data - sharp)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_path_equals_separate_calls_in_the_callers_order(order):
    data, blur, _ = blurred_steps()
    ks = [20, 1, 2, 3, 4, 21, 35, 20, 8]
    path = pptsvd_path(data, blur, ks=ks, order=order)
    assert path.ks.tolist() == ks
    separate = [pptsvd(data, blur, k, order=order) for k in ks]
    assert_allclose(path.objectives, [result.objective for result in separate], rtol=1e-9)
    assert path.best_index == path.criterion.argmin()
    assert path.best.k == ks[path.best_index]
    assert_allclose(path.best.values, path.values[path.best_index])


def test_warm_starts_save_pivots():
    data, blur, _ = blurred_steps(400, sigma=5)
    [problem] = Truncation(make_operator(blur, None, "zero", data.shape, None)).problems(
        data[None], None
    )
    warm = sum(
        solution.n_iter
        for solution in trace(TruncatedSettings(1), problem.basis, problem.expanded, range(11, 51))
    )
    cold = sum(
        next(trace(TruncatedSettings(1), problem.basis, problem.expanded, [k])).n_iter
        for k in range(11, 51)
    )
    assert warm < 0.6 * cold


def test_default_path_holds_the_automatic_choice():
    data, blur, _ = blurred_steps()
    path = pptsvd_path(data, blur)
    assert pptsvd(data, blur, order=1).k in path.ks
    assert 0 < path.best_index < len(path.ks) - 1


def test_image_path_equals_separate_calls():
    data, ks = blocks((10, 12)) + np.random.default_rng(0).normal(size=(10, 12)), [1, 5, 20, 120]
    separate = [pptsvd(data, k=k).objective for k in ks]
    assert_allclose(pptsvd_path(data, ks=ks).objectives, separate, rtol=1e-4)


def test_path_warns_once_for_each_fault():
    data, blur, _ = blurred_steps(20, sigma=1)
    with pytest.warns(UserWarning, match="numerical rank"):
        assert pptsvd_path(data, blur, ks=[5, 30, 40]).ks.tolist() == [5, 20, 20]
    with pytest.warns(ConvergenceWarning, match="first for k=10"):
        pptsvd_path(data, blur, ks=[1, 10], max_iter=1)


def test_progress_bars(capsys):
    image = blocks((10, 12))
    pptsvd(image, k=20)
    assert capsys.readouterr().err == ""
    pptsvd(image, k=20, verbose=1)
    assert "gap" in capsys.readouterr().err
    pptsvd_path(image, ks=[5, 10, 20], verbose=1)
    assert "3/3" in capsys.readouterr().err


def test_photon_counting_decay(data_dir):
    """The curve starts abruptly, and decays between the published lifetimes of 1.01 and 3.89."""
    table = pd.read_csv(data_dir / "tcspc" / "atto550_dna.csv")
    decay, response = table["decay"].to_numpy()[900:1900], table["irf"].to_numpy()[915:1915]
    blur = scipy.linalg.toeplitz(
        response[100:].tolist() + [0] * 100, np.pad(response[100::-1], (0, 899))
    )
    curve = pptsvd(decay, blur / response.sum()).values
    onset = np.argmax(curve > curve.max() / 2)
    assert 110 <= onset <= 125
    assert np.abs(curve[: onset - 10]).max() < 0.03 * curve.max()
    tail = curve[onset + 50 : onset + 450]
    assert 3 < -0.02743484 / np.polyfit(np.arange(400), np.log(tail), 1)[0] < 3.89
