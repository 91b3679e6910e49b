import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import denoise, inf_convolution
from tests.denoising.signals import oracle
from tests.strategies import seeds, signals

orders = st.integers(1, 5)
alphas = st.sampled_from([0, 0, 0.01, 1, 1.2, 100])
# Round betas make ties in the optimality conditions of integer data.
betas = st.sampled_from([0.25, 0.5, 1, 2, 5]) | st.floats(-6, 5).map(lambda power: 10**power)


def close(found, expected, f, atol=1e-7):
    assert_allclose(found, expected, atol=atol * (1 + np.abs(f).max()), rtol=0)


@given(signals(6, 60), orders, alphas, betas)
def test_optimality_conditions(f, order, alpha, beta):
    original = f.copy()
    result = denoise(f, order=order, alpha=alpha, beta=beta)
    oracle.assert_optimal(f, result.values, beta, order=order, alpha=alpha)
    assert_array_equal(f, original)
    assert not np.shares_memory(f, result.values)


@given(signals(8, 50), st.integers(1, 4), alphas, betas, seeds)
def test_optimality_with_gaps_weights_and_positions(f, order, alpha, beta, seed):
    rng = np.random.default_rng(seed)
    weights = rng.choice([0, 0.1, 1, 1, 7], len(f))
    weights[rng.integers(len(f))] = 1
    positions = np.cumsum(rng.choice([0.25, 1, 1, 3], len(f)))
    model = {"order": order, "alpha": alpha, "weights": weights, "positions": positions}
    f = np.where(weights > 0, f, np.nan)
    originals = [array.copy() for array in (f, weights, positions)]
    oracle.assert_optimal(f, denoise(f, beta=beta, **model).values, beta, **model)
    assert_array_equal([f, weights, positions], originals)


@given(signals(), orders, alphas, betas, st.integers(-9, 9), st.floats(-100, 100))
def test_shift_scale_and_reversal(f, order, alpha, beta, power, shift):
    model, scale = {"order": order, "alpha": alpha}, -(10.0**power)
    moved = denoise(scale * (f[::-1] + shift), beta=-scale * beta, **model).values
    close(moved[::-1] / scale - shift, denoise(f, beta=beta, **model).values, f)


@given(signals(), orders, alphas, betas, seeds)
def test_weights_are_repeats_in_any_order(f, order, alpha, beta, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 4, len(f))
    index = rng.permutation(np.repeat(np.arange(len(f)), counts))
    model = {"order": order, "alpha": alpha, "beta": beta}
    repeated, weighted = (
        denoise(f[index], positions=index, **model),
        denoise(f, weights=counts, **model),
    )
    close(repeated.values, weighted.values[index], f)
    assert repeated.objective == pytest.approx(weighted.objective, rel=1e-8, abs=1e-12)


@given(signals(3, 40), betas, betas, seeds)
def test_inf_convolution_is_optimal_and_invariant(f, beta1, beta2, seed):
    weights = np.random.default_rng(seed).integers(1, 4, len(f))
    result = inf_convolution(f, beta1=beta1, beta2=beta2, weights=weights)
    # The running sums of the residual are dual feasible, and close the gap.
    force, size = weights * (f - result.values), 1e-6 * (1 + np.abs(f).max())
    assert np.abs(np.cumsum(force)).max() <= beta1 + size
    assert np.abs(np.cumsum(np.cumsum(force))).max() <= beta2 + size * len(f)
    assert force @ (f + result.values) / 2 == pytest.approx(result.objective, rel=1e-6, abs=size)
    index = np.repeat(np.arange(len(f)), weights)
    moved = inf_convolution(3 - 10 * f[index], beta1=10 * beta1, beta2=10 * beta2, positions=-index)
    close((3 - moved.values) / 10, result.values[index], f, atol=1e-4)
