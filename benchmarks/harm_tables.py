"""Generated tables, and how often an additive model with no options loses to a tuned linear one.

A model is rated as cross-validation would rate it, on new rows with noise of their own: by the RMS
error of a number, and by the log loss of a label. Against clean targets, a table without signal
would divide two errors that are both near 0.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr, softmax
from sklearn.base import is_classifier
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skdiffreg as sd
from benchmarks.harm import Outcome, rms
from benchmarks.scenes import log_uniform

MODELS = [sd.TrendFilterRegressor, sd.FreeKnotRegressor, sd.TrendFilterClassifier]
NUMBER_KINDS = ["Narrow", "Wide", "No signal", "Text and gaps"]
LABEL_KINDS = [*NUMBER_KINDS, "Rare class", "Three classes"]
N_NEW_ROWS = 2000
N_FOLDS = 5  # Each class has at least so many training rows.

# From a standard normal variable to a feature: normal, uniform, skewed, a rating, a flag.
MARGINS = [lambda z: z, ndtr, lambda z: np.exp(0.7 * z), lambda z: np.floor(5 * ndtr(z)), np.sign]
CURVES = [np.abs, np.sign, np.tanh, lambda x: np.sin(2 * x), lambda x: np.maximum(x, 0)]
NOISES = [
    lambda clean, rng: rng.normal(size=len(clean)),
    lambda clean, rng: rng.standard_t(3, len(clean)) / np.sqrt(3),
    lambda clean, rng: rng.exponential(size=len(clean)) - 1,
    lambda clean, rng: rng.normal(0, 0.3 + 1.2 * ndtr(clean)),
]


class Table(NamedTuple):
    """Rows of which the first ``n_rows`` are for training. Any last column of objects is text."""

    X: np.ndarray
    y: np.ndarray
    n_rows: int
    kind: str


def _standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _features(n_rows, n_features, rng):
    """Return features that share a common factor more or less."""
    share = rng.choice([0, 0.3, 0.8])
    common = np.sqrt(share) * rng.normal(size=(n_rows, 1))
    normal = common + np.sqrt(1 - share) * rng.normal(size=(n_rows, n_features))
    margins = rng.choice(MARGINS, n_features, p=[0.4, 0.2, 0.2, 0.1, 0.1])
    return np.column_stack([margin(z) for margin, z in zip(margins, normal.T, strict=True)])


def _signal(X, rng):
    """Return a sum of deviation 1: of lines, of curves, or of lines and an interaction."""
    n_used = rng.choice([X.shape[1], min(X.shape[1], 3)])
    terms = _standardised(X[:, rng.permutation(X.shape[1])[:n_used]])
    form = rng.choice(["lines", "curves", "interaction"], p=[0.45, 0.4, 0.15])
    if form == "curves":
        terms = np.column_stack([rng.choice(CURVES)(x - rng.uniform(-0.5, 0.5)) for x in terms.T])
    elif form == "interaction":
        terms = np.column_stack([terms, terms[:, 0] * terms[:, -1]])
    return _standardised(terms @ rng.normal(size=terms.shape[1]))


def _with_text_and_gaps(X, clean, rng):
    """Blank out a tenth of the numbers, and add a column of levels that have effects."""
    n_levels = round(log_uniform(3, 40, rng))
    levels = rng.integers(n_levels, size=len(X))
    effects = rng.normal(0, rng.choice([0, 0.5]), n_levels)
    gappy = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    text = np.array([f"level {k}" for k in levels], object)
    return np.column_stack([gappy, text]), _standardised(clean + effects[levels])


def _two_classes(odds, rate, rng):
    shift = brentq(lambda shift: expit(odds + shift).mean() - rate, -50, 50)
    return 1 * (rng.random(len(odds)) < expit(odds + shift))


def _draw_table(kind, has_labels, rng):
    is_wide = kind == "Wide" or (kind == "No signal" and rng.random() < 0.5)
    if is_wide:
        n_rows = round(log_uniform(40, 200, rng))
        n_features = min(round(n_rows * log_uniform(0.15, 2, rng)), 120)
    else:
        n_rows = round(log_uniform(200 if kind == "Rare class" else 40, 1000, rng))
        n_features = round(log_uniform(1, 10, rng))
    X = _features(n_rows + N_NEW_ROWS, n_features, rng)
    clean = _signal(X, rng)
    if kind == "Text and gaps":
        X, clean = _with_text_and_gaps(X, clean, rng)
    strength = 0.0 if kind == "No signal" else log_uniform(0.3, 5, rng)

    if not has_labels:
        y = strength * clean + rng.choice(NOISES)(clean, rng)
    elif kind == "Three classes":
        odds = strength * np.column_stack([clean, _signal(X, rng), _signal(X, rng)])
        y = np.sum(rng.random((len(X), 1)) > softmax(odds, axis=1).cumsum(axis=1), axis=1)
    else:
        rate = log_uniform(0.01, 0.06, rng) if kind == "Rare class" else rng.uniform(0.2, 0.5)
        y = _two_classes(strength * clean, rate, rng)
    return Table(X, y, n_rows, kind)


def make_table(seed, has_labels):
    """Return one problem. The kinds take turns."""
    kinds = LABEL_KINDS if has_labels else NUMBER_KINDS
    rng = np.random.default_rng(seed)
    while True:
        table = _draw_table(kinds[seed % len(kinds)], has_labels, rng)
        if not has_labels:
            return table
        if np.bincount(table.y[: table.n_rows], minlength=table.y.max() + 1).min() >= N_FOLDS:
            return table


def linear_model(table, has_labels):
    """Return ridge or logistic regression, with a cross-validated penalty."""
    encoder = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    if table.X.dtype == object:
        levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        encoder = make_column_transformer((levels, [-1]), remainder=encoder)
    if not has_labels:
        return make_pipeline(encoder, RidgeCV(np.logspace(-3, 5, 25)))
    grid = {"C": np.logspace(-4, 2, 10)}
    search = GridSearchCV(LogisticRegression(), grid, scoring="neg_log_loss", cv=N_FOLDS)
    return make_pipeline(encoder, search)


def new_rows_error(model, table):
    X, y, n_rows, _ = table
    model.fit(X[:n_rows], y[:n_rows])
    if is_classifier(model):
        return log_loss(y[n_rows:], model.predict_proba(X[n_rows:]))
    return rms(model.predict(X[n_rows:]) - y[n_rows:])


def try_default(make_model, seed):
    """Return the outcome of one problem, with the kind of its table in the place of a noise."""
    model = make_model()
    table = make_table(seed, is_classifier(model))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yardstick = new_rows_error(linear_model(table, is_classifier(model)), table)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = new_rows_error(model, table)
    return Outcome(error / yardstick, table.kind, bool(caught))
