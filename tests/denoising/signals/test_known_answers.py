import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import L1GradientFitDenoiser, beta_max, denoise
from skdiffreg.datasets import make_doppler

nan = np.nan
each_solver = pytest.mark.parametrize("solver", ["fast", "cvxpy"])


@each_solver
@pytest.mark.parametrize(("alpha", "low", "objective"), [(0, 0.1, 0.27), (1, 0.06, 0.282)])
def test_step(alpha, low, objective, solver):
    result = denoise([0, 0, 0, 1, 1, 1], order=1, beta=0.3, alpha=alpha, solver=solver)
    assert_allclose(result, np.repeat([low, 1 - low], 3), atol=1e-8)
    assert result.objective == pytest.approx(objective)
    assert_array_equal(result.knots, [3])


@each_solver
@pytest.mark.parametrize(
    ("alpha", "expected"),
    [(0, np.array([-2, 11, 24, 11, -2]) / 14), (1, np.array([-2, 7, 56, 7, -2]) / 22)],
)
def test_spike(alpha, expected, solver):
    assert_allclose(
        denoise([0, 0, 3, 0, 0], beta=0.5, alpha=alpha, solver=solver), expected, atol=1e-8
    )


@pytest.mark.parametrize("beta", [0, 1e-300, 1e-9, 1, 1e9, 1e300, "auto"])
@pytest.mark.parametrize("n", [3, 50, 20_000])
def test_ramp_is_unchanged(n, beta):
    ramp = 0.3 * np.arange(n) - 7
    result = denoise(ramp, beta=beta)
    assert_allclose(result, ramp, atol=1e-12 * n)
    assert len(result.knots) == 0


def test_large_beta_gives_the_least_squares_quartic():
    f, t = make_doppler(300, random_state=0)[0], np.arange(300)
    top = beta_max(f, order=5)
    result = denoise(f, order=5, beta=1.001 * top)
    assert_allclose(result, np.polynomial.Polynomial.fit(t, f, 4)(t), atol=1e-10)
    assert len(result.knots) == 0
    assert len(denoise(f, order=5, beta=0.999 * top).knots) > 0


def test_snp500(data_dir):
    f = np.loadtxt(data_dir / "snp500.txt")
    assert denoise(f, beta=50).objective == pytest.approx(1.4016182, abs=1e-7)
    assert denoise(f, beta=50, alpha=1.2).objective == pytest.approx(1.5505112, abs=1e-7)
    assert beta_max(f) == pytest.approx(37394.816, abs=1e-3)


def test_nile(data_dir):
    f = json.loads((data_dir / "tcpd/nile.json").read_text())["series"][0]["raw"]
    result = denoise(f, order=1, beta=1500)
    assert_array_equal(result.knots, [28])
    assert_allclose(result, np.repeat([1044.17857, 870.80556], [28, 72]), atol=1e-5)


def test_small_integers_do_not_wrap():
    result = denoise(np.uint8([200, 200, 200, 50, 50, 50]), order=1, beta=30)
    assert result.values.dtype == np.float64
    assert_allclose(result, np.repeat([190, 60], 3))


@each_solver
def test_weights(solver):
    assert_allclose(denoise([0, 1], weights=[1, 3], order=1, beta=10, solver=solver), [0.75, 0.75])


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("beta", [0, 1])
def test_gap_in_a_ramp(order, beta):
    assert_allclose(denoise([0, 1, nan, nan, 4, 5], order=order, beta=beta), range(6), atol=1e-12)


@pytest.mark.parametrize("shuffle", [[0, 1, 2, 3, 4], [3, 0, 4, 2, 1]])
def test_ramp_at_uneven_positions(shuffle):
    f, x = np.array([1, 3, 9, 11, 21])[shuffle], np.array([0, 1, 4, 5, 10])[shuffle]
    assert_allclose(denoise(f, positions=x, beta=5), f)


def test_co2(data_dir):
    table = pd.read_csv(data_dir / "co2.csv", parse_dates=["date"])
    for positions in (None, table["date"]):
        result = denoise(table["co2"], beta=10, positions=positions)
        assert result.objective == pytest.approx(651.28214, abs=1e-5)
        assert np.isfinite(result.values).all()


def test_mcycle(data_dir):
    table = pd.read_csv(data_dir / "mcycle.csv")
    u = denoise(table["accel"], positions=table["times"], beta=100).values
    assert (pd.Series(u).groupby(table["times"]).nunique() == 1).all()
    assert u.min() == pytest.approx(-119.6281, abs=1e-4)
    assert table["times"][u.argmin()] == 21.2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1,), (2,), (40,), (7, 9)])
def test_constant_is_unchanged_without_warning(shape):
    assert_array_equal(denoise(np.full(shape, 3.7)), np.full(shape, 3.7))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("a", "b"), [(1e-9, 3e-9), (-2, 1e6), (1e9, -1e9), (1e-200, 0), (1e200, 0)]
)
def test_auto_does_not_depend_on_units(a, b, order):
    f = make_doppler(400, random_state=1)[0]
    expected = denoise(f, order=order).values
    assert_allclose((denoise(a * f + b, order=order).values - b) / a, expected, atol=1e-7)
    rows = L1GradientFitDenoiser(order=order).fit_transform([a * f + b])
    assert_allclose((rows[0] - b) / a, expected, atol=1e-7)
