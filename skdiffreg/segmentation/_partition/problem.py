"""One series as the solvers see it, and what they find."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.kernels.growth import MISFIT, fit_pieces, slide_knots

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
    """Nodes at increasing ``x``, each known in some channel, to be cut into pieces.

    ``values`` and ``weights`` have shape ``(channels, nodes)``. The misfit is the sum over the
    channels of ``shares`` times the weighted squared error.
    """

    x: Floats
    values: Floats
    weights: Floats
    shares: Floats
    order: int
    min_length: int

    def __len__(self) -> int:
        return len(self.x)

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats, Floats, bool]:
        """The leading arguments of the kernels."""
        return self.x, self.values, self.weights, self.shares, self.order == 2

    def mirrored(self) -> Self:
        """Return the same problem, from its last node to its first."""
        x, values, weights = (kernel_input(a[..., ::-1]) for a in self.arrays[:3])
        return replace(self, x=-x, values=values, weights=weights)

    def moments(self, edges: Indices) -> Floats:
        """Fit the pieces between ``edges``."""
        return piece_moments(self.x, self.values, self.weights, self.order, edges)

    def misfit(self, edges: Indices) -> float:
        """Return the misfit of the pieces between ``edges``."""
        return float(self.shares @ self.moments(edges)[MISFIT].sum(axis=1))

    def polish(self, solution: ChangeSolution) -> ChangeSolution:
        """Slide the knots of an unproved solution, in turn, to their best places."""
        edges = solution.edges.copy()
        for _ in range(0 if solution.exact else _MAX_SLIDES):
            before = edges.copy()
            self._slide(edges, move=True)
            if np.array_equal(before, edges):
                break
        return replace(solution, edges=edges)

    def intervals(self, edges: Indices) -> Indices:
        """Return each knot's 95% interval, in nodes. ``shares`` must be inverse variances."""
        return self._slide(edges, move=False)

    def _slide(self, edges: Indices, *, move: bool) -> Indices:
        checkpoint()
        intervals = np.empty((len(edges) - 2, 2), np.intp)
        slide_knots(*self.arrays, self.min_length, edges, move, np.empty(len(self) + 1), intervals)
        return intervals


def piece_moments(x: Floats, values: Floats, weights: Floats, order: int, edges: Indices) -> Floats:
    """Return the fits between ``edges``, in an array of shape ``(6, channels, pieces)``."""
    moments = np.empty((MISFIT + 1, len(values), len(edges) - 1))
    fit_pieces(x, values, weights, order == 2, edges, moments)
    return moments


def trace_back(starts: Indices) -> Indices:
    """Return the edges, given the start of the best piece that ends at each place."""
    edges = [len(starts) - 1]
    while edges[-1]:
        edges.append(starts.item(edges[-1]))
    return np.array(edges[::-1], np.intp)
