"""Default calls under noise that is not white and even."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.data import camera
from skimage.io import imread
from skimage.transform import iradon
from sklearn.model_selection import cross_val_score

import skdiffreg as sd
from benchmarks.scenes import autoregressive, bell, projector
from tests.measures import psnr, rms

HANN = np.hanning(21) / 10
STEPS = np.repeat([0.0, 2, 1, 3], 100)
X = np.linspace(0, 10, 200)[:, None]
HINGE = np.maximum(X[:, 0] - 4, 0)


@pytest.fixture
def cameraman(data_dir):
    return imread(data_dir / "set12/01.png").astype(float)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("seed", range(10))
def test_deconvolve_counts_of_a_signal(seed):
    clean = np.repeat([5.0, 200, 5, 50], [150, 50, 150, 50])
    counts = np.random.default_rng(seed).poisson(ndimage.convolve(clean, HANN))
    assert rms(sd.deconvolve(counts, psf=HANN).values - clean) < 9


def test_deconvolve_counts_of_an_image(rng):
    clean = camera()[64:192, 160:288] / 2
    counts = rng.poisson(ndimage.convolve(clean, bell(1.2, 2)))
    assert psnr(sd.deconvolve(counts, psf=bell(1.2, 2)), clean) > 32


def test_poisson_loss_allows_for_a_gain_and_an_offset(rng):
    clean, psf = camera()[100:228:2, 180:308:2] / 10, bell(1.5, 2)
    data = 2 * rng.poisson(ndimage.convolve(clean, psf)) + rng.normal(100, 1.5, clean.shape)
    assert rms((sd.deconvolve(data, psf=psf, loss="poisson").values - 100) / 2 - clean) < 3


def test_deconvolve_under_autoregressive_noise(rng):
    data = ndimage.convolve(STEPS, HANN) + 0.05 * autoregressive(0.8, (400,), rng)
    assert rms(sd.deconvolve(data, psf=HANN).values - STEPS) < 0.07


@pytest.mark.parametrize("method", [sd.pptsvd, sd.tikhonov])
def test_smoothed_noise_is_not_amplified(method, rng):
    noise = ndimage.gaussian_filter1d(rng.normal(0, 0.03, 400), 1)
    data = ndimage.convolve(STEPS, HANN) + noise
    assert rms(method(data, psf=HANN).values - STEPS) < rms(data - STEPS)


def test_a_slight_blur_does_not_hide_the_noise(rng):
    data = rng.normal(ndimage.convolve(camera()[::2, ::2] * 1.0, bell(0.4, 2)), 8)
    assert sd.estimate_noise(data, psf=bell(0.4, 2)).std == pytest.approx(8, rel=0.1)


def test_a_sparse_scene_is_not_taken_for_correlated_noise(rng):
    stars = rng.uniform(500, 5000, (96, 96)) * (rng.random((96, 96)) < 0.003)
    data = rng.normal(ndimage.convolve(stars, bell(1.5, 2)), 10)
    assert sd.estimate_noise(data, psf=bell(1.5, 2), noise="auto").std == pytest.approx(10, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("is_flat", [False, True])
def test_few_views_of_a_tooth(data_dir, is_flat):
    sinogram, angles = np.load(data_dir / "tooth_sinogram.npy"), np.arange(181) * 180 / 181
    reference, views = iradon(sinogram.T, angles), sinogram[::9]
    found = sd.deconvolve(
        views.ravel() if is_flat else views, projector(96, angles[::9]), image_shape=(96, 96)
    )
    assert psnr(found, reference, np.ptp(reference)) > 29


@pytest.mark.slow
@pytest.mark.parametrize("width", [2.4, 3])
def test_a_psf_that_is_too_wide_does_no_harm(cameraman, width, rng):
    clean = cameraman[40:168, 60:188]
    data = rng.normal(ndimage.convolve(clean, bell(2, 2)), 2)
    assert rms(sd.deconvolve(data, psf=bell(width, 2)).values - clean) < 1.2 * rms(data - clean)


def test_the_gain_of_counts_only_scales_the_result(cameraman, rng):
    counts = rng.poisson(cameraman[:128, :128] / 255 * 30)
    plain, scaled = (sd.denoise(k * counts, order=1, loss="poisson").values for k in (1, 4))
    assert rms(scaled / 4 - plain) < 0.02


@pytest.mark.parametrize(
    ("folder", "options", "least"),
    [("confocal", {}, 35.6), ("camera", {"channel_axis": -1}, 36.5)],
)
def test_real_frames(data_dir, folder, options, least):
    frames = [np.load(file) for file in (data_dir / folder).glob("*.npz")]
    assert np.mean([psnr(sd.denoise(f["noisy"], **options), f["clean"]) for f in frames]) > least


def test_edges_between_sparse_pixels_are_no_noise(rng):
    image = np.where(rng.random((256, 256)) < 0.95, np.nan, camera()[::2, ::2])
    assert sd.estimate_noise(image).std < 15


def test_hot_pixels_are_no_correlated_noise(rng):
    image = np.where(rng.random((96, 128)) < 0.02, 4095, rng.normal(camera()[:96, :128], 20))
    assert not messages(lambda: sd.denoise(image, order=1, loss="huber"))[1]


def test_gaps_are_no_outliers(rng):
    image = np.where(rng.random((128, 128)) < 0.8, np.nan, camera()[100:228, 180:308])
    assert not sd.denoise(image, order=1).defects.any()


@pytest.mark.parametrize("seed", range(10))
def test_the_changes_of_counts_are_free_of_units(seed):
    counts = np.random.default_rng(seed).poisson(np.repeat([0.5, 3, 50, 30, 5], 100))
    for unit in (100, 0.1):
        assert_array_equal(sd.segment(unit * counts).knots, sd.segment(counts).knots)


def test_readings_just_off_their_lattice(rng):
    readings = np.round(rng.normal(np.repeat([20.3, 23.3, 21.3, 24.3], 100), 0.4))
    for data in (rng.normal(readings, 1e-9), readings * np.linspace(1, 1.001, 400)):
        assert len(sd.segment(data).knots) == 3


def test_a_low_value_just_after_a_step(rng):
    data = rng.normal(np.repeat([0, 4.5], 100), 0.4)
    data[101] = 1.8
    assert sd.segment(data).knots.tolist() == [100]


@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_repeated_rows_earn_no_knots(loss, rng):
    x = rng.uniform(0, 10, (300, 1))
    y = np.sin(x[:, 0]) + rng.normal(0, 0.5, 300)
    y, resample = (y if loss == "quantile" else 1.0 * (y > 0)), rng.integers(300, size=300)
    model = sd.TrendFilterRegressor(loss=loss)
    plain = len(model.fit(x, y).knots_[0])
    assert len(model.fit(x, y, np.full(300, 2)).knots_[0]) <= 2 * plain
    assert len(model.fit(x[resample], y[resample]).knots_[0]) <= 3 * plain


def test_a_feature_of_many_magnitudes(rng):
    p = np.exp(-rng.uniform(0, 300, 500))
    assert len(sd.TrendFilterRegressor().fit(p[:, None], rng.normal(p, 0.1)).knots_[0]) <= 5


def test_regressor_under_a_constant_percentage(rng):
    t = np.linspace(0, 10, 500)[:, None]
    clean = np.exp(t[:, 0] / 2)
    model = sd.TrendFilterRegressor().fit(t, clean * rng.normal(1, 0.1, 500))
    assert rms(model.predict(t) - clean) < 1.6


def test_one_outlier_earns_no_free_knots(rng):
    y = rng.normal(HINGE, 0.3) + 4 * (np.arange(200) == 50)
    model, text = messages(lambda: sd.FreeKnotRegressor().fit(X, y))
    assert model.n_knots_ == 1 or "loss='huber'" in text
    assert sd.FreeKnotRegressor(loss="huber").fit(X, y).n_knots_ == 1


def test_uneven_noise_earns_no_free_knots(rng):
    assert sd.FreeKnotRegressor().fit(X, (1 + HINGE) * rng.normal(1, 0.1, 200)).n_knots_ == 1


def test_the_interval_of_a_knot_under_correlated_noise(rng):
    draws = [HINGE + 0.28 * autoregressive(0.7, (200,), rng) for _ in range(100)]
    model = sd.FreeKnotRegressor(1, noise="correlated")
    intervals = np.array([model.fit(X, y).knot_intervals_[0] for y in draws])
    assert np.mean((intervals[:, 0] <= 4) & (intervals[:, 1] >= 4)) >= 0.9
    with pytest.warns(UserWarning, match="noise='correlated'"):
        sd.FreeKnotRegressor(1).fit(X, draws[0])


def test_warnings_do_not_depend_on_the_caller(rng):
    rows = rng.normal(STEPS, 0.1, (6, 400))
    rows[:, 50] = 40
    with pytest.warns(UserWarning, match="lone spike"):
        cross_val_score(sd.L1GradientFitDenoiser(), rows, cv=2)


def test_the_model_chooses_and_never_changes_the_objective(rng):
    data = STEPS + 0.2 * autoregressive(0.6, (400,), rng)
    result = sd.denoise(data, order=1, noise="correlated")
    assert_allclose(sd.denoise(data, order=1, beta=result.beta), result.values)
    assert sd.denoise(data, order=1, noise=result.noise).beta == result.beta
