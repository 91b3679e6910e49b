"""The automatic number of knots under ties, few samples, unequal noise and noise with memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV

from skdiffreg import GreenOMP, green_omp
from skdiffreg.datasets import make_spline
from tests.approximation.models import MODELS, noise, steps

STEPS = {"order": 1, "boundary": "free"}


def draws(make, n=20):
    return [make(np.random.default_rng(seed)) for seed in range(n)]


def remembering(memory, shape, seed):
    return lfilter([1], [1, -memory], noise(1, shape, seed))


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.poisson(np.repeat([0.1, 0.6], 150)),
        lambda rng: 0.3 * rng.poisson(np.repeat([1, 50], [250, 50])),
        lambda rng: rng.random(600) < np.repeat([0.02, 0.3], 300),
        lambda rng: np.minimum(np.repeat([0, 3], [100, 300]) + 0.2 * rng.normal(size=400), 2),
        lambda rng: np.maximum(np.repeat([0, 1], 200) + 0.2 * rng.normal(size=400), 0),
    ],
    ids=["sparse counts", "unequal counts", "labels", "saturation", "exact zeros"],
)
def test_one_step_among_ties(make):
    counts = [steps(signal).n_knots for signal in draws(make)]
    assert np.median(counts) == 1
    assert max(counts) <= 5
    assert max(steps(signal, noise="correlated").n_knots for signal in draws(make, 8)) <= 5
    assert np.median([GreenOMP(**STEPS).fit([row]).n_knots_ for row in draws(make, 5)]) == 1


def test_counts_at_shuffled_positions_and_with_gaps():
    rng = np.random.default_rng(0)
    x = rng.permutation(300)
    counts = np.where(x % 17, rng.poisson(np.where(x < 250, 1, 50)), np.nan)
    assert x[steps(counts, positions=x).knots].tolist() == [250]


def test_rounded_readings():
    for seed in range(10):
        readings = np.round(np.repeat([20, 21], 200) + noise(0.03, 400, seed), 1)
        assert steps(readings).knots.tolist() == [200]


@pytest.mark.parametrize("step", [0.01, 0.05, 0.15])
@pytest.mark.parametrize("order", [1, 2])
def test_rounding_the_data_keeps_its_knots(order, step):
    for seed in range(4):
        noisy, clean, _ = make_spline(400, 3, order=order, noise_std=0.05, random_state=seed)
        found = green_omp(step * np.round(noisy / step), order=order, boundary="free")
        assert found.n_knots == 3
        assert np.std(found.values - clean) < 0.02


@pytest.mark.parametrize("kind", ["white", "correlated"])
@pytest.mark.parametrize("order", [1, 2])
def test_clean_steps_and_ramps_are_unchanged(order, kind):
    rng = np.random.default_rng(order)
    levels = np.repeat(rng.integers(-4, 5, 20), rng.integers(3, 9, 20))
    signal = levels if order == 1 else np.cumsum(levels)
    found = green_omp(signal, order=order, boundary="free", noise=kind)
    assert_allclose(found.values, signal, atol=1e-9)
    assert found.n_knots == np.count_nonzero(np.diff(levels))


def test_eight_samples_seldom_have_a_false_step_and_keep_a_clear_one():
    rows = noise(1, (200, 8))
    assert np.mean([steps(row).n_knots > 0 for row in rows]) < 0.1
    assert np.mean([4 in steps(row + np.repeat([0, 10], 4)).knots for row in rows[:50]]) > 0.9


@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_a_signal_no_longer_than_order_is_returned_as_it_is(boundary, order):
    for n in range(1, order + 1):
        signal = [1, 5, 2, 7][:n]
        assert_allclose(green_omp(signal, order=order, boundary=boundary).values, signal)
    assert_allclose(GreenOMP(order=4).fit_transform([[1, 5, 2, 7]]), [[1, 5, 2, 7]])
    assert_allclose(green_omp([1, 5, 2, 7], 0, order=4).values, 3.75)


@pytest.mark.parametrize("kind", ["white", "correlated"])
@pytest.mark.parametrize("factor", [1e-6, 5, 1e6])
def test_rows_of_different_noise(factor, kind):
    rows = noise(1, (4, 300), 1) + 4 * (np.arange(300) >= np.c_[[50, 100, 200, 200]])
    rows[0] *= factor
    shared = GreenOMP(**STEPS, shared_knots=True, noise=kind).fit(rows)
    assert shared.shared_knots_.tolist() == [50, 100, 200]
    assert GreenOMP(**STEPS, noise=kind).fit(rows).n_knots_ == 1


@pytest.mark.slow
def test_the_turn_of_a_random_walk():
    """So short a walk may as well be stationary noise, and that reading keeps a few more knots."""
    drift = np.repeat([-1, 1.5], [120, 80])
    walks = [np.cumsum(drift + noise(0.7, 200, seed)) for seed in range(100)]
    knots = [green_omp(each, boundary="free", noise="correlated").knots for each in walks]
    assert np.mean([np.any(abs(own - 119) <= 5) for own in knots]) >= 0.9
    assert np.median([*map(len, knots)]) <= 2
    assert green_omp(walks[0], boundary="free").n_knots > 5


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_steps_in_noise_with_memory(memory):
    rows, levels = remembering(memory, (20, 500), 0), 10 * np.repeat([0, 1, 0, 1, 0], 100)
    assert np.mean([steps(row, noise="correlated").n_knots for row in rows]) < 0.5
    assert np.median([steps(row + levels, noise="correlated").n_knots for row in rows]) == 4


def test_memory_is_free_of_units_and_of_the_order_of_the_samples():
    signal = np.interp(range(300), [0, 100, 200, 299], [0, 30, 0, 40]) + remembering(0.7, 300, 0)
    signal[40:45], x = np.nan, np.random.default_rng(0).permutation(300)
    expected = green_omp(signal, boundary="free", noise="correlated")
    options = {"positions": x, "weights": np.full(300, 7), "noise": "correlated"}
    found = green_omp(1e-90 * signal[x], boundary="free", **options)
    assert_allclose(expected.knots, [100, 200], atol=5)
    assert_array_equal(x[found.knots], expected.knots)


def test_score_allows_for_memory():
    row = [5 * np.repeat([0, 1, 0], 100) + remembering(0.7, 300, 0)]

    def best(kind):
        grid, model = {"n_knots": [0, 2, 10, 40, 300]}, GreenOMP(**STEPS, noise=kind)
        return GridSearchCV(model, grid, cv=[([0], [0])]).fit(np.array(row)).best_params_["n_knots"]

    assert best("correlated") == 2 < best("white")
