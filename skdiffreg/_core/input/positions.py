"""Positions as the caller gives them, turned into the sorted distinct nodes of a solver."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import as_floats
from skdiffreg._core.typing import Floats, Indices


@dataclass(frozen=True)
class Grid:
    """The map between the caller's samples and strictly increasing nodes.

    Attributes
    ----------
    nodes : ndarray
        The distinct positions, increasing.
    node_of_sample : ndarray
        For each sample, the index of its node.
    sample_of_node : ndarray
        For each node, the index of its first sample.
    """

    nodes: Floats
    node_of_sample: Indices
    sample_of_node: Indices

    def merge(self, values: Floats, weights: Floats | None) -> tuple[Floats, Floats, float]:
        """Return each node's weighted mean (NaN if it has no weight) and summed weight.

        The third item is ``sum(weights * (values - mean) ** 2)``: the misfit among tied
        samples, which no choice of node values can remove.
        """
        weights = np.ones(len(values)) if weights is None else weights
        known: Floats = np.where(weights > 0, values, 0).astype(np.float64)
        if len(self.nodes) == len(values):
            means, totals, scatter = known[self.sample_of_node], weights[self.sample_of_node], 0.0
        else:
            totals = self._sum(weights)
            shares = weights / np.where(totals > 0, totals, 1)[self.node_of_sample]
            means = self._sum(shares * known)
            with np.errstate(over="ignore"):
                scatter = float(np.sum((np.sqrt(weights) * (known - self.spread(means))) ** 2))
        return np.where(totals > 0, means, np.nan), totals, scatter

    def spread(self, node_values: Floats) -> Floats:
        """Return the value of each sample's node, in the caller's order."""
        return node_values[..., self.node_of_sample]

    def _sum(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.node_of_sample, values), np.float64)


@dataclass(frozen=True)
class Clock:
    """How dates or durations become numbers: in median steps from the earliest."""

    origin: Any
    ticks_per_step: float

    def count(self, times: np.ndarray) -> Floats:
        """Return how many steps each of ``times`` lies past the origin."""
        unit: Any = np.datetime_data(self.origin.dtype)
        tick = np.timedelta64(1, unit)
        try:
            return np.asarray((times - self.origin) / tick / self.ticks_per_step)
        except TypeError as error:
            raise ValueError(
                f"positions has type {times.dtype}, but the fit was made on {self.origin.dtype}. "
                "Convert it to that type."
            ) from error


def make_clock(positions: Any) -> Clock | None:
    """Return the clock of checked ``positions``, or None if they are no dates or durations."""
    times = as_times(positions)
    if times is None:
        return None
    distinct = np.unique(times)
    return Clock(distinct[0], _median_step(distinct))


def make_grid(positions: Any, n_samples: int) -> Grid | None:
    """Check ``positions``. None stands for the samples' own indices, in and out.

    Dates and durations count in units of their median step from the earliest, so that evenly
    spaced dates change nothing and the time resolution does not matter.
    """
    if positions is None:
        return None
    times = as_times(positions)
    numbers = _as_numbers(positions) if times is None else times
    if numbers.shape != (n_samples,):
        raise ValueError(
            f"positions has shape {numbers.shape}, but a signal has {n_samples} samples. "
            "Give one position for each sample."
        )
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"positions is missing or infinite at index {np.isfinite(numbers).argmin()}. "
            "Drop the samples that have no position."
        )
    distinct, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    if times is None:
        nodes = _distinct_floats(distinct)
    else:
        ticks = (distinct - distinct[0]).astype(np.int64)
        nodes = _distinct_floats(ticks) / _median_step(distinct)
    if np.array_equal(nodes[inverse], np.arange(n_samples)):
        return None
    return Grid(nodes, inverse, first)


def _median_step(times: np.ndarray) -> float:
    return float(np.median(np.diff(times).astype(np.int64))) if len(times) > 1 else 1.0


def _as_numbers(positions: Any) -> np.ndarray:
    """Keep integers as they are, so that huge ones are not merged by rounding."""
    floats = as_floats(positions, "positions")
    raw = np.asarray(positions)
    return raw if raw.dtype.kind in "iu" and np.isfinite(floats).all() else floats


def _distinct_floats(distinct: np.ndarray) -> Floats:
    """Convert increasing positions to float64; huge integers count from the first."""
    nodes = distinct.astype(np.float64)
    if distinct.dtype.kind in "iu" and np.abs(nodes).max() >= 2**53:
        nodes = (distinct.astype(np.uint64) - distinct[:1].astype(np.uint64)).astype(np.float64)
    if (np.diff(nodes) <= 0).any():
        raise ValueError(
            "positions span too wide a range for their smallest steps to show in float64. "
            "Round them, so that the closest become ties."
        )
    return nodes


def as_times(positions: Any) -> np.ndarray | None:
    """Return dates or durations as NumPy's own, and None for anything else."""
    array = np.asarray(positions)
    if array.dtype.kind in "Mm":
        if np.ma.is_masked(positions):
            return np.where(positions.mask, np.array("NaT", array.dtype), array)
        return array
    if array.dtype.kind != "O":
        return None
    items = [item.to_timestamp() if hasattr(item, "to_timestamp") else item for item in array.flat]
    if any(isinstance(item, datetime.date) for item in items):
        unit = "datetime64"
    elif any(isinstance(item, datetime.timedelta) for item in items):
        unit = "timedelta64"
    else:
        return None
    return np.array([_as_time(item) for item in items], dtype=unit).reshape(array.shape)


def _as_time(item: Any) -> Any:
    if item is None or item != item:  # NaN and NaT differ from themselves.
        return None
    if hasattr(item, "to_numpy"):  # A pandas scalar: UTC, with its nanoseconds.
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        return np.datetime64(item.astimezone(datetime.UTC).replace(tzinfo=None))
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    raise ValueError(f"positions mixes dates or durations with {item!r}. Give them all one type.")
