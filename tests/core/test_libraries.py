"""Containers, dates and workers of other libraries, where they are easy to misread."""

import pickle
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdiffreg as sd
from skdiffreg.plotting import FitDisplay

HOURS = pd.date_range("2024-01-01", periods=40, freq="h", tz="Asia/Tokyo")
RAMP = np.abs(np.arange(40.0) - 12)


def run(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_gap_in_a_categorical_column():
    frame = pd.DataFrame({"a": pd.Categorical([1, 2, None, 4]), "b": [1, 2, 3, 4]})
    found = sd.L1GradientFitDenoiser(beta=1, axis=0).fit_transform(frame)
    assert_allclose(found[:, 0], [1, 2, 3, 4])


def test_masks_inside_other_containers():
    masked = np.ma.masked_greater([1.0, 2, 99, 4, 5], 50)
    assert_allclose(sd.denoise(da.from_array(masked, asarray=False), beta=1), [1, 2, 3, 4, 5])
    rows = [np.ma.masked_greater([x], 50) for x in masked.data]
    assert list(sd.TrendFilterRegressor().fit(rows, np.arange(5)).effects_[0]) == [None]


def test_dates_with_and_without_a_zone_do_not_mix():
    for fitted, asked in [(HOURS, HOURS.tz_localize(None)), (HOURS.tz_localize(None), HOURS)]:
        with pytest.raises(ValueError, match="time zone"):
            sd.denoise(RAMP, positions=fitted, beta=1).at(asked)


def test_a_spline_refuses_dates():
    days = np.datetime64("2024-01-01") + np.arange(40)
    result = sd.denoise(RAMP, positions=days, beta=1e-9)
    with pytest.raises(TypeError, match="takes no dates"):
        result.to_spline()(days)
    assert_allclose(result.at(np.array(["NaT", "2024-01-01T12"], "M8[ns]")), [np.nan, 11.5])


def test_wide_integers_of_polars():
    positions = pl.Series(range(40), dtype=getattr(pl, "Int128", pl.Int64))
    assert sd.segment(RAMP // 20, 1, positions=positions).knots.tolist() == [32]


@pytest.mark.parametrize("method", [sd.denoise, sd.segment])
def test_positions_from_the_index(method):
    series = pd.Series(RAMP + np.sin(np.arange(40) ** 2), HOURS)
    result = method(series, positions="index")
    assert_array_equal(result.values, method(series.to_numpy(), positions=HOURS).values)
    assert b"pandas" not in pickle.dumps(result)


def test_local_time_is_shown():
    model = sd.FreeKnotRegressor(1).fit(pd.DataFrame({"t": HOURS}), RAMP)
    assert abs(model.knots_[0][0] - np.datetime64("2024-01-01T12")) < np.timedelta64(1, "s")
    display = FitDisplay.from_result(RAMP, sd.denoise(RAMP, beta=1), positions=pd.Series(HOURS))
    assert str(display.ax_.xaxis.get_units()) == "Asia/Tokyo"


def test_a_fit_leaves_the_start_method_open():
    run(
        "import multiprocessing, skdiffreg\n"
        "for verbose in (0, 1):\n"
        "    skdiffreg.L1GradientFitDenoiser(order=1, verbose=verbose).fit([[1, 4], [1, 3]])\n"
        "multiprocessing.set_start_method('spawn')"
    )


def test_a_daemon_worker_gets_its_threads():
    run(
        "import multiprocessing\n"
        "from skdiffreg._core.running.parallel import make_run\n"
        "with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        "    assert pool.apply(make_run, (2, 0)).n_threads == 2"
    )


def test_the_reference_on_threads_leaks_no_filter():
    model, rows = sd.L1GradientFitDenoiser(beta=1, solver="cvxpy"), np.tile(RAMP, (16, 1))
    model.fit(rows[:1])  # Imports add filters of their own.
    before = list(warnings.filters)
    model.set_params(n_jobs=2).transform(rows)
    assert warnings.filters == before


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_counts_behind_a_matrix(seed):
    A = np.random.default_rng(seed).random((3, 4))
    assert np.isfinite(sd.deconvolve([np.nan, 7769, 6458], A, loss="poisson", order=0).values).all()


@pytest.mark.parametrize("constraint", ["increasing", "convex"])
@pytest.mark.parametrize(("level", "bounds"), [(0, (0, 1)), (1e-15, (0, 1)), (1e17, (0, 2e17))])
def test_constant_data_stays_as_it_is(level, bounds, constraint):
    data = np.full(30, float(level))
    assert_array_equal(sd.denoise(data, beta=1, constraint=constraint, bounds=bounds), data)


def test_the_regressors_keep_their_limit_and_their_precision():
    x = np.arange(5001.0)[:, None]
    with pytest.raises(ValueError, match="5,000"):
        sd.FreeKnotRegressor(solver="dense").fit(x, x[:, 0])
    single = x[:40].astype(np.float32)
    assert sd.TrendFilterRegressor().fit(single, RAMP).predict(single).dtype == np.float32


def test_the_advice_on_complex_data_works():
    A, scene = np.fft.fft(np.eye(40))[:15], RAMP // 10
    with pytest.raises(ValueError, match=r"np.r_\[A.real, A.imag\]"):
        sd.deconvolve(A @ scene, A)
    data = A @ scene
    found = sd.deconvolve(np.r_[data.real, data.imag], np.r_[A.real, A.imag], 1e-4)
    assert_allclose(found, scene, atol=1e-4)
