"""Every loss against the definitions of its parts. A new loss needs only an entry in `CASES`."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdiffreg._core.objective import losses

RNG = np.random.default_rng(0)
COUNTS, V, W = RNG.poisson(1.5, 50).astype(float), RNG.normal(size=50), RNG.uniform(0.2, 3, 50)
CASES = [
    (losses.SquaredLoss(), COUNTS, V),
    (losses.HuberLoss(0.7), COUNTS, V),
    (losses.QuantileLoss(0.2), COUNTS, V),
    (losses.PoissonLoss(), COUNTS, V),
    (losses.LogisticLoss(), np.minimum(COUNTS / 2, 1), V),
    (losses.IntensityLoss(), COUNTS, 0.3 + np.abs(V)),
]
each_loss = pytest.mark.parametrize(("loss", "f", "v"), CASES, ids=[str(case[0]) for case in CASES])


def test_every_loss_has_a_case():
    assert set(losses.LOSSES) <= {type(case[0]) for case in CASES}


@each_loss
def test_derivatives_are_those_of_the_value(loss, f, v):
    for function, slope in [(loss.excess, loss.derivative), (loss.derivative, loss.curvature)]:
        change = function(f, v + 1e-6, W) - function(f, v - 1e-6, W)
        assert_allclose(change / 2e-6, slope(f, v, W), atol=1e-7)


@each_loss
def test_conjugate_and_gap_follow_their_definitions(loss, f, v):
    slope = 0.6 * loss.derivative(f, v[::-1], W)
    fits = np.linspace(-30, 30, 60001)[:, None]
    fits = fits if v.min() < 0 else np.abs(fits)
    conjugate = loss.conjugate(f, slope, W)
    assert_allclose(conjugate, (slope * fits - loss.excess(f, fits, W)).max(axis=0), atol=1e-5)
    assert_allclose(
        loss.gap(f, v, slope, W), loss.excess(f, v, W) + conjugate - slope * v, atol=1e-12
    )
    assert_allclose(loss.excess(f, v, W), loss.gap(f, v, 0 * v, W), atol=1e-12)


@each_loss
def test_the_cvxpy_form_is_the_same_loss(loss, f, v):
    total = loss.cvxpy(f, cp.Constant(v), W).value
    assert total == pytest.approx(np.sum(loss.excess(f, v, W) + loss.least(f, W)))
