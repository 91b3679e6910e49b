"""Tables as they come, and the classifier."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.preprocessing import scale

from skdiffreg import (
    FreeKnotRegressor,
    TrendFilterClassifier,
    TrendFilterRegressor,
    compare_solvers,
)

RNG, FOLDS = np.random.default_rng(0), KFold(5, shuffle=True, random_state=0)
X = RNG.random((400, 3))
SHOPS, EFFECTS = RNG.integers(40, size=400), RNG.uniform(-3, 3, 40)
Y = np.sin(5 * X[:, 0]) + X[:, 1] + RNG.normal(0, 0.3, 400)
TABLE = pd.DataFrame(
    {
        "size": np.where(X[:, 2] < 0.1, np.nan, X[:, 0]),
        "shop": [f"s{k}" if k else None for k in SHOPS % 6],
        "open": X[:, 1] > 0.5,
        "date": np.datetime64("2024-01-01", "ms") + (X[:, 2] * 3e10).astype("m8[ms]"),
    }
)
ALL = [TrendFilterRegressor, FreeKnotRegressor, TrendFilterClassifier]


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda t: dd.from_pandas(t, 2)])
def test_every_library_gives_the_fit_of_pandas(kind, convert):
    y = Y + EFFECTS[SHOPS % 6]
    y, table = y > np.median(y) if kind is TrendFilterClassifier else y, convert(TABLE)
    model, expected = kind().fit(table, y), kind().fit(TABLE, y)
    assert_allclose(model.predict(table), expected.predict(TABLE), atol=1e-8)
    assert [set(each) for each in model.effects_[:2]] == [{None}, {None, *TABLE.shop.dropna()}]


@pytest.mark.parametrize("kind", ALL[:2])
def test_numbered_shops_are_levels_and_an_unseen_one_has_no_effect(kind):
    table = pd.DataFrame({"x": X[:, 0], "shop": pd.Categorical(SHOPS)})
    model = kind().fit(table, Y + EFFECTS[SHOPS])
    found = np.array([model.effects_[1][shop] for shop in range(40)])
    assert np.std(found - EFFECTS) < 0.2
    new = model.predict(pd.DataFrame({"x": [0.5], "shop": pd.Categorical([9000])}))
    assert new == pytest.approx(model.intercept_ + model.splines_[0](0.5))


def test_thousands_of_levels_but_no_identifiers(rng):
    levels = rng.integers(3000, size=9000)
    table, y = pd.DataFrame({"id": [f"id{k}" for k in levels]}), rng.normal(np.sin(levels), 0.1)
    assert TrendFilterRegressor().fit(table, y).score(table, y) > 0.95
    with pytest.raises(ValueError, match="different value in each"):
        TrendFilterRegressor().fit(table.drop_duplicates(), y[: table.id.nunique()])
    with pytest.raises(ValueError, match="different value in each of its 12 rows"):
        TrendFilterRegressor().fit([[text] for text in [*"abcdefghijkl", "", " "]], y[:14])


def test_a_dose_response_keeps_its_shape_and_bounds_everywhere(rng):
    doses = np.repeat([0.0, 1, 2, 4, 8, 16, 32, 64], 5)[:, None]
    y = rng.normal(1 / (1 + np.exp(10 - 2 * doses[:, 0])), 0.02)
    model = TrendFilterRegressor(order=3, constraint="increasing", bounds=(0, 1)).fit(doses, y)
    curve = model.predict(np.linspace(-20, 100, 2000)[:, None])
    assert np.diff(curve).min() > -1e-12
    assert 0 <= curve.min() < 0.05 < 0.95 < curve.max() <= 1


def test_bounds_hold_at_new_rows(rng):
    model = TrendFilterRegressor(bounds=(0, 1)).fit(X, np.clip(Y, 0, 1))
    assert (np.abs(model.predict(rng.uniform(-1, 2, (999, 3))) - 0.5) <= 0.5).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_more_coefficients_than_counts(rng):
    rows, counts = rng.random((20, 6)), rng.poisson(3, 20)
    model = TrendFilterRegressor(0, 3, loss="poisson").fit(rows, counts)
    assert_allclose(model.predict(rows), counts, atol=0.01)


def convex_table(seed):
    rng = np.random.default_rng(seed)
    rows = rng.random((100, 3))
    return rows, np.sin(4 * rows[:, 0]) + 3 * (rows[:, 1] - 0.5) ** 2 + rng.normal(0, 0.2, 100)


@pytest.mark.slow
@pytest.mark.parametrize("table", [(X[:, :2], Y), *map(convex_table, range(12))])
def test_convex_steps_close_their_gap(table):
    model = TrendFilterRegressor(order=1, constraint="convex").fit(*table)
    assert model.dual_gap_ <= 1e-6 * model.objective_


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["convex", "concave"])
def test_the_gap_of_rough_convex_steps_is_a_bound(shape, seed):
    rough = TrendFilterRegressor(0.07, 1, constraint=shape, tol=0.3).fit(*convex_table(seed))
    exact = clone(rough).set_params(solver="cvxpy", tol=None).fit(*convex_table(seed))
    assert rough.objective_ - rough.dual_gap_ <= exact.objective_ < rough.objective_


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_counts_as_weights_give_the_errors_of_repeated_rows(loss, seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 6, 2000)
    rows = np.column_stack([x, rng.poisson(3 + x)]).astype(float)
    distinct, counts = np.unique(rows, axis=0, return_counts=True)
    model, grid = TrendFilterRegressor(1e-3, loss=loss, n_resamples=60), np.arange(6.0)[:, None]
    repeated = model.fit(rows[:, :1], rows[:, 1]).predict(grid, return_std=True)[1]
    weighted = model.fit(distinct[:, :1], distinct[:, 1], counts).predict(grid, return_std=True)[1]
    assert_allclose(weighted, repeated)
    assert_allclose(weighted, np.sqrt((3 + np.arange(6)) / np.bincount(x)), rtol=0.35)


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, 0])
def test_a_class_weight_that_drops_a_class_is_refused(weight):
    with pytest.raises(ValueError, match="class_weight"):
        TrendFilterClassifier(class_weight={0: weight, 1: 1}).fit(X, 1 * (Y > 0.6))


def test_log_probabilities():
    model = TrendFilterClassifier().fit(X, np.digitize(Y, [0, 1]))
    assert_allclose(np.exp(model.predict_log_proba(X)).sum(axis=1), 1)
    assert (model.predict_log_proba(X).argmax(axis=1) == model.predict(X)).all()


def test_routed_weights_reach_fit_and_score():
    weights = np.where(np.arange(400) % 2, 1.0, 0.0)
    search = GridSearchCV(TrendFilterRegressor(), {"beta": [0.1, 1]}, cv=2)
    expected = clone(search).fit(X[1::2], Y[1::2]).best_score_
    with config_context(enable_metadata_routing=True):
        search.fit(X, np.where(weights, Y, 99), sample_weight=weights)
    assert search.best_score_ == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("loss", ["huber", "quantile"])
def test_robust_losses_converge_under_a_bound(loss, order, seed):
    y = np.random.default_rng(seed).normal(np.maximum(np.sin(5 * X[:, 0]) + X[:, 1], 0), 0.2)
    model = TrendFilterRegressor(order=order, loss=loss, bounds=(0, None), tol=1e-5).fit(X, y)
    assert model.dual_gap_ <= 1e-5 * model.objective_


@pytest.mark.parametrize(
    "options", [{}, {"order": 1}, {"order": 3, "constraint": "increasing"}, {"ridge": 0}], ids=str
)
def test_the_classifier_agrees_with_cvxpy(options):
    table = pd.DataFrame(X[:150]).rename(columns=str).assign(shop=TABLE.shop[:150])
    found = compare_solvers(TrendFilterClassifier(0.3, **options), table, Y[:150] > 0.6)
    assert found.fast_objective == pytest.approx(found.reference_objective, rel=1e-6)
    assert found.fast_converged
    assert found.reference_converged


def test_without_knots_it_is_a_logistic_regression():
    labels = np.where(Y > 0.6, "yes", "no")
    expected = LogisticRegression(C=2, tol=1e-10).fit(scale(X), labels).predict_proba(scale(X))
    assert_allclose(TrendFilterClassifier(1e9).fit(X, labels).predict_proba(X), expected, atol=1e-5)


def test_separable_classes_get_finite_and_confident_odds():
    model = TrendFilterClassifier().fit(X, X[:, 0] > 0.5)
    odds = model.decision_function([[0.1, 0.5, 0.5], [0.9, 0.5, 0.5]])
    assert (np.abs(odds * [-1, 1] - 12) < 8).all()


@pytest.mark.slow
@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_nearly_separable_tables_are_not_overconfident(load):
    rows, y = load(return_X_y=True)
    chances = cross_val_predict(TrendFilterClassifier(), rows, y, cv=FOLDS, method="predict_proba")
    assert log_loss(y, chances) < 0.1


def test_balanced_classes_are_a_case_of_weights():
    labels = Y > 1.4
    weights = np.where(labels, 200 / labels.sum(), 200 / (~labels).sum())
    balanced = TrendFilterClassifier(1, class_weight="balanced").fit(X, labels)
    weighted = TrendFilterClassifier(1).fit(X, labels, weights)
    assert_allclose(balanced.decision_function(X), weighted.decision_function(X), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("titanic", 0.447), ("adult", 0.298)])
def test_real_labels(data_dir, name, most):
    table = pd.read_csv(data_dir / f"tables/{name}.csv")
    y, model = table.pop(table.columns[0]), TrendFilterClassifier()
    assert log_loss(y, cross_val_predict(model, table, y, cv=FOLDS, method="predict_proba")) < most


def test_real_penguins(data_dir):
    table = pd.read_csv(data_dir / "tables/penguins.csv")
    y = table.pop("body_mass_g")
    assert r2_score(y, cross_val_predict(TrendFilterRegressor(), table, y, cv=FOLDS)) > 0.86


def test_uneven_noise_costs_a_table_no_free_knots(data_dir):
    X = pd.read_csv(data_dir / "tables/bikeshare.csv")
    y = X.pop(X.columns[0])
    assert cross_val_score(FreeKnotRegressor(), X, y, cv=FOLDS).mean() > 0.69
