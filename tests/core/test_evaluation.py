"""Results are evaluated at new positions, and print briefly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdiffreg as sd
from skdiffreg._core.input.clock import make_clock
from tests.estimators import X
from tests.stored.make_release import results

RNG = np.random.default_rng(0)
TIMES = RNG.integers(0, 80, 120) / 7  # Unsorted, with ties.
WAVE = np.where(RNG.random(120) < 0.1, np.nan, np.sin(TIMES) + RNG.normal(0, 0.1, 120))
VEE = [2, 1, 0, 1, 2]


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("beta", [0, 0.02, 1e9])
@pytest.mark.parametrize("positions", [None, TIMES])
def test_the_spline_passes_through_the_values(order, beta, positions):
    result = sd.denoise(WAVE, beta=beta, order=order, positions=positions)
    x = np.arange(120) if positions is None else positions
    assert_allclose(result.at(x), result.values, atol=1e-8)
    assert len(result.to_spline().c) == order


def test_between_and_beyond_the_samples():
    x = np.linspace(-3, 130, 500)
    levels, lines = (sd.denoise(WAVE, beta=0.3, order=order) for order in (1, 2))
    assert_allclose(levels.at(x), levels.values[np.floor(x).clip(0, 119).astype(int)])
    u = lines.values
    beyond = np.minimum(x, 0) * (u[1] - u[0]) + np.maximum(x - 119, 0) * (u[-1] - u[-2])
    assert_allclose(lines.at(x), np.interp(x, np.arange(120), u) + beyond, atol=1e-10)
    assert_allclose(lines.to_spline().derivative()(np.arange(119) + 0.5), np.diff(u), atol=1e-10)
    cubic = sd.denoise(TIMES**3, positions=TIMES, order=4, beta=1)
    assert_allclose(cubic.at([0.05, 20]), [0.05**3, 8000], atol=1e-6)


FITS = {
    "green_omp": lambda x: sd.green_omp(VEE, 1, boundary="free", positions=x),
    "denoise": lambda x: sd.denoise(VEE, beta=0, positions=x),
}
each_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


@each_fit
@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_huge_integers(fit, dtype):
    x = (1_700_000_000 * 10**9 + np.arange(5) * 10**9).astype(dtype)
    assert_allclose(fit(x).at(x), VEE, atol=1e-12)
    assert_allclose(fit(x).at([int(x[0]) - 10**9, float(x[1]) + 5e8]), [3, 0.5], atol=1e-6)


@each_fit
def test_dates_and_numbers_do_not_mix(fit):
    days = pd.date_range("2024", periods=5)
    with pytest.raises(ValueError, match="made on dates"):
        fit(days).at([1, 2])
    with pytest.raises(ValueError, match="made on numbers"):
        fit(None).at(days)
    assert_allclose(fit(days).at([days[1] + pd.Timedelta("6h"), pd.NaT]), [0.75, np.nan])


@each_fit
def test_dates_of_another_resolution(fit):
    months = np.datetime64("2023-01") + np.arange(5)
    assert_allclose(fit(months).at(np.array(["2023-02-15"], "M8[D]")), [0.5])
    with pytest.raises(ValueError, match="does not convert"):
        fit(months.astype("M8[ns]")).at(np.array(["2500"], "M8[Y]"))


@pytest.mark.parametrize("function", [sd.denoise, sd.green_omp])
def test_centuries_in_nanoseconds(function):
    years = np.arange("1700", "2009", dtype="M8[Y]")
    y = np.abs(np.arange(309) - 200) + RNG.normal(size=309)
    fine, coarse = (function(y, positions=years.astype(f"M8[{unit}]")) for unit in ("ns", "s"))
    assert_allclose(fine.values, coarse.values, atol=1e-8)
    assert_allclose(fine.at(years), coarse.values, atol=1e-8)
    clock = make_clock(years.astype("M8[ns]"))
    assert_array_equal((clock.positions_at(clock.count(years)) + 10**6).astype("M8[Y]"), years)


def test_an_image_has_no_spline():
    with pytest.raises(ValueError, match="An image is no spline"):
        sd.denoise(X, beta=1, order=1).at([1])


def test_results_print_as_a_few_lines():
    long = sd.denoise(np.tile(WAVE, 5), beta=1)
    assert "values=<600 float64>" in repr(long)
    for result in [long, *results().values()]:
        lines = repr(result).splitlines()
        assert len(lines) <= 5
        assert max(map(len, lines)) <= 88
        assert not callable(result) or isinstance(result, sd.GreenOMPResult)
