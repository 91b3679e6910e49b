"""Data as people have it gives the result of its clean form, or an error that names the cause."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skdiffreg import denoise, green_omp, inf_convolution, pptsvd
from tests.estimators import ALL, X, each_estimator, each_gap_filler

GAPS = np.zeros(X.shape, bool)
GAPS[1, [0, 7, 8]] = GAPS[3, -1] = True
WITH_NAN = np.where(GAPS, np.nan, X)
FUNCTIONS = [denoise, inf_convolution, green_omp]


class Flagged(np.ma.MaskedArray):
    pass


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": X.tolist(),
    "tuples": tuple(map(tuple, X)),
    "list of arrays": list(X),
    "Fortran": np.asfortranarray(X),
    "strided": np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": X[:, ::-1].copy()[:, ::-1],
    "unaligned": np.frombuffer(b"." + X.tobytes(), offset=1).reshape(X.shape),
    "read-only": read_only(X),
    "Decimal": [[decimal.Decimal(int(value)) for value in row] for row in X],
    "unmasked": np.ma.array(X),
    **{kind: X.astype(kind) for kind in ["u1", "i1", ">i2", "u8", ">f8", "f2", "longdouble", "O"]},
    **{f"pandas {kind}": pd.DataFrame(X).astype(kind) for kind in ["f8", "Int64", "Float64", "O"]},
    "pandas mixed": pd.DataFrame(X).astype({0: "u1", 1: "Int32", 2: "O", 3: "category"}),
    "pandas sparse": pd.DataFrame(X).astype(pd.SparseDtype(float, 50)),
    "pandas sparse integers": pd.DataFrame(X).astype(int).astype(pd.SparseDtype(int, 0)),
    "Polars Int128": pl.DataFrame(X).cast(pl.Int128),
    "Polars": pl.DataFrame(X),
    "Polars integers": pl.DataFrame(X).cast(pl.UInt8),
}
GAP_FORMS = {
    "None": np.where(GAPS, None, X).tolist(),
    "masked": np.ma.array(np.where(GAPS, np.inf, X), mask=GAPS),
    "masked integers": np.ma.array(X.astype(int), mask=GAPS),
    "list of masked": list(np.ma.array(X, mask=GAPS)),
    "list of a masked subclass": [
        Flagged(row, mask=gaps) for row, gaps in zip(X, GAPS, strict=True)
    ],
    "lists with masked entries": [list(row) for row in np.ma.array(X, mask=GAPS)],
    "pandas sparse": pd.DataFrame(WITH_NAN).astype(pd.SparseDtype(float)),
    "Polars Int16": pl.DataFrame(WITH_NAN).fill_nan(None).cast(pl.Int16),
    "pandas Int64": pd.DataFrame(WITH_NAN).astype("Int64"),
    "pandas object": pd.DataFrame(np.where(GAPS, pd.NA, X.astype(object))),
    "Polars null": pl.DataFrame(WITH_NAN).fill_nan(None).cast(pl.Int32),
}


@each_estimator
def test_containers_and_types(estimator, tmp_path):
    np.save(tmp_path / "X.npy", X)
    expected = clone(estimator).fit_transform(X)
    for name, form in {**FORMS, "mapped": np.load(tmp_path / "X.npy", mmap_mode="r")}.items():
        found = clone(estimator).fit(form).transform(form)
        assert type(found) is np.ndarray, name
        assert found.dtype == np.float64, name
        assert_allclose(found, expected, rtol=1e-12, err_msg=name)


@each_estimator
def test_float32_stays_float32(estimator):
    expected = clone(estimator).fit_transform(X)
    frames = [pd.DataFrame(X).astype("Float32"), pl.DataFrame(X).cast(pl.Float32)]
    for form in [X.astype("f4"), X.astype(">f4"), *frames]:
        found = clone(estimator).fit_transform(form)
        assert found.dtype == np.float32
        assert_allclose(found, expected, rtol=1e-3)


@each_gap_filler
def test_every_kind_of_gap(estimator):
    expected = clone(estimator).fit_transform(WITH_NAN)
    assert np.isfinite(expected).all()
    for name, form in GAP_FORMS.items():
        assert_array_equal(clone(estimator).fit_transform(form), expected, err_msg=name)


@pytest.mark.parametrize("form", GAP_FORMS.values(), ids=GAP_FORMS)
def test_deconvolution_refuses_gaps(form):
    with pytest.raises(ValueError, match=r"X, row 1, contains NaN or missing values\. \w+"):
        clone(ALL["deconvolution"]).fit(form)


@pytest.mark.parametrize("function", [*FUNCTIONS, pptsvd])
def test_functions_take_series(function):
    expected = function(X[0]).values
    for form in [pd.Series(X[0], index=range(50, 26, -1), dtype="Int16"), pl.Series(X[0])]:
        assert_array_equal(function(form).values, expected)


@pytest.mark.parametrize("function", [denoise, inf_convolution, pptsvd])
def test_a_table_is_not_silently_an_image(function):
    with pytest.warns(UserWarning, match="data is a table, which is read as one image"):
        function(pd.DataFrame({"price": np.ones(9)}))


def spoiled(value, dtype=None):
    rows = X.astype(dtype or type(value))
    rows[2, 5] = value
    return rows


@each_estimator
@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (X[0][:, None], ValueError, r"1 feature\(s\).*Rows are signals.*reshape\(1, -1\)"),
        (X[0], ValueError, r"X must be 2-D.*pass \[X\]"),
        (X[:0], ValueError, "X is empty"),
        (spoiled(-np.inf), ValueError, "X, row 2, contains infinity"),
        (spoiled(1j), ValueError, "X, row 2, contains complex numbers"),
        (spoiled(1j, object), ValueError, "X, row 2, contains complex numbers"),
        (spoiled("n/a", object), ValueError, "X, row 2, contains text"),
        (spoiled("n/a", object).tolist(), ValueError, "X, row 2, contains text"),
        (spoiled("1.5", object), ValueError, "X, row 2, contains text"),
        (X.astype(str), ValueError, "X, row 0, contains text"),
        (np.where([[0], [0], [1], [0]], np.nan, X), ValueError, "X, row 2, .*NaN"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=3), "y": 1.0}), ValueError, "dates"),
        (pl.DataFrame({"day": [datetime.date(2020, 1, 1)], "y": [1.0]}), ValueError, "dates"),
        ([[1, 2, 3], [1, 2]], ValueError, "X has rows of different lengths"),
        (scipy.sparse.csr_array(X), TypeError, r"X is sparse.*toarray"),
    ],
)
def test_unusable_data(estimator, bad, error, message):
    with pytest.raises(error, match=message):
        clone(estimator).fit(bad)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weights": np.r_[-1, np.ones(23)]}, "weights contains a negative value"),
        ({"weights": np.r_[np.inf, np.ones(23)]}, "weights contains infinity"),
        ({"weights": np.zeros(24)}, "weights is 0 at every known sample"),
        ({"weights": np.ones(23)}, "one weight for each sample"),
        (
            {"positions": np.r_[np.arange(23), np.nan]},
            "positions is missing or infinite at index 23",
        ),
        ({"positions": pd.date_range("2020", periods=23).insert(2, pd.NaT)}, "missing .* index 2"),
        ({"positions": ["2020-01-01"] * 24}, "positions contains text"),
        ({"positions": [datetime.date(2020, 1, 1)] * 23 + [3]}, "positions mixes dates"),
    ],
)
def test_unusable_weights_and_positions(function, settings, message):
    with pytest.raises(ValueError, match=message):
        function(X[0], **settings)


DAYS = np.random.default_rng(1).permutation(np.r_[0:20, 23, 30, 30, 41])
STAMPS = pd.Timestamp("2021-03-15") + pd.to_timedelta(DAYS, "D")
POSITION_FORMS = {
    "uint8": DAYS.astype(np.uint8),
    "epoch nanoseconds": DAYS + 1_700_000_000_000_000_000,
    "float offset": DAYS + 2.0**40,
    "index": STAMPS,
    "series": pd.Series(STAMPS),
    "days": STAMPS.to_numpy().astype("datetime64[D]"),
    "nanoseconds": STAMPS.as_unit("ns"),
    "zoned": pd.Series(STAMPS.tz_localize("UTC").tz_convert("Europe/Berlin")),
    "periods": STAMPS.to_period("D"),
    "dates": list(STAMPS.date),
    "datetimes": list(STAMPS.tz_localize("UTC").to_pydatetime()),
    "durations": [datetime.timedelta(milliseconds=int(day)) for day in DAYS],
    "Polars": pl.Series(list(STAMPS.date)),
}


@pytest.mark.parametrize("positions", POSITION_FORMS.values(), ids=POSITION_FORMS)
def test_every_kind_of_position(positions):
    for function, settings in [(denoise, {"beta": 20}), (green_omp, {"n_knots": 3})]:
        expected = function(X[0], positions=DAYS.tolist(), **settings)
        found = function(X[0], positions=positions, **settings)
        assert_allclose(found, expected, rtol=1e-9)
        assert_array_equal(found.knots, expected.knots)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(WITH_NAN[1]).astype(pd.SparseDtype(float)),
        pl.Series(WITH_NAN[1]).fill_nan(None).cast(pl.Int128),
        pl.Series(WITH_NAN[1]).fill_nan(None).cast(pl.Int16),
    ],
)
def test_single_columns_become_float64(column):
    positions = pl.Series(np.arange(24) * 2).cast(pl.Int128)
    found = denoise(column, beta=9, positions=positions).values
    assert found.dtype == np.float64
    assert_array_equal(found, denoise(WITH_NAN[1], beta=9, positions=np.arange(24) * 2).values)


@each_estimator
def test_sparse_clean_rows_are_scored(estimator):
    fitted = clone(estimator).fit(X)
    assert (
        fitted.score(X, scipy.sparse.csr_array(X + 1)) == fitted.score(X, X + 1) != fitted.score(X)
    )
