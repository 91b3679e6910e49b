import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdiffreg._core.losses import Loss

pytestmark = pytest.mark.parametrize(
    "loss", [Loss(), Loss("huber", delta=0.7), Loss("quantile", 0.2), Loss("poisson")], ids=str
)
RNG = np.random.default_rng(0)
F, V, W = RNG.poisson(1.5, 50).astype(float), RNG.normal(size=50), RNG.uniform(0.2, 3, 50)


def test_derivatives_are_those_of_the_value(loss):
    for function, slope in [(loss.value, loss.derivative), (loss.derivative, loss.curvature)]:
        change = function(F, V + 1e-6, W) - function(F, V - 1e-6, W)
        assert_allclose(change / 2e-6, slope(F, V, W), atol=1e-7)


def test_conjugate_and_gap_follow_their_definitions(loss):
    slope = 0.6 * loss.derivative(F, V[::-1], W)
    fits = np.linspace(-8, 8, 16001)[:, None]
    conjugate = loss.conjugate(F, slope, W)
    assert_allclose(conjugate, (slope * fits - loss.value(F, fits, W)).max(axis=0), atol=1e-5)
    gap = loss.value(F, V, W) + conjugate - slope * V
    assert_allclose(loss.gap(F, V, slope, W), gap, atol=1e-12)
    assert_allclose(loss.excess(F, V, W), loss.gap(F, V, 0 * V, W), atol=1e-12)
