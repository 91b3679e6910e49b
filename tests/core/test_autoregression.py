"""The estimates for noise with memory, against simulated AR(1) noise."""

import numpy as np
import pytest

from skdiffreg._core.noise.autoregression import innovation_loss, lag_one, long_run_variance
from tests.segmentation.signals import autoregressive


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_estimates_agree_with_the_process(memory):
    noise = autoregressive(memory, 50_000)
    assert lag_one(noise) == pytest.approx(memory, abs=0.01)
    assert long_run_variance(noise) == pytest.approx((1 + memory) / (1 - memory), rel=0.15)
    assert innovation_loss(noise) / len(noise) == pytest.approx(np.log(1 - memory**2), abs=0.02)


def test_correction_undoes_the_bias_of_fitted_levels():
    pieces = autoregressive(0.5, 20_000).reshape(-1, 25)
    residual = (pieces - pieces.mean(axis=1, keepdims=True)).ravel()
    assert lag_one(residual) < 0.45
    assert lag_one(residual, None, len(pieces)) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("estimate", [lag_one, long_run_variance, innovation_loss])
def test_weights_scale_and_gaps_close_up(estimate):
    noise, weights = autoregressive(0.5, 200), np.tile([1.0, 4.0, 0.0, 9.0], 50)
    residual = noise / np.sqrt(np.maximum(weights, 1e-30))
    residual[5] = np.nan
    known = (weights > 0) & ~np.isnan(residual)
    assert estimate(residual, weights) == pytest.approx(estimate(noise[known]))


def test_exact_fits_tie_at_the_floor():
    assert innovation_loss(np.zeros(9), floor=1e-9) == innovation_loss(
        np.full(9, 1e-15), None, 1e-9
    )
    assert lag_one(np.zeros(9)) == long_run_variance(np.zeros(9)) == 0
