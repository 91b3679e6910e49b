"""The additive models with no options, on tables that once led them astray."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.harm import harmed_share, rms
from benchmarks.harm_tables import MODELS, try_default
from skdiffreg import (
    FreeKnotRegressor,
    TrendFilterClassifier,
    TrendFilterRegressor,
    compare_solvers,
)
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg.regression._rows import merge_copies
from skdiffreg.regression._trend.problem import TrendModel, pose_problems
from skdiffreg.regression._trend.working_set import WorkingSet

REGRESSORS = [TrendFilterRegressor, FreeKnotRegressor]


def wide_table(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(240, 25)) * np.arange(1, 26)
    clean = X @ (rng.normal(0, 0.2, 25) / np.arange(1, 26))
    return X[:30], rng.normal(clean[:30]), X[30:]


@pytest.mark.slow
def test_default_models_seldom_lose_to_a_tuned_linear_one():
    outcomes = [try_default(model, seed) for model in MODELS for seed in range(5)]
    assert harmed_share(outcomes) < 0.1


def test_a_wide_table_is_classified_better_than_by_a_coin():
    losses = []
    for seed in range(3):
        X, y = make_classification(2000, 60, n_informative=10, random_state=seed)
        model = TrendFilterClassifier().fit(X[:133], y[:133])
        losses.append(log_loss(y[133:], model.predict_proba(X[133:])))
    assert np.mean(losses) < 0.6
    assert max(losses) < 0.65  # A coin has 0.69.


@pytest.mark.parametrize("seed", range(3))
def test_the_heavy_rows_of_a_rare_class_are_not_followed(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(22_000, 8))
    y = rng.random(len(X)) < expit(1.2 * X[:, 0] - 4.5)
    model = TrendFilterClassifier(class_weight="balanced").fit(X[:2000], y[:2000])
    assert roc_auc_score(y[2000:], model.decision_function(X[2000:])) > 0.73


def test_sparse_counts_keep_their_rate():
    grid = np.append(np.linspace(0, 1, 200), np.nan)[:, None]
    errors = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.random((300, 1))
        counts = rng.poisson(0.3, 300)
        x[rng.random(300) < 0.2] = np.nan
        rates = TrendFilterRegressor(loss="poisson", order=3).fit(x, counts).predict(grid)
        errors.append(rms(rates - 0.3))
    assert np.median(errors) < 0.1
    assert max(errors) < 0.3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("regressor", REGRESSORS)
def test_knots_do_not_chase_outliers(regressor, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((400, 2))
    clean = np.abs(4 * X[:, 0] - 2) + np.sin(6 * X[:, 1])
    y = rng.normal(clean, 0.3) + 100 * (np.arange(400) < 8)
    predictions = regressor().fit(X, y).predict(X)
    assert rms(predictions - clean) < 3
    assert predictions.mean() == pytest.approx(y.mean())


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_repeats_of_few_values_are_no_correlation(regressor):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.integers(0, 9, (400, 1))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model = regressor().fit(x, rng.normal(np.sin(x[:, 0]), 0.3))
        assert not model.noise_.correlation


@pytest.mark.parametrize("regressor", [TrendFilterRegressor(1e9), FreeKnotRegressor(0)])
def test_without_knots_a_ridge_is_ridge_regression(regressor):
    X, y, new = wide_table(0)
    expected = make_pipeline(StandardScaler(), Ridge(7)).fit(X, y).predict(new)
    model = clone(regressor).set_params(ridge=7).fit(X, y)
    assert_allclose(model.predict(new), expected, atol=1e-6)


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_the_chosen_ridge_repeats_the_fit_and_a_given_strength_has_none(regressor):
    X, y, new = wide_table(0)
    model = regressor().fit(X, y)
    name = "beta" if regressor is TrendFilterRegressor else "n_knots"
    strength = {name: getattr(model, f"{name}_")}
    repeated = regressor(ridge=model.ridge_, **strength).fit(X, y)
    assert model.ridge_ > 1
    assert_allclose(repeated.predict(new), model.predict(new), atol=1e-3)
    assert regressor(**strength).fit(X, y).ridge_ == 0


@pytest.mark.parametrize(
    "options",
    [{"loss": "quantile"}, {"loss": "poisson"}, {"bounds": (2, 6)}, {"period": {"a": 0.3}}],
    ids=str,
)
def test_a_ridge_agrees_with_cvxpy(options, rng):
    table = pd.DataFrame(rng.random((60, 2)), columns=["a", "b"])
    counts = rng.poisson(2 + 4 * table.a + 8 * (table.b - 0.5) ** 2)
    found = compare_solvers(TrendFilterRegressor(0.05, ridge=9, **options), table, counts)
    assert found.fast_converged
    assert found.fast_objective == pytest.approx(found.reference_objective, rel=1e-5)


def test_compliances_are_the_derivatives_of_the_fit(rng):
    X = np.column_stack([rng.random((50, 3)), np.zeros((50, 2))])
    codes = {3: rng.integers(3, size=50), 4: rng.integers(6, size=50)}
    y = rng.normal(np.abs(4 * X[:, 0] - 2) + np.sin(6 * X[:, 1]), 0.1)
    model = TrendModel(2, SQUARED, [None] * 5, ridge=2.0)
    rows = merge_copies(X, codes, y[None], np.ones(50), None)
    [problem] = pose_problems(rows, model)
    found = WorkingSet(problem).solve(0.3, 1e-10)
    compliances = found.compliances()
    for row in range(0, 50, 10):
        problem.targets[row] += 1e-4
        moved = WorkingSet(problem).solve(0.3, 1e-10).optimum.fit - found.optimum.fit
        problem.targets[row] -= 1e-4
        assert moved[row] / 1e-4 == pytest.approx(compliances[row], rel=1e-2)
