"""Default calls of the denoisers, on data whose detail could pass for noise. None may warn."""

import warnings

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

from skdiffreg import (
    L1GradientFitDenoiser,
    TrendFilterRegressor,
    denoise,
    inf_convolution,
    metrics,
)
from tests.measures import noise, rms

pytestmark = pytest.mark.filterwarnings("error")
seeds = pytest.mark.parametrize("seed", range(8))


def photograph():
    return skimage.data.camera()[100:356, 150:406].astype(float)


@seeds
def test_narrow_peak_stays(seed):
    peak = 100 * np.exp(-(((np.arange(200) - 80) / 0.7) ** 2) / 2)
    assert denoise(peak + noise(1, 200, seed)).values[80] > 95


@seeds
def test_stars_stay(seed):
    points = np.zeros((128, 128))
    points[8::16, 8::16] = 500
    sky = 100 + ndimage.gaussian_filter(points, 0.6)
    result = denoise(sky + noise(2, sky.shape, seed))
    assert rms(result.values - sky) < 1.2
    assert not result.defects.any()


@pytest.mark.parametrize(
    "smooth",
    [
        lambda y: denoise(y).values,
        lambda y: inf_convolution(y).values,
        lambda y: TrendFilterRegressor().fit(X := np.arange(15.0)[:, None], y).predict(X),
    ],
)
def test_steep_start_stays(smooth):
    t = np.arange(15)
    curve = t / (1.5 + t)
    errors = [rms(smooth(curve + noise(0.002, 15, seed)) - curve) for seed in range(20)]
    assert max(errors) <= 0.003


@seeds
def test_lone_spike_stays_with_a_message_and_leaves_the_rest_alone(seed):
    t = np.arange(300)
    data = np.sin(t / 20) + noise(0.1, 300, seed)
    data[150] = 999
    with pytest.warns(UserWarning, match="lone spike of 999 at index 150") as caught:
        result = denoise(data)
    assert len(caught) == 1
    assert result.values[150] > 900
    assert rms((result.values - np.sin(t / 20))[np.abs(t - 150) >= 10]) < 0.06


@seeds
@pytest.mark.filterwarnings("ignore:The lone spike")
def test_dead_band_does_not_harm_the_rest(seed):
    clean = np.sin(np.arange(1000) / 20)
    data = clean + noise(0.01, 1000, seed)
    data[400:460] = noise(500, 60, seed + 100)
    rest = np.r_[:395, 465:1000]
    assert rms((denoise(data).values - clean)[rest]) < 0.01


@seeds
def test_slope_of_coarsely_rounded_readings(seed):
    t = np.arange(2000)
    data = np.round(50 + 3 * np.sin(t / 200) + noise(0.1, 2000, seed))
    slope = 3 / 200 * np.cos(t / 200)
    assert rms(denoise(data).at(t, derivative=1) - slope) < 0.4 * rms(slope)


def test_photographs_from_real_cameras(data_dir):
    gains = []
    for file in sorted((data_dir / "camera").glob("*.npz")):
        noisy, clean = (np.load(file)[key].astype(float) for key in ("noisy", "clean"))
        restored = denoise(noisy, channel_axis=-1).values
        gains.append(20 * np.log10(rms(noisy - clean) / rms(restored - clean)))
    assert len(gains) == 4
    assert min(gains) > 1.5
    assert np.mean(gains) > 2.5


@pytest.mark.parametrize("seed", range(3))
def test_hot_pixels_are_set_aside(seed):
    clean = photograph()
    is_hot = np.random.default_rng(seed + 100).random(clean.shape) < 0.01
    data = np.where(is_hot, 4095, clean + noise(8, clean.shape, seed))
    result = denoise(data)
    np.testing.assert_array_equal(result.defects, is_hot)
    assert metrics.psnr(clean, result.values, data_range=255) > 31
    estimator = L1GradientFitDenoiser(image_shape=clean.shape)
    np.testing.assert_allclose(estimator.fit_transform([data.ravel()])[0], result.values.ravel())
    assert not denoise(data, noise="white").defects.any()
    assert not denoise(data, beta=5).defects.any()


@pytest.mark.parametrize("name", ["gravel", "grass", "brick", "text", "coins"])
@pytest.mark.parametrize("std", [0.5, 2])
def test_texture_is_not_taken_for_noise(name, std):
    clean = getattr(skimage.data, name)()[:256, :256].astype(float)
    result = denoise(clean + noise(std, clean.shape))
    assert rms(result.values - clean) < 1.05 * std
    assert result.noise.correlation == 0


@pytest.mark.parametrize("seed", range(3))
def test_dim_channel_does_as_well_as_alone(seed):
    clean = photograph()[:128, :128]
    data = clean + noise(10, clean.shape, seed)
    stack = np.dstack([5 * data, data.T])
    together = denoise(stack, channel_axis=-1)
    alone = denoise(data.T).values
    assert rms(together.values[..., 1] - clean.T) < 10 ** (1 / 20) * rms(alone - clean.T)
    repeated = denoise(stack, channel_axis=-1, **together.params)
    np.testing.assert_allclose(repeated.values, together.values)
    estimator = L1GradientFitDenoiser(image_shape=stack.shape, channel_axis=-1)
    np.testing.assert_allclose(estimator.fit_transform([stack.ravel()])[0], together.values.ravel())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_noise_of_print_with_half_its_pixels_missing(seed):
    page = skimage.data.page()
    data = page + noise(2, page.shape, seed)
    data[np.random.default_rng(seed + 100).random(page.shape) < 0.5] = np.nan
    assert denoise(data).noise.std == pytest.approx(2, rel=0.35)


@seeds
@pytest.mark.parametrize("shape", [(2000,), (64, 64)])
def test_sparse_counts_stay_at_or_above_zero(seed, shape):
    rates = 0.02 + 3 * (ndimage.gaussian_filter(noise(1, shape, seed), 4, mode="wrap") > 0.1)
    counts = np.random.default_rng(seed).poisson(rates)
    result = denoise(counts)
    assert result.values.min() >= 0
    assert rms(result.values - rates) < rms(counts - rates)


@pytest.mark.parametrize("width", [1.9, 2.0, 2.1])
def test_the_top_of_a_narrow_peak_is_no_lone_spike(width):
    peak = 100 * np.exp(-(((np.arange(200) - 80) / width) ** 2) / 2)
    with warnings.catch_warnings(action="error"):
        assert denoise(peak + noise(0.01, 200)).values[80] == pytest.approx(100, abs=0.1)
