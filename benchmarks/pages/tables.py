"""Tables with text and missing values, beside InterpretML and scikit-learn."""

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
from benchmarks.report import data_dir, table
from benchmarks.timing import duration, machine, optional

glassbox = optional("interpret.glassbox")
CLASSIFIED = {"titanic": True, "adult": True, "penguins": False, "diamonds": False}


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


def run():
    warnings.simplefilter("ignore")
    header = [f"{name.title()}, {'log loss' if c else 'R²'}" for name, c in CLASSIFIED.items()]
    rows = zip(models(""), *(column(*each) for each in CLASSIFIED.items()), strict=True)
    return f"""## Text and missing values

Five shuffled folds with default arguments, but `extrapolation="constant"` on the log price of
diamonds. scikit-learn's models get imputed, scaled and one-hot columns; the others get the table as
it is read. These tables were in view while the rules were developed.

{table(["Model", *header], rows)}

{machine("interpret-core")}"""
