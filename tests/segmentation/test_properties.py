"""The solvers against exhaustive search and each other, and what must not change a result."""

from itertools import combinations

import numpy as np
import pytest

from skdiffreg import segment
from tests.segmentation.signals import STEP, least_squares_misfit, normal


def draw(seed, n):
    """Return noise, a walk or counts, with any of channels, gaps, weights and tied positions."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(n, 3) if seed % 4 == 3 else n)
    data = [data, data.cumsum(axis=0), data.round()][seed % 3]
    x, weights = np.arange(n, dtype=float), np.ones(n)
    if rng.random() < 0.5:
        data[1:][rng.random(data[1:].shape) < 0.15] = np.nan
        x, weights = rng.integers(0, 3 * n, n) / 7, rng.uniform(0.1, 3, n)
    known = np.flatnonzero(~np.isnan(data.reshape(n, -1)).all(axis=1))
    return rng, data, x, weights, known[np.unique(x[known], return_index=True)[1]]


@pytest.mark.parametrize("seed", range(24))
def test_both_solvers_equal_exhaustive_search(seed):
    rng, data, x, weights, nodes = draw(seed, 8)
    order, length = rng.integers(1, 3, 2)
    least = {}
    for count in range(len(nodes) // length):
        least[count] = min(
            least_squares_misfit(data, x, weights, nodes[list(cuts)], order)
            for cuts in combinations(range(1, len(nodes)), count)
            if np.diff([0, *cuts, len(nodes)]).min() >= length
        )
    for solver in ("fast", "dense"):
        given = {"order": order, "min_length": length, "weights": weights, "positions": x}
        for count, misfit in least.items():
            result = segment(data, count, solver=solver, **given)
            assert (len(result.knots), result.exact) == (count, True)
            assert result.objective == pytest.approx(misfit, abs=1e-9)
        result = segment(data, penalty=0.7, solver=solver, **given)
        assert result.objective == pytest.approx(min(v + 0.7 * k for k, v in least.items()))
        errors = np.nansum(weights * ((data - result.values) ** 2).T)
        assert errors + 0.7 * len(result.knots) == pytest.approx(result.objective)


@pytest.mark.parametrize("seed", range(72))
def test_fast_solver_equals_the_reference(seed):
    rng, data, x, weights, nodes = draw(seed, 150)
    order, length = [(1, 1), (1, 1), (1, 4), (2, 2), (2, 7)][seed % 5]
    given = {"order": order, "min_length": length, "weights": weights, "positions": x}
    count = rng.integers(len(nodes) // length if seed % 2 else 9)
    for goal in ({"penalty": rng.choice([0, 0.5, 3, 8])}, {"n_changes": count}):
        fast, dense = (segment(data, solver=s, **goal, **given) for s in ("fast", "dense"))
        assert fast.exact
        assert fast.objective == pytest.approx(dense.objective, abs=1e-9)
        assert (x[fast.intervals[:, 0]] <= x[fast.knots]).all()
        assert (x[fast.intervals[:, 1]] >= x[fast.knots]).all()


@pytest.mark.parametrize("seed", range(4))
def test_functional_pruning_equals_pruning_by_cost_on_long_series(seed):
    data = np.repeat(normal(0.5, 30, seed), 150) + normal(1, 4500, seed + 9)
    data = data.round() if seed % 2 else data
    for penalty in (4, 15):
        one, two = (segment(each, penalty=penalty) for each in (data, np.c_[data, 0 * data]))
        assert one.exact
        assert two.exact
        assert one.objective == pytest.approx(two.objective, rel=1e-12)


@pytest.mark.parametrize("goal", [{}, {"n_changes": 1}])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-300, 0), (1e300, 0), (-3, 0), (1, 1e13), (1e-3, -1e9)]
)
def test_units_do_not_matter(goal, scale, offset):
    result = segment(scale * STEP + offset, **goal)
    assert result.knots.tolist() == [100]
    assert (result.values - offset) / scale == pytest.approx(segment(STEP).values, abs=2e-3)
    assert segment(STEP, weights=np.full(200, abs(scale)), **goal).knots.tolist() == [100]


@pytest.mark.parametrize("goal", [{}, {"n_changes": 1}, {"penalty": 0.5}])
def test_lines_do_not_see_a_steep_trend(goal):
    trend = 1e9 * np.arange(200)
    result = segment(STEP + trend, order=2, **goal)
    assert result.values - trend == pytest.approx(segment(STEP, 1, order=2).values, abs=1e-3)


@pytest.mark.parametrize("far", [999999, 1e10, -1e37])
def test_one_far_value_hides_nothing(far):
    data = STEP.copy()
    data[30] = far
    assert segment(data).knots.tolist() == [100]
    assert segment(data, 3).knots.tolist() == [30, 31, 100]
    assert segment(data, penalty=0.5).knots.tolist() == [30, 31, 100]
    for options in ({"min_length": 3}, {"order": 2}, {"order": 2, "min_length": 4}):
        assert segment(data, penalty=0.5, **options).knots[2:].tolist() == [100]


def test_float32_gives_what_the_same_numbers_give_in_float64():
    data = (101325 + np.repeat([0, 0.3, 0.09], 100) + normal(0.03, 300)).astype(np.float32)
    single, double = segment(data), segment(data.astype(np.float64))
    assert single.knots.tolist() == double.knots.tolist() == [100, 200]
    assert single.values.dtype == np.float32
    assert np.array_equal(single.values, double.values.astype(np.float32))


def test_the_order_of_the_samples_does_not_matter():
    shuffled = np.random.default_rng(0).permutation(200)
    data = STEP + 9 * (np.arange(200) == 7)
    result, plain = segment(data[shuffled], positions=shuffled), segment(data)
    assert np.array_equal(shuffled[result.intervals], plain.intervals)
    assert shuffled[result.knots].tolist() == [100]
    assert shuffled[result.outliers].tolist() == [7]
    assert result.values == pytest.approx(plain.values[shuffled])
