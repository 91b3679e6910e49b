"""The estimates for noise with correlation, against simulated AR(1) noise."""

import numpy as np
import pytest

from skdiffreg._auto.noise.autoregression import innovation_loss, lag_one
from tests.segmentation.signals import autoregressive


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_estimates_agree_with_the_process(correlation):
    noise = autoregressive(correlation, 50_000)
    assert lag_one(noise) == pytest.approx(correlation, abs=0.01)
    assert innovation_loss(noise) / len(noise) == pytest.approx(
        np.log(1 - correlation**2), abs=0.02
    )


def test_correction_undoes_the_bias_of_fitted_levels():
    pieces = autoregressive(0.5, 20_000).reshape(-1, 25)
    residual = (pieces - pieces.mean(axis=1, keepdims=True)).ravel()
    assert lag_one(residual) < 0.45
    assert lag_one(residual, None, len(pieces)) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("estimate", [lag_one, innovation_loss])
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
    assert lag_one(np.zeros(9)) == 0
