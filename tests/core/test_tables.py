"""Tables of every library, and files as people save them, are read right or refused by name."""

import io
import unicodedata

import dask.dataframe as dd
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import skdiffreg as sd
from skdiffreg import L1GradientFitDenoiser, TrendFilterClassifier, TrendFilterRegressor

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RNG.random(60), "b": 5000 * RNG.random(60)})
Y = np.sin(4 * TABLE.a.to_numpy()) + TABLE.b.to_numpy() / 5000 + RNG.normal(0, 0.05, 60)
SIDES = np.array(["north", "south", "Zürich"])[np.arange(60) % 3]
LIBRARIES = {
    "batch": pa.RecordBatch.from_pandas,
    "Arrow": pa.table,
    "Polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
    "narwhals": nw.from_native,
    "Dask": lambda table: dd.from_pandas(table, 2),
}
each_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


def predictions(table, y=Y):
    return TrendFilterRegressor(0.01).fit(table, y).predict(table)


@pytest.mark.parametrize("wrap", [lambda array: pa.chunked_array([array]), lambda array: array])
def test_a_gap_in_an_arrow_dictionary_is_a_gap(wrap):
    column = wrap(pa.array([1, None, 3, 4, 9]).dictionary_encode())
    assert_allclose(sd.denoise(column, beta=0), [1, 2, 3, 4, 9])


@each_library
def test_every_library_gives_the_result_of_pandas(convert):
    assert_allclose(predictions(convert(TABLE)), predictions(TABLE))
    model = L1GradientFitDenoiser(beta=1, axis=0)
    assert_allclose(model.fit(convert(TABLE)).transform(convert(TABLE)), model.fit_transform(TABLE))


@each_library
def test_swapped_columns_are_refused(convert):
    table, swapped = convert(TABLE), convert(TABLE[["b", "a"]])
    with pytest.raises(ValueError, match="same order"):
        TrendFilterRegressor().fit(table, Y).predict(swapped)
    with pytest.raises(ValueError, match="same order"):
        L1GradientFitDenoiser(axis=0).fit(table).transform(swapped)


@each_library
def test_a_date_among_the_values_is_refused(convert):
    table = TABLE.assign(day=pd.date_range("2024", periods=60))
    with pytest.raises(ValueError, match="column 'day', contains dates"):
        L1GradientFitDenoiser(axis=0).fit(convert(table))


def test_a_column_may_be_named_dask():
    assert_allclose(predictions(TABLE.rename(columns={"a": "dask"})), predictions(TABLE))


def test_an_ordered_category_of_arrow_keeps_its_order():
    grades = pd.Categorical.from_codes(np.arange(60) % 3, ["low", "mid", "high"], ordered=True)
    arrow = pa.array(grades)
    expected = predictions(TABLE.assign(grade=grades))
    model = TrendFilterRegressor(0.01)
    model.fit(table := TABLE.assign(grade=pd.Series(arrow, dtype=pd.ArrowDtype(arrow.type))), Y)
    assert model.effects_[2] == {}
    assert_allclose(model.predict(table), expected)


