"""Positions as the caller gives them, turned into the sorted distinct nodes of a solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skdiffreg._core.input.clock import as_numbers, as_times, count_positions, make_clock
from skdiffreg._core.input.tables import index_of
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Floats, Indices

_EVEN_STEPS = 1.5  # Steps that are within this ratio of each other, as months are, count as even.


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


def make_grid(positions: Any, n_samples: int) -> Grid | None:
    """Check ``positions``. None stands for the samples' own indices, in and out."""
    if positions is None:
        return None
    times = as_times(positions)
    numbers = as_numbers(positions) if times is None else times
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
    nodes = count_positions(distinct, make_clock(distinct))
    if (np.diff(nodes) <= 0).any():
        raise ValueError(
            "positions span too wide a range for their smallest steps to show in float64. "
            "Round them, so that the closest become ties."
        )
    if np.array_equal(nodes[inverse], np.arange(n_samples)):
        return None
    return Grid(nodes, inverse, first)


def positions_of(data: Any, positions: Any) -> Any:
    """Return ``positions``, or for ``"index"`` the index of a pandas Series or table."""
    if positions is None:
        warn_of_uneven_index(data)
    if not (isinstance(positions, str) and positions == "index"):
        return positions
    index = index_of(data)
    if index is None:
        raise ValueError(
            "positions='index' reads the index of a pandas Series or DataFrame, but the data has "
            "none. Pass one of those, or the positions themselves."
        )
    return index


def index_dates(data: Any) -> np.ndarray | None:
    """Return the index of pandas data if it holds dates or durations."""
    index = index_of(data)
    return None if index is None or index.nlevels > 1 else as_times(index)


def warn_of_uneven_index(data: Any) -> None:
    """Report dates in an index that are ignored although they are not evenly spaced."""
    dates = index_dates(data)
    if dates is None or len(dates) < 3:
        return
    steps = np.diff(dates.astype(np.int64).astype(np.float64))
    steps *= np.sign(np.median(steps)) or 1.0
    if steps.max() > _EVEN_STEPS * steps.min():
        warn(
            "The dates in the index are not evenly spaced, but the samples are taken to be. If "
            "some are missing, pass positions='index'. If the holes do not count, as between "
            "trading days, pass the values alone, by to_numpy()."
        )
