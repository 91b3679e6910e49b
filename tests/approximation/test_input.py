"""Data as people have it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import GreenOMP, green_omp, inpaint
from skdiffreg.datasets import make_spline
from tests.approximation.models import MODELS, operator, walk

NOISY = make_spline(120, 3, random_state=0)[0]


@pytest.mark.parametrize("scale", [1e-150, 1e-9, -3, 1e9, 1e150])
def test_auto_is_free_of_units(scale):
    expected, found = green_omp(NOISY), green_omp(scale * NOISY + 1e4 * scale)
    assert_array_equal(found.knots, expected.knots)
    assert_allclose(found.values / scale - 1e4, expected.values, atol=1e-9)


@pytest.mark.parametrize("shared_knots", [False, True])
@pytest.mark.parametrize("level", [0, 0.1, -1e200])
def test_a_constant_is_unchanged_with_no_warning(level, shared_knots):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = GreenOMP(shared_knots=shared_knots)
        assert_array_equal(model.fit_transform(np.full((2, 30), level)), level)
    assert model.n_knots_ == 0


@pytest.mark.parametrize("solver", ["fast", "dense"])
@pytest.mark.parametrize("zero_sum", [True, False])
@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_more_knots_than_samples_return_the_signal(boundary, order, zero_sum, solver):
    options = {"order": order, "boundary": boundary, "zero_sum": zero_sum, "solver": solver}
    for n in range(1, 8):
        assert_allclose(green_omp(walk(n), 10**30, **options).values, walk(n), atol=1e-10)


def test_gaps_are_filled():
    gappy = [0, 1, np.nan, np.nan, 4, 5]
    for signal in (gappy, pd.array(gappy, "Int64"), np.ma.masked_invalid(gappy)):
        assert_allclose(green_omp(signal, 1, boundary="free").values, range(6), atol=1e-12)
    assert_allclose(green_omp([np.nan, 3, np.nan], order=4, boundary="free").values, 3)


def test_types():
    steps = green_omp(np.uint8([200, 200, 200, 50, 50, 50]), 1, order=1, boundary="free")
    assert steps.knots.tolist() == [3]
    assert_allclose(steps.values, [200, 200, 200, 50, 50, 50])
    single = green_omp(np.float32(NOISY), 5)
    assert single.values.dtype == single.coef.dtype == single.at([0.5]).dtype == np.float32
    strided = np.repeat(NOISY, 2).astype(">f8")[::2]
    strided.flags.writeable = False
    assert_array_equal(green_omp(strided, 5).values, green_omp(NOISY, 5).values)


def test_shuffled_positions_come_back_in_the_callers_order():
    x = np.array([5, 0, 10, 4, 1, 7])
    found = green_omp(abs(x - 4), 1, boundary="free", positions=x)
    assert found.knots.tolist() == [3]
    assert_allclose(found.values, abs(x - 4), atol=1e-12)


@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_the_units_of_even_positions_change_nothing(boundary, order):
    options = {"order": order, "boundary": boundary, "zero_sum": False}
    expected = green_omp(NOISY, 5, **options).values
    days = pd.date_range("2020-01-01", periods=120)
    for positions in (days, 1e-140 * np.arange(120), 1.7e9 + 60 * np.arange(120)):
        found = green_omp(NOISY, 5, positions=positions, **options)
        assert_allclose(found.values, expected, atol=1e-9)


def test_real_gaps_and_real_ties(data_dir):
    co2 = pd.read_csv(data_dir / "co2.csv", parse_dates=["date"])
    filled = green_omp(co2["co2"], 100, positions=co2["date"]).values
    assert np.abs(filled - co2["co2"].interpolate()).max() < 4
    crash = pd.read_csv(data_dir / "mcycle.csv")
    found = green_omp(crash["accel"], positions=crash["times"])
    assert (crash.assign(fit=found.values).groupby("times")["fit"].nunique() == 1).all()
    assert 19 < crash["times"][found.values.argmin()] < 24
    assert 2 * found.objective == pytest.approx(np.sum((found.values - crash["accel"]) ** 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_knots": -1}, "n_knots"),
        ({"n_knots": 2.5}, "n_knots"),
        ({"n_knots": "many"}, "n_knots"),
        ({"order": 3, "boundary": "neumann"}, "boundary='free'"),
        ({"order": 5, "boundary": "free"}, "order"),
        ({"boundary": "zero"}, "boundary"),
        ({"zero_sum": 1}, "zero_sum"),
        ({"refine": True}, "refine"),
        ({"solver": "cvxpy"}, "solver"),
        ({"noise_std": -1}, "noise_std"),
        ({"noise": "pink"}, "noise"),
        ({"positions": [0, 1]}, "positions"),
        ({"positions": [0, 1e-14, 1, 2]}, "steps of positions"),
        ({"difference_matrix": np.eye(4)}, "difference_matrix must sum"),
        ({"difference_matrix": operator(3, 2, "neumann")}, "difference_matrix has shape"),
        ({"difference_matrix": operator(4, 2, "neumann"), "boundary": "free"}, "replaces"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        green_omp([0, 1, 0, 2], **options)
    with pytest.raises((ValueError, TypeError), match=message):
        GreenOMP(**options).fit([[0, 1, 0, 2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: green_omp([0, np.inf]), "signal contains infinity"),
        (lambda: green_omp([1j, 2]), "signal contains complex"),
        (lambda: green_omp(["a", "b"]), "signal contains text"),
        (lambda: green_omp(np.eye(3)), "1-D"),
        (lambda: green_omp([0, 1], weights=[1, -1]), "weights contains a negative"),
        (lambda: GreenOMP().fit([[0, 1], [np.nan, np.nan]]), "row 1"),
        (lambda: GreenOMP().fit(np.ones((5, 1))), r"1 feature\(s\)"),
        (lambda: GreenOMP(output="sparse").fit(np.eye(3)), "output"),
        (lambda: inpaint([1, 2], [0, 1]), "boolean mask"),
        (lambda: inpaint([1, 2], [True]), "one length"),
        (lambda: inpaint([1, 2], [False, False]), "at least one"),
        (lambda: inpaint([1, np.nan], [True, True]), "known to False"),
    ],
)
def test_bad_data_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
