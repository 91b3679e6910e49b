"""The result's table and spline, and the errors for bad input."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skdiffreg import segment
from tests.segmentation.signals import STEP, normal

LINES = STEP + 0.05 * np.arange(200)


def test_the_table_describes_the_values():
    x = 10 + np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 200))
    result = segment(STEP + 0.3 * x, positions=x)
    table = pd.DataFrame(result.segments)
    assert table.columns.tolist() == ["start", "end", "level", "slope"]
    assert table[["start", "end"]].to_numpy().tolist() == x[[[0, 99], [100, 199]],].tolist()
    assert table["slope"].to_numpy() == pytest.approx(0.3, abs=0.01)
    ends = table["level"] + table["slope"] * (table["end"] - table["start"])
    assert ends.to_numpy() == pytest.approx(result.values[[99, 199]])
    assert result.at(x) == pytest.approx(result.values)


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020", periods=200, freq="h", tz="Europe/Paris"),
        pd.Series(pd.date_range("2020", periods=200, freq="B"), index=range(200, 0, -1)),
        pd.period_range("2020", periods=200, freq="M"),
        np.arange("2020-01-01", "2020-07-19", dtype="datetime64[D]"),
        1_700_000_000 * 10**9 + np.arange(200),
    ],
    ids=["zoned", "uneven", "periods", "numpy", "huge"],
)
def test_the_table_and_the_spline_take_the_callers_positions(dates):
    result = pickle.loads(pickle.dumps(segment(LINES, 1, order=2, positions=dates)))
    assert list(result.segments["start"]) == [next(iter(dates)), list(dates)[100]]
    assert result.at(dates) == pytest.approx(result.values)


def test_channels_come_last():
    data = pd.DataFrame({"a": LINES, "b": 5 - LINES + normal(0.1, 200, 1)})
    data.loc[40, "b"] = 99
    result = segment(data)
    assert np.argwhere(result.outliers).tolist() == [[40, 1]]
    assert result.at(np.arange(200)) == pytest.approx(result.values)
    assert result.to_spline().derivative()(7) == pytest.approx([0.05, -0.05], abs=0.005)
    assert np.stack(pd.DataFrame(result.segments)["level"]) == pytest.approx(
        result.values[[0, 100]]
    )
    assert segment(STEP[:, None]).values.shape == (200, 1)


def test_a_change_may_lie_anywhere_in_a_gap():
    data = STEP.copy()
    data[:3] = data[95:108] = np.nan
    before = data.copy()
    result = segment(data)
    assert (result.knots.tolist(), result.intervals.tolist()) == ([108], [[95, 108]])
    assert result.values[:108] == pytest.approx(np.nanmean(data[:108]))
    assert np.array_equal(data, before, equal_nan=True)


def test_a_channel_that_misses_a_whole_piece_holds_its_level():
    data = np.c_[np.repeat([0, 1, 2], 5), np.repeat([np.nan, 7, np.nan], 5)]
    assert segment(data, 2).values[:, 1].tolist() == [7] * 15


def test_a_last_piece_of_one_sample_and_a_lone_sample():
    assert segment([0, 0, 0, 5], 1).at([2.5, 3, 9]).tolist() == [0, 5, 5]
    assert segment([4.0], order=2).at([0, 3]).tolist() == [4, 4]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (STEP, {"n_changes": 200}, "needs 201 pieces.*at most 199"),
        (STEP, {"n_changes": 100, "order": 2}, "at most 99"),
        ([1, np.nan, 2], {"n_changes": 2}, "2 known sample"),
        (STEP, {"min_length": 201}, "min_length is 201"),
        (STEP, {"min_length": 0}, "min_length must be at least 1"),
        (STEP, {"n_changes": 1, "penalty": 1}, "both given"),
        (STEP, {"penalty": -1}, "penalty must be"),
        (STEP, {"order": 3}, "order must be from 1 to 2"),
        (STEP, {"robust": "yes"}, "robust must be"),
        (STEP, {"noise": "red"}, "noise must be"),
        (STEP, {"solver": "cvxpy"}, "solver must be"),
        (STEP, {"weights": [1, 2]}, "weights has shape"),
        (np.ones((3, 2)), {"weights": [[1, 0]] * 3}, "column 1"),
        (np.zeros(5001), {"solver": "dense"}, "limited to 5,000"),
        (np.zeros((2, 2, 2)), {}, r"\(n, channels\)"),
        ([[1, np.nan], [2, np.nan]], {}, "column 1"),
        ([1, 2, np.inf], {}, "infinity"),
        ([1, 2, -1e308, 3], {}, "replace it with NaN"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        segment(data, **options)


def test_channels_in_rows_are_noticed():
    with pytest.warns(UserWarning, match="pass data.T"):
        segment([STEP, STEP])


def test_the_table_keeps_the_time_zone_of_polars():
    hours = pd.date_range("2024-03-30", periods=len(STEP), freq="h", tz="Europe/Oslo")
    found = segment(STEP, positions=pl.Series(hours.to_pydatetime().tolist()))
    start = found.segments["start"][1]
    assert (start, start.utcoffset()) == (hours[found.knots[0]], hours[found.knots[0]].utcoffset())


def test_a_gap_among_zero_counts():
    result = segment([0, 0, np.nan, 0, 0, 5, 6, 4, 5], loss="poisson")
    assert result.values.tolist() == [0] * 5 + [5] * 4
