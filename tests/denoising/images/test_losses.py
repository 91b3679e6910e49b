"""Huber's and Poisson's losses, and bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import L1GradientFitDenoiser, denoise, denoise_path
from skdiffreg.datasets import make_ramps_and_edges
from tests.denoising.images.objective import COLOUR, GREY, check_against_cvxpy

NOISY, CLEAN = make_ramps_and_edges((64, 80), noise_std=10, random_state=0)
LOSSES = {
    "squared": {"beta": 20},
    "huber": {"beta": 12, "noise_std": 10},
    "poisson": {"beta": 1.2},
}


def with_salt(image, share, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(image.shape) < share, 255.0 * rng.integers(0, 2, image.shape), image)


def draw_case(loss, clean, rng):
    """Data for a loss, with a random choice of weights, gaps, spacing and bounds."""
    top = 8 if loss == "poisson" else 255
    rates = np.clip(clean - 60, 0, None) / 20
    image = 1.0 * rng.poisson(rates) if loss == "poisson" else with_salt(clean, 0.1)
    model = {"loss": loss, **LOSSES[loss]}
    bounds = [(0.3 * top, None), (None, 0.6 * top), (0.3 * top, 0.6 * top), None, None]
    model["bounds"] = bounds[rng.integers(3 if loss == "squared" else 5)]
    if rng.random() < 0.5:
        model["weights"] = np.exp(rng.normal(size=image.shape))
    if rng.random() < 0.5:
        image = np.where(rng.random(image.shape) < 0.15, np.nan, image)
    return image, model


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("loss", LOSSES)
def test_combinations_match_cvxpy(loss, order, seed):
    rng = np.random.default_rng([order, seed])
    image, model = draw_case(loss, GREY[:8, 2:12], rng)
    geometry = {"spacing": tuple(rng.uniform(0.7, 1.5, 2)), "boundary": [None, "free"][seed % 2]}
    check_against_cvxpy(image, order=order, **geometry, **model)


def test_a_colour_volume_of_counts_matches_cvxpy():
    image, model = draw_case(
        "poisson", COLOUR[:, :12].reshape(11, 3, 4, 3)[3:7], np.random.default_rng(1)
    )
    check_against_cvxpy(image, order=1, channel_axis=-1, spacing=(1, 2, 1.5), **model)


@pytest.mark.parametrize("beta", [0, 1e6])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_ends_of_beta_keep_the_bounds(loss, beta):
    model = LOSSES[loss] | {"beta": beta, "loss": loss, "order": 1, "bounds": (150.1, 200.1)}
    image = np.abs(GREY)
    result = denoise(image, **model)
    assert result.converged
    assert image.mean() < 150
    assert_array_equal(result.values, 150.1 if beta else image.clip(150.1, 200.1))


def test_bounds_hold_in_float32_and_are_no_clip():
    image, bounds = NOISY.astype(np.float32), (70.1, 150.1)
    values = denoise(image, beta=30, bounds=bounds).values.astype(float)
    assert 70.1 <= values.min() < 70.1001
    assert 150.0999 < values.max() <= 150.1
    assert np.abs(values - denoise(image, beta=30).values.clip(*bounds)).max() > 1


@pytest.mark.parametrize("share", [0.01, 0.2])
def test_automatic_huber_removes_salt_and_pepper(share):
    salted = with_salt(NOISY, share)
    result = denoise(salted, order=1, loss="huber")
    assert result.noise_std == pytest.approx(10, rel=0.15)
    assert result.outliers[np.abs(salted - CLEAN) > 80].mean() > 0.95
    assert result.outliers[salted == NOISY].mean() < 0.01
    betas = result.beta * np.array([0.3, 0.6, 1, 1.5, 3])
    path = denoise_path(salted, betas=betas, order=1, loss="huber")
    errors = np.mean((path.values - CLEAN) ** 2, axis=(1, 2))
    assert max(errors[2], errors[path.best_index]) < 1.2 * errors.min()


@pytest.mark.parametrize("height", [65535, 1e20])
def test_the_height_of_hot_pixels_does_not_matter(height):
    hot = np.random.default_rng(0).random(NOISY.shape) < 0.005
    low, high = (
        denoise(np.where(hot, value, NOISY), beta=10, order=1, loss="huber", noise_std=10)
        for value in (400, height)
    )
    assert np.sqrt(np.mean((high.values - low.values) ** 2)) < 0.1


@pytest.mark.parametrize("peak", [2, 200])
def test_automatic_poisson_is_close_to_hindsight(peak):
    rates = peak * CLEAN / CLEAN.max()
    counts = np.random.default_rng(0).poisson(rates)
    result = denoise(counts, order=1, loss="poisson")
    betas = result.beta * np.array([0.3, 0.6, 1, 1.6, 3])
    path = denoise_path(counts, betas=betas, order=1, loss="poisson")
    errors = np.mean((np.sqrt(path.values) - np.sqrt(rates)) ** 2, axis=(1, 2))
    assert 10 * np.log10(errors[2] / errors.min()) < 0.7
    row, options = counts.reshape(1, -1), {"loss": "poisson", "image_shape": counts.shape}
    scores = [
        L1GradientFitDenoiser(0, beta, 1, **options).fit(row).score(row) for beta in betas[::2]
    ]
    assert np.argmax(scores) == 1


@pytest.mark.parametrize("order", [1, 2])
def test_a_run_of_zero_counts_is_ordinary(order):
    counts = np.random.default_rng(0).poisson(np.where(np.arange(30) < 12, 0, 9), (20, 30))
    values = denoise(counts, order=order, loss="poisson").values
    assert 0 <= values[:, :9].min() <= values[:, :9].max() < 0.3
    assert values.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert_array_equal(denoise(0 * counts, order=order, loss="poisson").values, 0)
    assert_allclose(denoise(counts, beta=0, order=order, loss="poisson").values, counts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "poisson", "bounds": (None, 0)}, "Raise the upper bound"),
        ({"loss": "huber", "solver": "chambolle"}, "solver='fast'"),
        ({"bounds": (0, 1), "solver": "chambolle"}, "solver='fast'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        denoise(np.abs(GREY), beta=1, **options)