def test_a_zone_whose_name_holds_str():
    days = pd.date_range("2024-05-01", periods=60, tz="Australia/Sydney")
    expected = predictions(TABLE.assign(day=np.arange(60)))
    assert_allclose(predictions(TABLE.assign(day=days)), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_dates_of_arrow_keep_their_zone(seed):
    hours = pd.date_range("2024-03-17", periods=28 * 24, freq="h", tz="Europe/Berlin")
    clean = 5.0 * ((hours.hour >= 9) & (hours.hour < 17))
    positions = pd.Series(hours).astype("timestamp[us, tz=Europe/Berlin][pyarrow]")
    noisy = np.random.default_rng(seed).normal(clean, 0.2)
    assert np.std(sd.denoise(noisy, positions=positions, period="day").values - clean) < 0.06


def spoil(entry):
    return lambda texts: [*texts[:7], entry, *texts[8:]]


@pytest.mark.parametrize(
    ("spell", "message"),
    [
        (spoil("?"), r"'\?'.*na_values"),
        (spoil(" "), "' '.*na_values"),
        (spoil("#DIV/0!"), "'#DIV/0!'.*na_values"),
        (lambda texts: [f"{float(each):,.1f}" for each in texts], r"'\d,\d{3}\.\d'.*thousands="),
        (lambda texts: [each.replace(".", ",") for each in texts], r"'\d+,\d'.*decimal="),
        (lambda texts: [f"{each} €" for each in texts], "€'.*unit"),
        (lambda texts: [f"2024-01-{k % 9 + 10}" for k in range(60)], "'2024-01-10'.*to_datetime"),
        (lambda texts: [f"{k % 9 + 10}.01.2024" for k in range(60)], "'10.01.2024'.*to_datetime"),
        (lambda texts: [f"{k % 9 + 1} Jan 24" for k in range(60)], "'1 Jan 24'.*to_datetime"),
    ],
)
def test_numbers_and_dates_as_text_are_named(spell, message):
    text = TABLE.assign(b=spell([f"{b:.1f}" for b in TABLE.b.round(-3)])).to_csv(index=False)
    table = pd.read_csv(io.StringIO(text))
    with pytest.raises(ValueError, match=f"column 'b'.*{message}.*categorical_features"):
        TrendFilterRegressor().fit(table, Y)
    with pytest.raises(ValueError, match=f"column 'b'.*{message}"):
        L1GradientFitDenoiser(axis=0).fit(table)
    with pytest.raises(ValueError, match=message):
        sd.denoise(table.b)
    assert TrendFilterRegressor(categorical_features=["b"]).fit(table, Y).effects_[1]
    assert TrendFilterRegressor().fit(table.astype({"b": "category"}), Y).effects_[1]


def test_spellings_that_look_the_same_are_one_level():
    y = Y + (SIDES == "Zürich")
    spellings = [f" {unicodedata.normalize('NFD', side)} " for side in SIDES[:30]]
    mixed = TABLE.assign(side=[*spellings, *SIDES[30:]])
    assert_allclose(predictions(mixed, y), predictions(TABLE.assign(side=SIDES), y))
    with pytest.raises(ValueError, match="' north ' and 'north'"):
        TrendFilterClassifier().fit(TABLE, np.where(Y > 0.5, "north", " north "))


def test_levels_that_differ_in_case_are_shown():
    with pytest.warns(UserWarning, match="'AA' and 'Aa'"):
        model = TrendFilterRegressor().fit(TABLE.assign(gene=["AA", "Aa"] * 30), Y)
    assert list(model.effects_[2]) == ["AA", "Aa"]


def test_new_rows_find_their_levels():
    table = TABLE.assign(side=SIDES, code=["007", "112"] * 30)
    model = TrendFilterRegressor().fit(table, Y + (SIDES == "north"))
    assert_allclose(model.predict(table.assign(side=table.side.str.title())), model.predict(table))
    with pytest.raises(ValueError, match=r"column 'code'.*'007'.*dtype="):
        model.predict(table.astype({"code": int}))


def test_a_missing_date_is_a_missing_value():
    days = pd.Series(pd.date_range("2024", periods=60)).mask(np.arange(60) == 5)
    table = TABLE.assign(day=days)
    text = io.StringIO(table.to_csv(index=False))
    read = pd.read_csv(text, engine="pyarrow", dtype_backend="pyarrow")
    assert_allclose(predictions(read), predictions(table), atol=1e-9)
    model = TrendFilterRegressor().fit(table, Y)
    assert model.predict(table[5:6].assign(day=None)) == model.predict(table[5:6])


@pytest.mark.parametrize("seed", range(3))
def test_an_index_with_holes_is_pointed_out(seed):
    rng, t = np.random.default_rng(seed), np.arange(400)
    clean = pd.Series(3.0 * (t % 7 == 5) + t / 100, pd.date_range("2024", periods=400))
    clean = clean[rng.random(400) > 0.1]
    noisy = clean + rng.normal(0, 0.1, len(clean))
    with pytest.warns(UserWarning, match="positions='index'"):
        sd.denoise(noisy, period=7)
    with pytest.warns(UserWarning, match="positions='index'"):
        L1GradientFitDenoiser(beta=1, axis=0).fit(noisy.to_frame())
    assert np.std(sd.denoise(noisy, period=7, positions="index").values - clean) < 0.04


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", ["MS", "-1D", "D", "YS"])
def test_an_even_index_is_not(step):
    index = pd.date_range("1970-03-01", periods=60, freq=step, tz="America/New_York")
    assert sd.denoise(pd.Series(Y, index), beta=1).converged
