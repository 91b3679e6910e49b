"""With axis=0, a table's columns are the signals, and each is treated as if it were alone."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skdiffreg as sd
from skdiffreg.plotting import FitDisplay
from tests.contract import check_pickle_is_plain

RNG = np.random.default_rng(0)
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum(RNG.integers(1, 4, 90)), "D")
SHAPE = np.interp(np.arange(90), [0, 20, 30, 60, 70, 89], [0, 0, 3, 3, 1, 1])
CLEAN = pd.DataFrame({"volts": SHAPE, "pascals": 1000 * SHAPE[::-1]}, DAYS)
TABLE = CLEAN + RNG.normal(size=(90, 2)) * [0.1, 200]

PAIRS = [
    (sd.L1GradientFitDenoiser(), sd.denoise, "beta"),
    (sd.InfConvolutionDenoiser(), sd.inf_convolution, "beta1"),
    (sd.GreenOMP(), sd.green_omp, "n_knots"),
    (sd.Segmenter(), sd.segment, "order"),
    (
        sd.L1Deconvolver(psf=[0.2, 0.6, 0.2]),
        lambda y: sd.deconvolve(y, psf=[0.2, 0.6, 0.2]),
        "beta",
    ),
    (sd.PPTSVD(psf=[0.2, 0.6, 0.2]), lambda y: sd.pptsvd(y, psf=[0.2, 0.6, 0.2]), "k"),
]
each_pair = pytest.mark.parametrize(
    ("estimator", "function", "name"), PAIRS, ids=[type(pair[0]).__name__ for pair in PAIRS]
)


@each_pair
def test_each_column_gets_what_the_function_gives_it(estimator, function, name):
    fitted = clone(estimator).set_params(axis=0, n_jobs=2).set_output(transform="pandas")
    alone = [function(TABLE[column]) for column in TABLE]
    for found in (fitted.fit_transform(TABLE), fitted.transform(TABLE)):
        assert found.index.equals(DAYS)
        assert found.columns.equals(TABLE.columns)
        assert_allclose(found.T, [result.values for result in alone], rtol=1e-7, atol=1e-9)
    assert_allclose(getattr(fitted, f"{name}_"), [getattr(result, name) for result in alone])
    assert [len(knots) for knots in fitted.knots_] == [len(result.knots) for result in alone]
    assert fitted.score(TABLE, CLEAN) == pytest.approx(-((found - CLEAN) ** 2).to_numpy().mean())
    check_pickle_is_plain(clone(estimator).set_params(axis=0).fit(TABLE), TABLE)


@each_pair
@pytest.mark.filterwarnings("ignore:k=.* is above")
def test_transform_takes_any_length(estimator, function, name):
    fitted = clone(estimator).set_params(axis=0).fit(TABLE)
    stored = pickle.dumps(fitted)
    single = clone(estimator).fit(TABLE[["pascals"]].to_numpy().T)
    learned = single._learned_params()
    if name in ("n_knots", "k"):  # A count does not carry over to another length.
        learned |= {"noise_std": single.noise_std_, name: "auto"}
    single.set_params(**learned)
    assert_allclose(
        fitted.transform(TABLE[:70])[:, 1], single.fit_transform([TABLE.pascals[:70]])[0]
    )
    assert_allclose(fitted.transform(TABLE[:1]), TABLE[:1])
    assert pickle.dumps(fitted) == stored


def test_the_index_keeps_the_unit_of_fit():
    fitted = sd.L1GradientFitDenoiser(axis=0, positions="index").fit(TABLE)
    expected = sd.denoise(TABLE.volts, positions=DAYS)
    assert_allclose(fitted.transform(TABLE)[:, 0], expected.values)
    thinned, steps = TABLE[::3], (DAYS[::3] - DAYS[0]) / DAYS.to_series().diff().median()
    expected = sd.denoise(thinned.volts, positions=steps, beta=expected.beta)
    assert_allclose(fitted.transform(thinned)[:, 0], expected.values)
    line = FitDisplay.from_estimator(fitted, thinned, row=0).line_
    assert_array_equal(line.get_xdata(), thinned.index)
    assert_allclose(line.get_ydata(), expected.values)


def test_shared_knots_join_the_columns():
    table = TABLE / TABLE.std()
    fitted = sd.GreenOMP(6, shared_knots=True, axis=0).fit(table)
    rows = sd.GreenOMP(6, shared_knots=True).fit(table.to_numpy().T)
    assert_array_equal(fitted.shared_knots_, rows.shared_knots_)
    assert_allclose(fitted.transform(table).T, rows.transform(table.to_numpy().T))
    with pytest.raises(ValueError, match="shared knots belong to the 90"):
        fitted.transform(table[:50])


@pytest.mark.parametrize("kind", [sd.GreenOMP, sd.Segmenter])
def test_shared_knots_stay_on_their_dates(kind):
    fitted = kind(axis=0, shared_knots=True, positions="index")
    assert_allclose(fitted.fit_transform(TABLE), fitted.transform(TABLE))
    with pytest.raises(ValueError, match="index of X is not that of fit"):
        fitted.transform(TABLE.shift(10, freq="D"))


def test_a_longer_table_gets_the_knots_that_it_needs():
    clean = np.tile(np.repeat([0.0, 1], 50), 10)[:, None]
    table = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)
    restored = sd.GreenOMP(order=1, boundary="free", axis=0).fit(table[:100]).transform(table)
    assert np.abs(restored - clean).max() < 0.1


def test_a_display_finds_a_column_by_its_name():
    fitted = sd.L1GradientFitDenoiser(axis=0).fit(TABLE)
    assert_array_equal(
        FitDisplay.from_estimator(fitted, TABLE, feature="pascals").data, TABLE.pascals
    )
    rows = TABLE.to_numpy().T
    with pytest.raises(ValueError, match="Pass row"):
        FitDisplay.from_estimator(sd.L1GradientFitDenoiser().fit(rows), rows, feature=1)


def test_searches_pipelines_and_references():
    denoiser = sd.L1GradientFitDenoiser(axis=0)
    search = GridSearchCV(denoiser, {"beta": [0, "auto", 1e9]}, cv=2).fit(TABLE)
    assert search.best_params_ == {"beta": "auto"}
    pipeline = make_pipeline(denoiser, LinearRegression()).fit(TABLE, SHAPE)
    assert pipeline.score(TABLE, SHAPE) > LinearRegression().fit(TABLE, SHAPE).score(TABLE, SHAPE)
    comparison = sd.compare_solvers(denoiser, TABLE)
    assert comparison.fast_objective == pytest.approx(comparison.reference_objective, rel=1e-6)


def test_polars_and_float32():
    table = pl.DataFrame(TABLE.to_numpy(np.float32), schema=list(TABLE))
    found = sd.L1GradientFitDenoiser(axis=0).set_output(transform="polars").fit_transform(table)
    assert found.schema == table.schema


def test_warnings_name_the_column():
    with pytest.warns(ConvergenceWarning, match="on column 1"):
        sd.L1GradientFitDenoiser(beta=50, max_iter=1, axis=0).fit(TABLE.assign(volts=0.0))


@pytest.mark.parametrize(
    ("estimator", "X", "message"),
    [
        (sd.GreenOMP(3, output="code", axis=0), TABLE, "output='code' does not"),
        (sd.L1GradientFitDenoiser(image_shape=(9, 10), axis=0), TABLE, "not images"),
        (sd.PPTSVD(np.eye(90, 80), 5, axis=0), TABLE, "changes the length"),
        (sd.GreenOMP(axis=2), TABLE, "axis must be from -1 to 1"),
        (sd.GreenOMP(positions="index"), TABLE.T, "needs axis=0"),
        (sd.GreenOMP(positions="index", axis=0), TABLE.to_numpy(), "pandas Series or DataFrame"),
        (sd.GreenOMP(axis=0), TABLE.volts, "to_frame"),
        (sd.GreenOMP(axis=0), TABLE.assign(pascals=np.nan), "column 1, holds only NaN"),
    ],
)
def test_refusals(estimator, X, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X)


@pytest.mark.parametrize(
    "index", [pd.date_range("2024", periods=500), pd.period_range("1990", periods=500, freq="M")]
)
def test_a_wide_table_with_dates_for_rows_is_questioned(index):
    with pytest.warns(UserWarning, match="use axis=0"):
        sd.L1GradientFitDenoiser(beta=1).fit(pd.DataFrame(RNG.normal(size=(500, 16)), index))


def test_other_methods_follow_the_axis():
    splitter = sd.InfConvolutionDenoiser(axis=0).fit(TABLE)
    assert_allclose(sum(splitter.decompose(TABLE[:50])), splitter.transform(TABLE[:50]))
    blurred = sd.PPTSVD(psf=[0.5, 0, 0.5], k=9, axis=0).fit(TABLE).inverse_transform(TABLE)
    assert_allclose(blurred[1:-1], (TABLE[2:].to_numpy() + TABLE[:-2].to_numpy()) / 2)
