"""Far values, ties and outliers: what the default call makes of them."""

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import denoise
from skdiffreg.datasets import make_ramps_and_edges

NOISY, CLEAN = make_ramps_and_edges((64, 80), random_state=0)
DISC = 1.0 * (np.sum((np.indices((96, 96)) - 45) ** 2, axis=0) < 30**2)
RAMP = DISC * np.linspace(100, 200, 96)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


def with_value(image, value):
    changed = image.copy()
    changed[30, 40] = value
    return changed


@pytest.mark.parametrize("far", [1e6, -1e20, 9.97e36])
@pytest.mark.parametrize("options", [{"order": 1}, {"order": 2}, {"order": 1, "bounds": (0, 255)}])
def test_a_far_value_does_not_hide_the_rest(far, options):
    image = NOISY.copy()
    image[30, 41] = np.nan if options["order"] == 1 else 100  # At order 2 a gap would follow it.
    near, result = (
        denoise(with_value(image, v), beta=15, **options) for v in (1e4 * np.sign(far), far)
    )
    change = result.values - near.values
    change[28:33, 38:44] = 0
    assert result.converged
    assert rms(change) < 0.02 * 20


def test_a_region_of_fill_values_leaves_the_choice_to_the_rest():
    filled = denoise(np.where(np.arange(80) < 48, 1e36, NOISY), order=1)
    assert filled.noise_std == pytest.approx(20, rel=0.1)
    assert rms((filled.values - CLEAN)[:, 50:]) < 1.1 * rms(
        (denoise(NOISY, order=1).values - CLEAN)[:, 50:]
    )


def test_too_few_steps_beside_a_far_value_are_reported():
    with pytest.warns(ConvergenceWarning):
        denoise(with_value(NOISY, 1e20), beta=15, order=1, max_iter=3)


def test_a_value_beyond_float64s_reach_is_named():
    with pytest.raises(ValueError, match=r"at \(30, 40\).*NaN"):
        denoise(with_value(NOISY, -1.7e308), beta=15)


@pytest.mark.parametrize("weight", [1e16, 1e30])
def test_huge_weights_pin_their_pixels_and_no_others(weight):
    weights = with_value(np.ones(NOISY.shape), weight)
    weights[5, 5] = weight
    result = denoise(NOISY, order=1, weights=weights)
    assert result.values[30, 40] == pytest.approx(NOISY[30, 40])
    assert rms(result.values - CLEAN) < 1.05 * rms(denoise(NOISY, order=1).values - CLEAN)


def test_float32_on_an_offset_is_treated_as_the_same_numbers_in_float64():
    single = (101325 + 0.0015 * NOISY).astype(np.float32)
    double = denoise(single.astype(float), order=1)
    with pytest.warns(ConvergenceWarning, match="float32"):  # The result is rounded too.
        result = denoise(single, order=1)
    assert (result.noise_std, result.beta) == pytest.approx((double.noise_std, double.beta))
    assert_allclose(result.values, double.values, rtol=0, atol=np.spacing(single.max()))


@pytest.mark.parametrize(
    ("truth", "observe"),
    [
        (0.1 + 0.5 * DISC, lambda truth, rng: rng.poisson(truth)),
        (0.02 + 0.96 * DISC, lambda truth, rng: rng.random(truth.shape) < truth),
        (20 + DISC, lambda truth, rng: np.round(rng.normal(truth, 0.3))),
        (RAMP, lambda truth, rng: rng.normal(truth, 15 * DISC)),
        (
            np.minimum(255, 355 - RAMP),
            lambda truth, rng: np.minimum(rng.normal(355 - RAMP, 15), 255),
        ),
    ],
    ids=["sparse counts", "0/1", "coarse rounding", "blank background", "saturation"],
)
def test_ties_get_a_good_beta(truth, observe):
    image = observe(truth, np.random.default_rng(0))
    result = denoise(image, order=1)
    others = (denoise(image, beta=k * result.beta, order=1).values for k in (0.3, 0.6, 1.6, 3))
    assert rms(result.values - truth) < 1.15 * min(rms(other - truth) for other in others)
    assert rms(result.values - truth) < 0.6 * rms(image - truth)


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize(
    "clean",
    [
        DISC,
        CLEAN,
        np.eye(40),
        np.kron(np.random.default_rng(0).integers(0, 9, (20, 20)), np.ones((3, 3))),
    ],
    ids=["disc", "ramps", "thin line", "mosaic"],
)
def test_clean_shapes_come_back_unchanged(clean, loss):
    assert_array_equal(denoise(clean, order=1, loss=loss).values, clean)


@pytest.mark.parametrize("share", [0, 0.05])
def test_gross_outliers_are_set_aside(share):
    salted = np.where(np.random.default_rng(0).random(NOISY.shape) < share, 1000, NOISY)
    result = denoise(with_value(salted, 5000), order=1)
    assert result.defects[30, 40]
    assert rms(result.values - CLEAN) < 1.2 * rms(denoise(NOISY, order=1).values - CLEAN)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise_std", [0, 20])
@pytest.mark.parametrize("name", ["camera", "coins", "text"])
def test_photographs_get_no_warning(name, noise_std):
    photograph = getattr(skimage.data, name)()[:160, 150:310]
    assert denoise(np.random.default_rng(0).normal(photograph, noise_std), order=1).converged
