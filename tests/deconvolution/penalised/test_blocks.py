"""Rows that are deblurred together get what each gets alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import L1Deconvolver, deconvolve
from skdiffreg.deconvolution._penalised.solvers import normal_equations

PSF = np.array([0.2, 0.5, 0.3])


def mixed_rows(rng):
    """Return counts of very different scale, with a constant row and two kinds of gaps."""
    rows = rng.poisson(np.repeat(rng.uniform(2, 30, (7, 4)), 10, axis=1)).astype(float)
    rows[1] *= 1e6
    rows[2] *= 1e-6
    rows[3] = 4
    rows[4:6, 7] = np.nan
    return rows


def assert_as_alone(rows, **settings):
    estimator = L1Deconvolver(psf=PSF, boundary="periodic", **settings)
    values = estimator.fit_transform(rows)
    for index, row in enumerate(rows):
        alone = deconvolve(row, psf=PSF, boundary="periodic", **settings)
        assert_allclose(values[index], alone.values, rtol=0, atol=1e-10 * alone.values.max())
        assert_array_equal(estimator.knots_[index], alone.knots)
        assert estimator.objective_[index] == pytest.approx(alone.objective, rel=1e-10)


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize(
    "settings",
    [
        {"beta": 2.0},
        {"beta": 0.0, "bounds": (0, None)},
        {"beta": 2.0, "order": (1, 2), "bounds": (None, 25)},
        {"beta": 0.5, "order": 2, "loss": "poisson", "background": 1e-7},
        {"beta": 2.0, "order": 0, "saturation": 3e7},
    ],
)
def test_a_block_agrees_with_single_rows(settings, rng):
    assert_as_alone(mixed_rows(rng), **settings)


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_each_row_has_its_own_conjugate_gradients(monkeypatch, rng):
    monkeypatch.setattr(normal_equations, "_MAX_WORK", 4000)
    assert_as_alone(mixed_rows(rng)[[0, 1, 6]], beta=0.5, loss="poisson")


def test_rows_that_stop_short_warn(rng):
    rows = mixed_rows(rng)[[3, 0, 6]]
    with pytest.warns(ConvergenceWarning, match="2 of 3 rows, first on row 1"):
        values = L1Deconvolver(psf=PSF, beta=2.0, max_iter=2).fit_transform(rows)
    assert_allclose(values[0], 4)
