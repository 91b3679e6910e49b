"""The default baseline: what it decides, what it repeats, and how seldom it does harm."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from scipy.special import expit

import skdiffreg as sd
from benchmarks.harm import HARMFUL
from benchmarks.harm_instruments import make_spectrum, own_error, peer_error
from skdiffreg.denoising._baselines.smoother import Smoother

SEEDS = pytest.mark.parametrize("seed", range(5))


def bump(centre, width, n=1000):
    return np.exp(-(((np.arange(n) - centre) / width) ** 2) / 2)


def noisy(clean, std, seed=0):
    return np.random.default_rng(seed).normal(clean, std)


SLOPE = np.linspace(1, 2, 1000) ** 2
PEAKS = {
    "up": 5 * bump(250, 8) + 3 * bump(500, 12),
    "down": -5 * bump(250, 8) - 3 * bump(500, 12),
    "both": 5 * bump(250, 8) + 3 * bump(500, 12) - 2 * bump(380, 10),
}


@SEEDS
def test_a_transmittance(seed):
    found = sd.baseline(noisy(0.9 - 0.7 * bump(250, 8) - 0.6 * bump(760, 6), 0.003, seed))
    assert found.direction == "down"
    assert_allclose(found.values, 0.9, atol=0.005)
    assert found.peaks[[250, 760]].all()


@SEEDS
def test_peaks_of_both_signs(seed):
    found = sd.baseline(noisy(PEAKS["both"], 0.02, seed))
    assert found.direction == "both"
    assert_allclose(found.values, 0, atol=0.1)


@SEEDS
def test_a_small_peak_beside_a_huge_one(seed):
    found = sd.baseline(noisy(1e5 * bump(1000, 20, 4000) + 30 * bump(2200, 60, 4000), 1, seed))
    assert found.noise.std == pytest.approx(1, rel=0.1)
    assert_allclose(found.values, 0, atol=1)
    assert found.peaks[2200]


@SEEDS
@pytest.mark.parametrize("step", [1, -1])
def test_a_steep_end(step, seed):
    truth = 2 + 8 * np.exp(-np.arange(4000) / 400)
    data = noisy(truth + 3 * bump(950, 90, 4000) + bump(3550, 80, 4000), 0.03, seed)
    assert_allclose(sd.baseline(data[::step]).values, truth[::step], atol=0.5)


@SEEDS
def test_a_peak_that_an_end_cuts_is_kept(seed):
    data = noisy(SLOPE + PEAKS["up"] + 8 * bump(995, 10), 0.02, seed)
    assert_allclose(sd.baseline(data).values, SLOPE, atol=0.3)


@pytest.mark.parametrize("fill", [1e20, -9999])
def test_a_fill_value_has_no_say(fill):
    data = noisy(SLOPE + PEAKS["up"], 0.02)
    data[700] = fill
    assert_allclose(sd.baseline(data).values, SLOPE, atol=0.1)


@pytest.mark.parametrize("direction", PEAKS)
def test_params_repeat_the_fit(direction):
    data = noisy(SLOPE + PEAKS[direction], 0.02)
    data[600:620] = np.nan
    options = {"positions": np.arange(1000, 0, -1) ** 1.2, "weights": 1 + np.arange(1000) % 3}
    found = sd.baseline(data, **options)
    assert found.params["direction"] == direction
    assert_allclose(found.values, SLOPE, atol=0.05)
    assert_array_equal(sd.baseline(data, **options, **found.params).values, found.values)

    fitted = sd.BaselineCorrector(**options).fit([data])
    assert (fitted.direction_, fitted.width_) == (direction, found.width)
    assert_allclose(fitted.transform([data, 100 * data])[1] / 100, data - found.values, atol=1e-6)


def test_a_given_width_decides_no_direction():
    data = noisy(SLOPE + PEAKS["down"], 0.02)
    found = sd.baseline(data, 100)
    assert found.params == {"direction": "up"}
    assert_array_equal(found.values, sd.baseline(data, 100, direction="up").values)
    assert_array_equal(-found.values, sd.baseline(-data, 100, direction="down").values)
    both = sd.baseline(SLOPE + noisy(PEAKS["both"], 0.02), 100, direction="both")
    assert_allclose(both.values, SLOPE, atol=0.05)


def test_a_given_stiffness_is_obeyed():
    truth = np.sin(np.arange(4000) / 25)
    data = noisy(truth, 0.3)
    supple, stiff = (sd.baseline(data, 40, stiffness=each).values for each in (5, 1e9))
    assert np.std(supple - truth) < 0.15
    assert np.ptp(stiff) < 0.3


@pytest.mark.parametrize(
    "options", [{"direction": "left"}, {"direction": None}, {"stiffness": 0}, {"stiffness": "high"}]
)
def test_wrong_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sd.baseline(SLOPE, **options)


@pytest.mark.parametrize("data", [[3.0], [3.0, 3.0], [3, np.nan, np.nan], [3.0] * 50])
def test_data_that_is_all_baseline(data):
    assert_allclose(sd.baseline(data).values, 3)


def test_each_column_has_its_direction():
    table = noisy(np.transpose([SLOPE + each for each in PEAKS.values()]), 0.02)
    fitted = sd.BaselineCorrector(axis=0).fit(table)
    assert list(fitted.direction_) == list(PEAKS)
    assert_allclose(fitted.transform(table), table - SLOPE[:, None], atol=0.05)
    assert fitted.score(table) > -0.2


@pytest.mark.parametrize("axis", [0, 1])
def test_a_fit_from_before_there_were_directions(axis):
    rows = noisy([SLOPE + PEAKS["up"]] * 2, 0.02)[:, ::10]
    X = rows if axis else rows.T
    fitted = sd.BaselineCorrector(10, axis=axis).fit(X)
    expected = fitted.transform(X)
    for state in [vars(fitted), *getattr(fitted, "_columns_", [])]:
        del state["direction_"], state["stiffness_"]
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(X), expected)


def test_the_smoother_agrees_with_dense_equations(rng):
    x = np.sort(rng.random(60))
    targets, weights = rng.normal(size=(2, 60)), rng.random((2, 60))
    found = Smoother(x, 8).rate(targets, weights, 0.1)

    basis = BSpline.design_matrix(x, np.arange(-3, 12) / 8, 3).toarray()
    bends, twists = (np.diff(np.eye(11), order, axis=0) for order in (2, 3))
    scale = 60 / 8 * 0.8**6
    penalty = scale * (twists.T @ twists + 40 / 8**2 * bends.T @ bends)
    for y, w, values, objective, log_determinant in zip(targets, weights, *found, strict=True):
        matrix = basis.T * w @ basis + penalty
        c = np.linalg.solve(matrix, basis.T * w @ y)
        assert_allclose(values, basis @ c, atol=1e-7)
        assert objective == pytest.approx(w @ (y - basis @ c) ** 2 + c @ penalty @ c)
        assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1] - 9 * np.log(scale))


def reweighted_whittaker(y, lam=1e5):
    """Return the baseline by asymmetrically reweighted penalised least squares (arPLS)."""
    taps = [np.convolve(np.ones(len(y) - 2), each) for each in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
    weights = np.ones(len(y))
    for _ in range(30):
        bands = lam * np.array(taps)
        bands[0] += weights
        curve = scipy.linalg.solveh_banded(bands, weights * y, lower=True)
        below = (y - curve)[y < curve]
        if len(below) < 2:
            break
        weights = expit(-2 * (y - curve - 2 * below.std() + below.mean()) / below.std())
    return curve


def test_baselines_seldom_lose_to_reweighted_least_squares():
    problems = [make_spectrum(seed) for seed in range(5000, 5050)]
    ratios = np.array([own_error(p) / peer_error(reweighted_whittaker, p) for p in problems])
    # Over 900 spectra the share is 8%. The bound is two standard errors of this sample above it.
    assert np.mean(ratios > HARMFUL) <= 0.16
    assert np.exp(np.log(ratios).mean()) < 0.4
