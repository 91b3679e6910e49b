"""Images as people have them."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import denoise, inf_convolution
from tests.denoising.images.objective import COLOUR, GREY, KINDS, STRIPED, WEIGHTS, objective


@pytest.mark.parametrize("order", [1, 2])
def test_a_stripe_of_nan_is_filled_and_does_not_spread(order):
    ramp = np.add.outer(np.zeros(30), np.arange(40.0))
    striped = ramp.copy()
    striped[12:16] = np.nan
    filled = denoise(striped, beta=0.01, order=order).values
    assert np.isfinite(filled).all()
    np.testing.assert_allclose(filled[:, 4:-4], ramp[:, 4:-4], atol=0.1)


def test_a_weight_of_zero_is_a_gap():
    hidden = denoise(np.nan_to_num(STRIPED, nan=1e30), beta=20, weights=~np.isnan(STRIPED))
    np.testing.assert_array_equal(hidden.values, denoise(STRIPED, beta=20).values)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (2, 2), (1, 40), (70, 2), (3, 3)])
@pytest.mark.parametrize("order", [1, 2])
def test_tiny_and_thin_images(shape, order):
    image = np.random.default_rng(0).normal(size=shape)
    model = {"beta": 0.2, "order": order, "alpha": 0.5}
    reference = denoise(image, solver="cvxpy", **model)
    np.testing.assert_allclose(denoise(image, tol=1e-10, **model), reference, atol=1e-4)


def test_one_row_at_order_1_is_the_signal():
    model = {"beta": 30, "order": 1, "alpha": 1.2}
    row = denoise(GREY[:1], tol=1e-11, **model).values[0]
    np.testing.assert_allclose(row, denoise(GREY[0], **model).values, atol=1e-3)


@pytest.mark.parametrize("beta", [0, 1e-300, 1e-30])
@pytest.mark.parametrize("kind", ["grey", "everything"])
def test_a_vanishing_beta_keeps_the_known_values(kind, beta):
    image, options = KINDS[kind]
    result = denoise(image, beta=beta, alpha=1.2, **options)
    known = ~np.isnan(image)
    np.testing.assert_array_equal(result.values[known], image[known])
    assert np.isfinite(result.values).all()


@pytest.mark.parametrize("beta", [1e5, 1e300])
@pytest.mark.parametrize("order", [1, 2])
def test_a_huge_beta_gives_the_weighted_mean(order, beta):
    values = denoise(STRIPED, beta=beta, order=order, alpha=1.2, weights=WEIGHTS).values
    assert np.ptp(values) == 0
    assert values[0, 0] == pytest.approx(np.average(GREY, weights=WEIGHTS * ~np.isnan(STRIPED)))


@pytest.mark.parametrize(
    ("beta1", "beta2"), [(0, 0), (0, 5), (5, 0), (1e300, 1e300), (1e300, 5), (5, 1e300)]
)
def test_extreme_betas_of_inf_convolution(beta1, beta2):
    order, beta = (1, beta1) if beta1 < beta2 else (2, beta2)
    expected = denoise(GREY, beta=beta, order=order).values
    np.testing.assert_allclose(inf_convolution(GREY, beta1=beta1, beta2=beta2), expected, atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 0.1, -1e100])
@pytest.mark.parametrize("function", [denoise, inf_convolution])
def test_a_constant_is_unchanged_with_everything_auto(function, level):
    image = np.full((20, 70), level)
    image[3, 4] = np.nan
    np.testing.assert_array_equal(function(image).values, level)
    np.testing.assert_array_equal(function(image, noise_std=1).values, level)


@pytest.mark.parametrize(("scale", "offset"), [(1e-150, 0), (1e150, 0), (1, 1e10), (1e-9, 1)])
def test_extreme_scales_and_offsets(scale, offset):
    image, model = scale * GREY + offset, {"beta": 30 * scale, "order": 2}
    result, plain = denoise(image, **model), denoise(GREY, beta=30)
    np.testing.assert_allclose((result.values - offset) / scale, plain.values, atol=0.1)
    assert result.objective == pytest.approx(objective(image, result.values, **model), rel=1e-9)


def test_rounding_to_float32_is_counted_in_the_gap():
    image = (GREY + 3e7).astype(np.float32)
    with pytest.warns(ConvergenceWarning, match="float32"):
        result = denoise(image, beta=30)
    optimum = denoise(image.astype(float), beta=30, tol=1e-8).objective
    assert 1e-4 * optimum < objective(image, result.values, beta=30, order=2) - optimum
    assert result.objective - optimum <= result.dual_gap


def test_an_unreachable_tol_ends_at_rounding_with_a_warning():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter or tol"):
        result = denoise(GREY, beta=10, tol=1e-300)
    assert result.dual_gap < 1e-12 * result.objective
    assert result.n_iter < 10**6


@pytest.mark.parametrize("axis", [0, 1, -2])
def test_channels_may_lie_on_any_axis(axis):
    last = denoise(COLOUR, beta=30, channel_axis=-1, weights=WEIGHTS).values
    moved = denoise(np.moveaxis(COLOUR, -1, axis), beta=30, channel_axis=axis, weights=WEIGHTS)
    np.testing.assert_allclose(np.moveaxis(moved.values, axis, -1), last)


def test_equal_channels_share_one_norm():
    grey = denoise(GREY, beta=30, tol=1e-10).values
    colour = denoise(np.stack([GREY] * 4), beta=60, channel_axis=0, tol=1e-10).values
    np.testing.assert_allclose(colour, [grey] * 4, atol=0.01)


def test_read_only_strided_input():
    image = np.repeat(GREY, 2, axis=1)[:, ::2]
    image.flags.writeable = False
    np.testing.assert_array_equal(denoise(image, beta=9).values, denoise(GREY, beta=9).values)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (GREY, {"order": 3}, "1 or 2"),
        (COLOUR, {}, "colour image.*channel_axis=-1"),
        (GREY, {"channel_axis": 0}, "leave channel_axis out"),
        (COLOUR, {"channel_axis": 3}, "channel_axis must be from -3 to 2"),
        (GREY, {"solver": "alternating"}, "'fast', 'cvxpy', 'chambolle'"),
        (STRIPED, {"solver": "chambolle"}, "neither gaps nor unequal weights"),
        (GREY, {"weights": WEIGHTS.T}, "weights has shape"),
        (GREY, {"weights": -WEIGHTS}, "negative"),
        (COLOUR * [1, np.nan, 1], {"channel_axis": 2}, "Channel 1 .* no known value"),
    ],
)
def test_bad_arguments_are_named(image, options, message):
    with pytest.raises(ValueError, match=message):
        denoise(image, beta=1, **options)
