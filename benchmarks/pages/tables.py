"""Generated tables beside a tuned linear model, and real ones with text and missing values."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn import ensemble, linear_model
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skdiffreg as sd
from benchmarks import harm, harm_tables
from benchmarks.report import data_dir, table
from benchmarks.timing import duration, machine, optional

glassbox = optional("interpret.glassbox")
CLASSIFIED = {"titanic": True, "adult": True, "penguins": False, "diamonds": False}
SEEDS = range(3000, 3300)  # The rules were developed on lower seeds.


def encoded(model):
    numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    encoder = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")), remainder=levels
    )
    return make_pipeline(encoder, model)


def models(name):
    """Return a regressor and a classifier for each method."""
    extrapolation = "constant" if name == "diamonds" else "continue"
    found = {
        "skdiffreg": [
            sd.TrendFilterRegressor(extrapolation=extrapolation),
            sd.TrendFilterClassifier(),
        ],
        "Linear": [encoded(linear_model.RidgeCV()), encoded(linear_model.LogisticRegression())],
        "Boosting": [
            encoded(ensemble.HistGradientBoostingRegressor()),
            encoded(ensemble.HistGradientBoostingClassifier()),
        ],
    }
    if glassbox:
        kinds = glassbox.ExplainableBoostingRegressor, glassbox.ExplainableBoostingClassifier
        found["InterpretML, additive"] = [kind(interactions=0, n_jobs=1) for kind in kinds]
    return found


def column(name, is_classified):
    X = pd.read_csv(data_dir() / f"tables/{name}.csv")
    y = np.log(X.pop("price")) if name == "diamonds" else X.pop(X.columns[0])
    method, score = ("predict_proba", log_loss) if is_classified else ("predict", r2_score)
    for pair in models(name).values():
        model, folds = pair[is_classified], KFold(5, shuffle=True, random_state=0)
        model.fit(X[:300], y[:300])  # Compile first.
        start = time.perf_counter()
        predictions = cross_val_predict(model, X, y, cv=folds, method=method)
        yield f"{score(y, predictions):.4f} in {duration(time.perf_counter() - start)}"


def harm_row(model):
    outcomes = [harm_tables.try_default(model, seed) for seed in SEEDS]
    ratios = [each.ratio for each in outcomes]
    groups = ([o for o in outcomes if o.noise == kind] for kind in harm_tables.LABEL_KINDS)
    return [
        f"`{model.__name__}`",
        f"{harm.harmed_share(outcomes):.1%}",
        f"{max(ratios):.1f}",
        f"{np.exp(np.mean(np.log(ratios))):.2f}",
        *(f"{harm.harmed_share(group):.0%}" if group else "" for group in groups),
    ]


def harm_section(rows):
    return f"""## Against a tuned linear model

Each model fits {len(SEEDS)} generated tables with default arguments. They have 40 to 1,000 rows
and 1 to 120 features, which may be correlated, skewed or discrete. The truth is made of lines or
curves, at times with an interaction. A number's noise may be heavy-tailed, skewed or uneven.

The error is that on 2,000 new rows, with their own noise: RMS for a number, and log loss for a
label. It is divided by that of ridge or logistic regression with a cross-validated penalty, and a
table is harmed above {harm.HARMFUL}. The mean ratio is geometric. The last columns are the
harmed shares by kind of table.

{table(["Model", "Harmed", "Worst", "Mean ratio", *harm_tables.LABEL_KINDS], rows)}"""


def run():
    warnings.simplefilter("ignore")
    header = [f"{name.title()}, {'log loss' if c else 'R²'}" for name, c in CLASSIFIED.items()]
    rows = zip(models(""), *(column(*each) for each in CLASSIFIED.items()), strict=True)
    return f"""{harm_section(map(harm_row, harm_tables.MODELS))}

## Text and missing values

Five shuffled folds with default arguments, but `extrapolation="constant"` on the log price of
diamonds. scikit-learn's models get imputed, scaled and one-hot columns; the others get the table as
it is read. These tables were in view while the rules were developed.

{table(["Model", *header], rows)}

{machine("interpret-core")}"""
