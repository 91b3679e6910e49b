"""One series as the solvers see it, and what they find."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.kernels.costs import SegmentCost
from skdiffreg.segmentation._partition.kernels.growth import (
    MEAN,
    SQUARES,
    WEIGHT,
    Nodes,
    fit_pieces,
    slide_knots,
)

_MAX_SLIDES = 4


@dataclass(frozen=True, eq=False)
class ChangeSolution:
    """The ``edges`` of the pieces, from 0 to the number of nodes, and whether they are proved."""

    edges: Indices
    exact: bool

    @property
    def n_changes(self) -> int:
        """The number of inner edges."""
        return len(self.edges) - 2


@dataclass(frozen=True, eq=False)
class ChangeProblem:
    """Nodes, each known in some channel, to be cut into pieces of at least ``min_length``."""

    nodes: Nodes
    cost: SegmentCost
    min_length: int

    def __len__(self) -> int:
        return len(self.nodes.x)

    def mirrored(self) -> Self:
        """Return the same problem, from its last node to its first."""
        x, values, weights, scatter = (kernel_input(each[..., ::-1]) for each in self.nodes[:4])
        return replace(self, nodes=Nodes(-x, values, weights, scatter, self.nodes.shares))

    def moments(self, edges: Indices) -> Floats:
        """Fit the pieces between ``edges``."""
        return piece_moments(self.nodes, self.cost.order, edges)

    def piece_costs(self, moments: Floats) -> Floats:
        """Return the cost of each piece, summed over the channels."""
        costs = self.cost.of_piece(moments[WEIGHT], moments[MEAN], moments[SQUARES])
        return np.asarray(self.nodes.shares @ costs)

    def total_cost(self, edges: Indices) -> float:
        """Return the cost of the pieces between ``edges``."""
        return float(self.piece_costs(self.moments(edges)).sum())

    def polish(self, solution: ChangeSolution) -> ChangeSolution:
        """Slide the knots of an unproved solution, in turn, to their best places."""
        edges = solution.edges.copy()
        for _ in range(0 if solution.exact else _MAX_SLIDES):
            before = edges.copy()
            self._slide(edges, n_intervals=0)
            if np.array_equal(before, edges):
                break
        return replace(solution, edges=edges)

    def intervals(self, edges: Indices) -> Indices:
        """Return each knot's 95% interval, in nodes. The shares must be inverse variances."""
        return self._slide(edges, len(edges) - 2)

    def _slide(self, edges: Indices, n_intervals: int) -> Indices:
        checkpoint()
        intervals, profile = np.empty((n_intervals, 2), np.intp), np.empty(len(self) + 1)
        slide_knots(self.nodes, self.cost, self.min_length, edges, profile, intervals)
        return intervals


def piece_moments(nodes: Nodes, order: int, edges: Indices) -> Floats:
    """Return the fits between ``edges``, in an array of shape ``(6, channels, pieces)``."""
    moments = np.empty((SQUARES + 1, len(nodes.values), len(edges) - 1))
    fit_pieces(nodes, order, edges, moments)
    return moments


def trace_back(starts: Indices) -> Indices:
    """Return the edges, given the start of the best piece that ends at each place."""
    edges = [len(starts) - 1]
    while edges[-1]:
        edges.append(starts.item(edges[-1]))
        assert edges[-1] < edges[-2], "A cost is not a number."
    return np.array(edges[::-1], np.intp)
