"""Splines with free knots, against dense fits on truncated powers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold

from skdiffreg import FreeKnotRegressor
from skdiffreg.regression._free_knots import polish
from skdiffreg.regression._tuning.knots import fit_free_knots

ORDERS = [1, 2, 3, 4]


def fit(X, y, n_knots=None, order=2, weights=None, **options):
    y = np.asarray(y, float)
    weights = np.ones(len(y)) if weights is None else weights
    X = np.asarray(X, float).reshape(len(y), -1)
    return fit_free_knots(X, y, weights, n_knots, order, **options)


def predict(solution, X):
    columns = np.reshape(X, (len(X), -1)).T
    return solution.intercept + sum(map(lambda p, x: p.to_ppoly()(x), solution.pieces, columns))


def power(x, knot, order):
    return (x > knot) * (x - knot) ** (order - 1)


def dense_objective(X, y, knots, order, weights=1.0):
    terms = [x**k for x in X.T for k in range(order)]
    terms += [power(x, knot, order) for x, own in zip(X.T, knots, strict=True) for knot in own]
    design, target = (np.sqrt(weights) * np.array(terms)).T, np.sqrt(weights) * y
    return np.sum((design @ np.linalg.lstsq(design, target, rcond=None)[0] - target) ** 2) / 2


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 3))
    return X, np.sin(7 * X[:, 0]) + 3 * abs(X[:, 1] - 0.4) + X[:, 2] + 0.1 * rng.normal(size=n)


def out_of_fold_r2(X, y, *options):
    predicted = np.empty(len(y))
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        predicted[test] = predict(fit(X[train], y[train], *options), X[test])
    return r2_score(y, predicted)


@pytest.mark.parametrize("n_knots", [1, 3, None])
def test_a_knot_lies_between_samples(n_knots):
    x = np.array([0, 1, 2, 3, 7, 8, 9, 10])
    found = fit(x, np.minimum(x, 5), n_knots)
    assert_allclose(found.knots, [[5]])
    assert_allclose(predict(found, [-2, 4, 6, 20]), [-2, 4, 5, 5])


@pytest.mark.parametrize("n_knots", [3, None])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("n", [150, 2500])
def test_a_sum_of_splines_is_recovered(n, order, n_knots):
    X = table(n)[0]
    y = power(X[:, 0], 0.3, order) - 2 * power(X[:, 0], 0.7, order) + power(X[:, 2], 0.5, order)
    found = fit(X, y, n_knots, order)
    assert [len(own) for own in found.knots] == [2, 0, 1]
    assert_allclose(
        np.concatenate(found.knots), [0.3, 0.7, 0.5], atol=3 / n if order == 1 else 1e-6
    )
    assert_allclose(predict(found, X), y, atol=1e-8)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("n", [60, 1500])
def test_the_fit_is_the_best_on_its_knots_and_no_small_move_gains(n, order):
    (X, y), weights = table(n), np.random.default_rng(1).uniform(0.5, 3, n)
    found = fit(X, y, 4, order, weights)
    assert found.converged
    assert sum(map(len, found.knots)) == 4
    assert found.objective == pytest.approx(dense_objective(X, y, found.knots, order, weights))
    assert found.objective == pytest.approx(weights @ (predict(found, X) - y) ** 2 / 2)
    for x, pieces in zip(X.T, found.pieces, strict=True):
        assert abs(weights @ pieces.to_ppoly()(x)) < 1e-9
    stops = np.cumsum([len(own) for own in found.knots])[:-1]
    for move in np.vstack([np.eye(4), -np.eye(4)]) * 1e-4:
        moved = np.split(np.concatenate(found.knots) + move, stops)
        assert dense_objective(X, y, moved, order, weights) > (1 - 1e-4) * found.objective


@pytest.mark.parametrize("seed", range(6))
def test_no_pair_of_knots_beats_the_fit_of_a_few_doses(seed):
    rng = np.random.default_rng(seed)
    x = np.repeat(np.sort(rng.uniform(0, 10, 7)), 2)
    y = 1 / (1 + np.exp(5 - x)) + 0.05 * rng.normal(size=len(x))
    places = np.interp(np.arange(0, len(x), 0.25), range(len(x)), x)
    pairs = itertools.combinations(np.unique(places), 2)
    least = min(dense_objective(x[:, None], y, [pair], 2) for pair in pairs)
    assert fit(x, y, 2).objective <= least * (1 + 1e-9)


@pytest.mark.parametrize("order", ORDERS)
def test_units_offsets_and_the_solver_change_nothing(order):
    (X, y), counts = table(80), np.random.default_rng(0).integers(1, 4, 80)
    expected = predict(fit(X, y, None, order, counts * 1.0), X)
    moved = X * [1e-20, 1e15, 1] + [0, 1e18, -1e4]
    found = fit(moved, 1e100 * y + 1e103, None, order, counts * 1e3)
    assert_allclose(predict(found, moved) / 1e100 - 1e3, expected, atol=1e-5)
    dense = fit(X, y, None, order, counts * 1.0, solver="dense")
    assert_allclose(predict(dense, X), expected, atol=1e-7)


@pytest.mark.parametrize("order", [2, 4])
def test_constant_binary_and_duplicated_features(order):
    x, flag = np.linspace(0, 1, 30), np.arange(30) % 2
    found = fit(np.column_stack([x, 10 * x, np.full(30, 7), flag]), 4 * x + flag, None, order)
    slopes = [pieces.to_ppoly()(0.5, 1) for pieces in found.pieces]
    assert_allclose(slopes, [2, 0.2, 0, 1], atol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_more_features_than_rows_give_the_shortest_plane(n):
    rng = np.random.default_rng(n)
    X, y = rng.normal(size=(n, 9)), rng.normal(size=n)
    spans = np.ptp(X, axis=0) + (n == 1)
    shortest = np.linalg.pinv((X - X.mean(axis=0)) / spans, 1e-10) @ (y - y.mean()) / spans
    found = fit(X, y, 2)
    assert_allclose([pieces.coefficients[0, 0] for pieces in found.pieces], shortest, atol=1e-9)
    assert_allclose(predict(found, X), y)
    assert found.intervals is None


@pytest.mark.parametrize(("order", "noise"), [(1, 0.7), (2, 0.06)])
def test_intervals_cover_the_knot_and_not_always(order, noise):
    rng, hits = np.random.default_rng(order), 0
    for _ in range(120):
        x = rng.random(60)
        y = power(x, 0.4, order) + noise * rng.normal(size=60)
        ((low, high),) = fit(5 + 10 * x, y, 1, order).intervals
        hits += low <= 9 <= high
    assert 107 <= hits < 120


def test_repeats_of_labels_are_evidence_for_a_knot():
    x, rng = np.arange(12.0), np.random.default_rng(0)
    ones = rng.binomial(300, 0.2 + 0.1 * np.maximum(x - 6, 0))
    counts = np.append(300 - ones, ones)
    found = FreeKnotRegressor().fit(np.tile(x, 2)[:, None], np.repeat([0, 1], 12), counts)
    assert_allclose(found.knots_, [[6]], atol=1)


def test_auto_seldom_finds_knots_in_noise():
    rng = np.random.default_rng(0)
    found = [fit(rng.random(100), rng.normal(size=100)) for _ in range(30)]
    assert sum(len(each.knots[0]) > 0 for each in found) <= 2


def test_real_tables_are_predicted(data_dir):
    cars = pd.read_csv(data_dir / "tables/auto.csv").to_numpy(float)
    crash = pd.read_csv(data_dir / "mcycle.csv").to_numpy()
    assert out_of_fold_r2(*load_diabetes(return_X_y=True)) > 0.49
    assert out_of_fold_r2(cars[:, 1:], cars[:, 0]) > 0.855
    assert out_of_fold_r2(crash[:, :1], crash[:, 1], 4, 3) > 0.7


def test_knots_that_have_not_come_to_rest_are_reported(monkeypatch):
    monkeypatch.setattr(polish, "_MAX_STEPS", 1)
    assert not fit(*table(200), 5, 4).converged
