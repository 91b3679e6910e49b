import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skdiffreg import denoise, inf_convolution
from tests.denoising.images.objective import inf_objective, objective
from tests.strategies import images, seeds

betas = st.sampled_from([0, 1e-20, 1e-6, 0.01, 0.1, 0.5, 1, 3, 30, 1e6])
models = st.fixed_dictionaries(
    {"beta": betas, "order": st.sampled_from([1, 2]), "alpha": st.sampled_from([0, 0.3, 1.2, 50])}
)


@st.composite
def weighted_images(draw):
    image, rng = draw(images(max_side=7)), np.random.default_rng(draw(seeds))
    weights = draw(st.sampled_from([None, 0, 1]))
    if weights is not None:
        weights = rng.integers(weights, 4, image.shape).astype(float)
        weights.flat[rng.integers(image.size)] = 1
    return image, weights


def rivals(values, seed):
    """Other candidates: no objective may undercut a proved lower bound."""
    noise = np.random.default_rng(seed).normal(size=values.shape)
    return [values + 1e-3 * noise, np.round(values, 2), np.full_like(values, values.mean())]


def assert_same_optimum(one, other, factor=1.0):
    slack = factor * one.dual_gap + other.dual_gap + 1e-12 * other.objective
    assert abs(factor * one.objective - other.objective) <= slack


@given(weighted_images(), models, seeds)
def test_the_gap_is_a_true_bound_and_the_input_is_untouched(data, model, seed):
    image, weights = data
    before = image.copy()
    result = denoise(image, weights=weights, **model)
    np.testing.assert_array_equal(image, before)
    assert not np.shares_memory(result.values, image)
    found = objective(image, result.values, weights=weights, **model)
    assert result.objective == pytest.approx(found, rel=1e-7, abs=0)
    better = denoise(image, weights=weights, tol=1e-6, **model).values
    for rival in [better, *rivals(result.values, seed)]:
        assert found - objective(image, rival, weights=weights, **model) <= result.dual_gap


@given(weighted_images(), models, st.sampled_from([-1, 1e-30, 3, 1e30]), st.integers(-9, 9))
def test_shift_and_scale(data, model, scale, shift):
    image, weights = np.round(data[0] * 64) / 64, data[1]
    moved = denoise(
        scale * (image + shift), weights=weights, **model | {"beta": abs(scale) * model["beta"]}
    )
    assert_same_optimum(denoise(image, weights=weights, **model), moved, scale**2)


@given(images(max_side=7), models)
def test_transposition(image, model):
    assert_same_optimum(denoise(image, **model), denoise(image.T, **model))


@given(images(max_side=7), models, st.integers(2, 4))
def test_a_weight_is_a_repeated_channel(image, model, count):
    weighted = denoise(image, weights=np.full(image.shape, count), **model)
    model = model | {"beta": model["beta"] / np.sqrt(count)}
    assert_same_optimum(weighted, denoise(np.stack([image] * count), channel_axis=0, **model))


@given(weighted_images(), betas.filter(lambda beta: beta != 1e-20), st.floats(0.2, 9))
def test_inf_convolution_is_no_worse_than_either_order(data, beta, ratio):
    image, weights = data
    model = {"beta1": beta, "beta2": ratio * beta, "weights": weights}
    result = inf_convolution(image, tol=1e-3, **model)
    found = inf_objective(image, result.parts, **model)
    assert result.objective == pytest.approx(found, rel=1e-7, abs=0)
    for order in (1, 2):
        alone = denoise(image, beta=model[f"beta{order}"], order=order, weights=weights)
        assert found - alone.objective <= result.dual_gap + 1e-12 * found
