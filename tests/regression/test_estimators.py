"""The regressors as scikit-learn users meet them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.utils import estimator_checks

from skdiffreg import (
    FreeKnotRegressor,
    TrendFilterClassifier,
    TrendFilterRegressor,
    compare_solvers,
)
from skdiffreg.plotting import FitDisplay
from tests.contract import is_plain

RNG = np.random.default_rng(0)
X = RNG.integers(0, 40, (150, 2)).astype(float)
Y = np.abs(X[:, 0] - 15) + np.minimum(X[:, 1], 25) + RNG.normal(size=150)
FOLDS = KFold(5, shuffle=True, random_state=0)

each_regressor = pytest.mark.parametrize(
    "regressor", [TrendFilterRegressor(), FreeKnotRegressor()], ids=lambda r: type(r).__name__
)
each_width = pytest.mark.parametrize("width", [1, 2])


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(
    [
        TrendFilterRegressor(),
        TrendFilterRegressor(loss="poisson"),
        FreeKnotRegressor(),
        TrendFilterClassifier(),
        TrendFilterClassifier(constraint="increasing"),
    ]
)
def test_common_checks(estimator, check):
    check(estimator)


@each_regressor
def test_names_and_pickle(regressor):
    estimator_checks.check_dataframe_column_names_consistency("regressor", clone(regressor))
    fitted = clone(regressor).fit(X, Y)
    assert all(map(is_plain, fitted._fitted_state().values()))
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))


@each_regressor
@each_width
def test_the_attributes_make_up_the_prediction(regressor, width):
    fitted = clone(regressor).fit(X[:, :width], Y)
    curves = [spline(x) for spline, x in zip(fitted.splines_, X.T, strict=False)]
    assert_allclose(fitted.intercept_ + sum(curves), fitted.predict(X[:, :width]))
    assert_allclose(np.mean(curves, axis=1), 0, atol=1e-9)
    assert np.abs(fitted.knots_[0] - 15).min() <= 3
    beyond = fitted.predict(np.repeat([[39], [50], [61]], width, axis=1))
    assert np.diff(beyond, 2) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    "regressor", [TrendFilterRegressor(), TrendFilterRegressor(loss="huber"), FreeKnotRegressor()]
)
@each_width
def test_weights_are_repetitions(regressor, width):
    counts, features = RNG.integers(0, 4, 150), X[:, :width]
    repeated = clone(regressor).fit(
        np.repeat(features, counts, 0)[::-1], np.repeat(Y, counts)[::-1]
    )
    weighted = clone(regressor).fit(features, Y, sample_weight=counts)
    assert_allclose(weighted.predict(features), repeated.predict(features))


@each_regressor
@each_width
@pytest.mark.parametrize("form", ["pandas", "zoned", "polars", "objects"])
def test_dates_are_a_feature(regressor, width, form):
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(X[:, 0], "D")
    table = pd.DataFrame({"day": days, "load": X[:, 1]}).iloc[:, :width]
    given = {
        "pandas": table,
        "zoned": table.assign(day=days.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        "polars": pl.DataFrame({name: table[name].to_numpy() for name in table}),
        "objects": [[d.date(), x][:width] for d, x in zip(days, X[:, 1], strict=True)],
    }[form]
    fitted, plain = clone(regressor).fit(given, Y), clone(regressor).fit(X[:, :width], Y)
    assert_allclose(fitted.predict(given), plain.predict(X[:, :width]))
    first = np.datetime64("2024-03-01T09" if form == "zoned" else "2024-03-01")  # Local time.
    since = (fitted.knots_[0] - first) / np.timedelta64(1, "D")
    assert_allclose(since, plain.knots_[0], atol=0.5 if form == "objects" else 1e-6)
    with pytest.raises(ValueError, match="made on dates"):
        fitted.predict(X[:, :width] if form == "objects" else table.assign(day=1.0))


@each_regressor
def test_constant_binary_and_copied_features(regressor):
    flag = RNG.integers(0, 2, 150)
    wide = np.column_stack([X, np.full(150, 7.0), flag, 3 * X[:, 0] + 1e6])
    fitted = clone(regressor).fit(wide, Y + 5 * flag)
    assert fitted.score(wide, Y + 5 * flag) > 0.98
    assert_allclose(fitted.splines_[2]([7, 100]), 0, atol=1e-9)
    assert np.diff(fitted.splines_[3]([0, 1])) == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("regressor", [TrendFilterRegressor(1e9), FreeKnotRegressor(0)])
def test_the_linear_part_is_the_shortest(regressor):
    rows, new = RNG.normal(size=(2, 8, 12)) * np.arange(1, 13)
    expected = make_pipeline(MinMaxScaler(), LinearRegression()).fit(rows, Y[:8]).predict(new)
    assert_allclose(clone(regressor).fit(rows, Y[:8]).predict(new), expected, atol=1e-6)


def test_a_knot_between_the_doses():
    dose = np.array([[0], [1], [2], [3], [7], [8], [9], [10]])
    fitted = FreeKnotRegressor(1).fit(dose, np.minimum(dose[:, 0], 5))
    assert_allclose(fitted.knots_, [[5]])
    assert_allclose(fitted.predict(dose), np.minimum(dose[:, 0], 5), atol=1e-9)
    assert_allclose(fitted.knot_intervals_, [[5, 5]], atol=1e-3)


@pytest.mark.parametrize(
    ("regressor", "grid"),
    [
        (TrendFilterRegressor(), {"beta": [0.1, 1, 10, 100], "order": [2, 3]}),
        (FreeKnotRegressor(), {"n_knots": [1, 3, 5], "order": [2, 3]}),
    ],
)
def test_a_grid_search_on_the_motorcycle_data(regressor, grid, data_dir):
    table = pd.read_csv(data_dir / "mcycle.csv")
    search = GridSearchCV(regressor, grid, cv=FOLDS).fit(table[["times"]], table["accel"])
    assert search.best_score_ > 0.7


@each_regressor
def test_a_pipeline_on_the_diabetes_data(regressor):
    pipeline = make_pipeline(StandardScaler(), regressor)
    assert cross_val_score(pipeline, *load_diabetes(return_X_y=True), cv=FOLDS).mean() > 0.48


@each_regressor
@each_width
def test_compare_solvers(regressor, width):
    comparison = compare_solvers(regressor, X[:, :width], Y)
    assert comparison.fast_objective == pytest.approx(comparison.reference_objective, rel=1e-6)
    assert comparison.max_difference < 0.05


@each_regressor
def test_the_display_shows_a_curve_among_its_partial_residuals(regressor):
    table = pd.DataFrame(X, columns=["age", "load"])
    fitted = clone(regressor).fit(table, Y)
    display = FitDisplay.from_estimator(fitted, table, Y, feature="load")
    x, curve = display.line_.get_data()
    assert_allclose(curve, fitted.intercept_ + fitted.splines_[1](x))
    assert np.nansum((display.data - curve) ** 2) == pytest.approx(
        np.sum((Y - fitted.predict(table)) ** 2)
    )
    assert_allclose(x[display.knots], fitted.knots_[1])
    assert display.ax_.get_xlabel() == "load"
    assert len(FitDisplay.from_estimator(fitted, table).data) == 0


@each_regressor
@pytest.mark.parametrize(
    ("features", "y", "message"),
    [
        (pd.DataFrame({"age": [1, np.inf, 3]}), [1, 2, 3], "column 'age', contains infinity"),
        ([[1], [2], [3]], [1, None, 3], "y contains NaN"),
        ([[k, f"id{k}"] for k in range(12)], range(12), "column 1, has a different value in each"),
        ([1, 2, 3], [1, 2, 3], "Reshape your data"),
        ([[1], [2], [3]], [1, 2], "y has 2 values, but X has 3 rows"),
    ],
)
def test_unusable_data(regressor, features, y, message):
    with pytest.raises(ValueError, match=message):
        clone(regressor).fit(features, y)


def test_a_far_feature_value_is_reported(recwarn):
    table = pd.DataFrame(X, columns=["age", "dose"])
    TrendFilterRegressor().fit(table, Y)
    assert not recwarn
    table.loc[0, "dose"] = 9999
    with pytest.warns(UserWarning, match=r"stretch the features \['dose'\]"):
        TrendFilterRegressor().fit(table, Y)
