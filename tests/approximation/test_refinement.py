"""How good the knots are, how many are chosen, and the spline that results."""

import numpy as np
import pandas as pd
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import green_omp
from skdiffreg.datasets import make_spline
from tests.approximation.models import MODELS, exhaustive_misfit, walk

CAMERA = skimage.data.camera() / 255


def test_one_corner():
    found = green_omp(abs(np.arange(100) - 37), 1, boundary="free")
    assert found.knots.tolist() == [37]
    assert found.objective < 1e-20


def test_two_corners_that_a_greedy_choice_misses():
    signal = np.interp(np.arange(100), [0, 30, 70, 99], [0, 3, -1, 2])
    assert green_omp(signal, 2, boundary="free").knots.tolist() == [30, 70]
    assert green_omp(signal, 2, boundary="free", refine=None).knots.tolist() != [30, 70]
    assert green_omp(signal, 9, boundary="free").knots.tolist() == [30, 70]


def test_no_knots_give_the_least_squares_line():
    signal, x = walk(80), np.arange(80)
    line = np.polyval(np.polyfit(x, signal, 1), x)
    assert_allclose(green_omp(signal, 0, boundary="free").values, line, atol=1e-10)


def test_the_same_call_gives_the_same_bits():
    assert green_omp(walk(500)).values.tobytes() == green_omp(walk(500)).values.tobytes()


@pytest.mark.parametrize(
    ("knots", "residual"), [([26, 30, 35], 0.340312), ([23, 27, 30, 35], 0.252721)]
)
def test_titanium_reaches_the_optimum(data_dir, knots, residual):
    signal = pd.read_csv(data_dir / "titanium.csv")["value"]
    found = green_omp(signal, len(knots), boundary="free")
    assert found.knots.tolist() == knots
    assert np.sqrt(2 * found.objective) == pytest.approx(residual, abs=1e-6)


def test_rows_of_a_photograph():
    def psnr(refine):
        errors = [green_omp(row, 13, refine=refine).objective for row in CAMERA[100:500:50, ::2]]
        return np.mean(-10 * np.log10(np.array(errors) / 128))

    assert psnr(None) == pytest.approx(22.6, abs=0.06)
    assert psnr("prune") >= 25.5
    assert psnr("exchange") >= 27.7


@pytest.mark.parametrize("order", [2, 4])
def test_the_loss_to_exhaustive_search_is_small(order):
    ratios = [
        2
        * green_omp(row, k, order=order, boundary="free").objective
        / exhaustive_misfit(row, k, order)
        for row in CAMERA[110:500:50, ::13]
        for k in (2, 3)
    ]
    assert min(ratios) > 1 - 1e-8
    assert np.mean(10 * np.log10(ratios)) <= 0.05


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_auto_counts_clear_knots_and_finds_none_in_noise(order):
    def count(signal):
        return green_omp(signal, order=order, boundary="free").n_knots

    splines = [make_spline(order=order, noise_std=0.01, random_state=s)[0] for s in range(30)]
    assert np.mean([count(signal) == 5 for signal in splines]) >= 0.9
    noise = np.random.default_rng(0).normal(size=(30, 300))
    assert np.mean([count(signal) == 0 for signal in noise]) >= 0.9


def test_auto_uses_the_noise_level():
    noisy, clean, knots = make_spline(random_state=0)
    assert green_omp(noisy).noise_std == pytest.approx(0.05, rel=0.2)
    assert green_omp(noisy, noise_std=50).n_knots == 0
    assert_array_equal(green_omp(clean, boundary="free").knots, knots)


def test_auto_has_no_cap():
    signal = walk(600)
    assert_allclose(green_omp(signal, noise_std=1e-6).values, signal, atol=1e-5)


@pytest.mark.parametrize("solver", ["fast", "dense"])
@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_the_spline_passes_through_the_values_and_has_no_jumps(boundary, order, solver):
    x = 1000 + 37 * np.random.default_rng(0).permutation(40) ** 1.2
    signal = np.where(x < 1100, np.nan, walk(40))
    found = green_omp(signal, 5, order=order, boundary=boundary, positions=x, solver=solver)
    spline, breaks = found.to_spline(), x[found.knots]
    assert_allclose(spline(x), found.values, atol=1e-8)
    assert_array_equal(spline.x[1:-1], breaks)
    if order > 1:
        assert_allclose(found.at(breaks - 1e-7), found.at(breaks + 1e-7), atol=1e-5)


def test_between_samples():
    x = np.linspace(0, 49, 333)
    lines, steps = green_omp(walk(50), 6), green_omp(walk(50), 6, order=1, boundary="free")
    assert_allclose(lines.at(x), np.interp(x, np.arange(50), lines.values), atol=1e-10)
    assert_allclose(steps.at(x), steps.values[x.astype(int)])
    cycle = green_omp(walk(50), 6, boundary="periodic")
    assert_allclose(cycle.at(x + 70), np.interp(x + 70, range(50), cycle.values, period=50))
