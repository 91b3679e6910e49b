"""The noise estimate, SURE, paths and "auto"."""

import numpy as np
import pytest
from skimage.io import imread

from skdiffreg import denoise, denoise_path, estimate_noise, inf_convolution
from skdiffreg.datasets import make_ramps_and_edges
from skdiffreg.metrics import psnr

NOISY, CLEAN = make_ramps_and_edges((96, 128), random_state=0)
RNG = np.random.default_rng(1)
WEIGHTS = np.exp(RNG.normal(size=CLEAN.shape))
UNEVEN = CLEAN + (NOISY - CLEAN) / np.sqrt(WEIGHTS)


@pytest.mark.parametrize(
    ("image", "weights"),
    [
        (NOISY, None),
        (UNEVEN, WEIGHTS),
        (np.where(RNG.random(NOISY.shape) < 0.3, np.nan, NOISY), None),
        (np.where(np.arange(128) < 50, 255, NOISY), None),
        (NOISY.reshape(1, -1), None),
    ],
    ids=["plain", "weights", "scattered gaps", "saturated", "one row"],
)
def test_noise_estimate(image, weights):
    assert estimate_noise(image, weights=weights).std == pytest.approx(20, rel=0.1)


def test_a_clean_plane_has_no_noise_and_is_left_alone():
    plane = np.add.outer(np.arange(64), 0.1 * np.arange(64)) + 1e3
    assert estimate_noise(np.full((64, 64), 0.1)).std == 0
    result = denoise(plane)
    assert (result.noise_std, result.beta) == (0, 0)


@pytest.mark.parametrize(
    ("image", "options"),
    [(NOISY, {"order": 1}), (NOISY, {"alpha": 1.2}), (UNEVEN, {"weights": WEIGHTS})],
)
def test_sure_follows_the_true_error(image, options):
    path = denoise_path(image, betas=[0, 3, 10, 30, 100, 1e9], noise_std=20, **options)
    errors = np.mean(options.get("weights", 1) * (path.values - CLEAN) ** 2, axis=(1, 2))
    np.testing.assert_allclose(path.criterion, errors, rtol=0.03, atol=0.05 * 20**2)


def test_a_path_matches_separate_solves():
    path = denoise_path(NOISY[:40, :50])
    assert len(path.betas) == 50
    for beta, values in zip(path.betas[::7], path.values[::7], strict=True):
        alone = denoise(NOISY[:40, :50], beta=beta)
        # Strong convexity puts both within sqrt(2 gap) of the optimum.
        assert np.linalg.norm(values - alone.values) <= 2 * np.sqrt(2e-4 * alone.objective)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("noise_std", [15, 50])
def test_auto_is_close_to_hindsight_on_a_photograph(data_dir, order, noise_std):
    clean = imread(data_dir / "set12" / "01.png").astype(float)
    noisy = clean + noise_std * np.random.default_rng(0).normal(size=clean.shape)
    auto = denoise(noisy, order=order)
    others = [denoise(noisy, beta=auto.beta * k, order=order) for k in (0.7, 0.85, 1.2, 1.4)]
    assert psnr(clean, auto) > max(psnr(clean, other) for other in others) - 0.1


def test_auto_inf_convolution_is_as_good_as_either_order():
    auto = inf_convolution(NOISY, tol=1e-2)
    assert psnr(CLEAN, auto) > max(psnr(CLEAN, denoise(NOISY, order=k)) for k in (1, 2)) - 0.1
    assert inf_convolution(NOISY[:32, :32], beta1=17, tol=1e-2).beta1 == 17


@pytest.mark.parametrize("function", [denoise, inf_convolution])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_auto_is_free_of_units(function, scale):
    image = NOISY[:30, :40]
    rescaled = function(scale * image + 7 * scale).values
    np.testing.assert_allclose(rescaled / scale - 7, function(image).values, atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_pure_noise_is_flattened_without_a_warning():
    images = np.random.default_rng(0).normal(size=(10, 64, 64))
    assert np.mean([denoise(image, order=1).values.std() for image in images]) < 0.025
