"""The regressors beside pyGAM and scikit-learn's splines. Give pyGAM an environment of its own."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from benchmarks.report import data_dir, table
from benchmarks.timing import duration, machine, optional
from skdiffreg import FreeKnotRegressor, TrendFilterRegressor

pygam = optional("pygam")
SHUFFLES, DRAWS = 3, 300


class SearchedGAM(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.gam_ = pygam.LinearGAM().gridsearch(X, y, progress=False)
        return self

    def predict(self, X):
        return self.gam_.predict(X)


def tables():
    found = {"Diabetes": load_diabetes(return_X_y=True)}
    for name in ("auto", "college", "bikeshare"):
        values = pd.read_csv(data_dir() / f"tables/{name}.csv").to_numpy(float)
        found[name.title()] = values[:, 1:], values[:, 0]
    return found


def comparison():
    models = {
        "`TrendFilterRegressor`": TrendFilterRegressor(),
        "`FreeKnotRegressor`": FreeKnotRegressor(),
        "pyGAM, grid search": pygam and SearchedGAM(),
        "`SplineTransformer(8)`, `RidgeCV`": make_pipeline(
            SplineTransformer(8), RidgeCV(np.logspace(-3, 3, 13))
        ),
    }
    data, rows = tables(), []
    folds = [KFold(5, shuffle=True, random_state=seed) for seed in range(SHUFFLES)]
    for name, model in models.items():
        if model is None:
            rows.append([name, *["missing"] * (len(data) + 1)])
            continue
        model.fit(*data["Auto"])
        cells, means = [], []
        for X, y in data.values():
            runs = [cross_validate(model, X, y, cv=cv) for cv in folds]
            scores = [run["test_score"].mean() for run in runs]
            seconds = np.median([run["fit_time"] for run in runs])
            cells.append(f"{np.mean(scores):.3f} ({scores[0]:.3f}) in {duration(seconds)}")
            means.append(np.mean(scores))
        rows.append([name, *cells, f"{np.mean(means):.3f}"])
    sizes = [f"{name}, {len(X):,} x {X.shape[1]}" for name, (X, _) in data.items()]
    return table(["Model", *sizes, "Mean"], rows)


def motorcycle():
    data, rows = pd.read_csv(data_dir() / "mcycle.csv"), []
    for model, grid in [
        (TrendFilterRegressor(), {"beta": np.logspace(-3, 3, 13).tolist(), "order": [1, 2, 3]}),
        (FreeKnotRegressor(), {"n_knots": range(1, 8), "order": [1, 2, 3]}),
    ]:
        search = GridSearchCV(model, grid, cv=KFold(5, shuffle=True, random_state=0))
        search.fit(data[["times"]], data["accel"])
        best = ", ".join(f"{name} {value:.3g}" for name, value in search.best_params_.items())
        rows.append([f"`{type(model).__name__}`", best, f"{search.best_score_:.3f}"])
    return table(["Model", "Best parameters", "R²"], rows)


def coverage():
    rng, rows = np.random.default_rng(0), []
    for name, x, clean, order, knots in [
        ("A plateau, 8 doses", np.repeat([0, 1, 2, 3, 7, 8, 9, 10], 4), "plateau", 2, [5]),
        ("Two corners", np.linspace(0, 10, 100), "corners", 2, [3.05, 6.55]),
        ("A step", np.linspace(0, 10, 100), "step", 1, [4.1]),
    ]:
        clean = {"plateau": np.minimum(x, 5), "corners": x.clip(3.05, 6.55), "step": x > 4.1}[clean]
        found = [
            FreeKnotRegressor(len(knots), order).fit(x[:, None], y).knot_intervals_
            for y in clean + rng.normal(0, 0.4, (DRAWS, len(x)))
        ]
        low, high = np.moveaxis(found, 2, 0)
        covered = np.mean((low <= knots) & (knots <= high))
        rows.append([name, len(x), f"{covered:.1%}", f"{np.median(high - low):.2f}"])
    return table(["Truth", "Rows", "Covered", "Median width"], rows)


def run():
    return f"""## Numeric tables

Mean R² over five folds and {SHUFFLES} shuffles, with that of the first shuffle alone in brackets,
and the median time of one fit on one thread. All have their default arguments. The first table is
scikit-learn's; the others are from James, Witten, Hastie, Tibshirani and Taylor.
They were in view while the rules were developed.

{comparison()}

### One feature

A grid search with five shuffled folds on Silverman's motorcycle data.

{motorcycle()}

### Intervals of knots

How often the 95% intervals of `FreeKnotRegressor` hold the true knot, in {DRAWS} draws of noise 0.4
on a feature from 0 to 10.

{coverage()}

{machine("pygam")}"""
