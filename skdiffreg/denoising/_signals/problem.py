"""Signals as the solvers take them, and the way back to the caller's samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.operators._differences import difference_matrix

# A value may have the rounding of the largest in its row, as where a ramp passes through 0, but at
# most that of one this many times the size of its neighbours.
LOCALITY = 2.0**20


class SignalSolution(NamedTuple):
    """What a solver found for the rows of a `SignalProblem`, in the data's units."""

    values: Floats
    is_knot: Mask  # [row, j]: whether entry j of D_order u is not 0.
    objective: Floats
    dual_gap: Floats
    n_iter: Indices
    converged: Mask
    season: Floats | None = None  # Of a single row, at its nodes. ``values`` is then the trend.


@dataclass(frozen=True)
class SignalProblem:
    """Rows that share their gaps, on increasing nodes, without the gaps that need no solver.

    Attributes
    ----------
    data : ndarray of shape (n_rows, n)
        Finite float64 values at the kept nodes.
    order, alpha
        As in eq. (4).
    weights : ndarray of shape (n,), or None
        None if all are 1.
    grid : Grid or None
        The caller's positions.
    n_nodes : int
        The number of nodes, kept or not.
    kept : ndarray of shape (n,), or None
        The indices of the kept nodes; None if all are.
    scatter : ndarray of shape (n_rows,)
        The misfit among tied samples, which is a constant of the objective.
    """

    data: Floats
    order: int
    alpha: float
    weights: Floats | None
    grid: Grid | None
    n_nodes: int
    kept: Indices | None
    scatter: Floats

    @property
    def nodes(self) -> Floats:
        """The positions of the kept nodes."""
        nodes = self._all_nodes()
        return nodes if self.kept is None else nodes[self.kept]

    @property
    def n_known(self) -> int:
        """The number of nodes that have data."""
        return self.data.shape[1] if self.weights is None else int(np.count_nonzero(self.weights))

    def edge_weights(self) -> Floats:
        """Return ``alpha * min(w[i], w[i + 1]) / (x[i + 1] - x[i])``, and 0 across a gap."""
        edges = np.full(self.data.shape[1] - 1, self.alpha)
        if self.grid is not None:
            edges /= np.diff(self.nodes)
        if self.weights is not None:
            edges *= np.minimum(self.weights[1:], self.weights[:-1])
        return edges if self.kept is None else edges * (np.diff(self.kept) == 1)

    def restore(self, values: Floats, is_knot: Mask | None = None) -> Floats:
        """Continue the polynomial pieces into the gaps, and return to the caller's order."""
        if self.kept is not None:
            knots = [None] * len(values) if is_knot is None else is_knot
            rows = zip(values, knots, strict=True)
            values = np.array([self._fill(self.kept, *row) for row in rows])
        return values if self.grid is None else self.grid.spread(values)

    def knots(self, is_knot: Mask) -> Indices:
        """Return one row's knots as the caller's sample indices, in order of position."""
        knots: Indices = is_knot.nonzero()[0] + (self.order + 1) // 2
        if self.kept is not None:
            knots = self.kept[knots]
        return knots if self.grid is None else self.grid.sample_of_node[knots]

    def bends(self, order: int) -> Mask:
        """Tell which differences of the data itself stand out from its rounding."""
        positions = None if self.grid is None and self.kept is None else self.nodes
        D = difference_matrix(self.data.shape[1], order, positions=positions)
        rounding = 4 * np.finfo(np.float64).eps * np.abs(self.data)
        overall = rounding.max(axis=1, keepdims=True) * abs(D).sum(axis=1)
        nearby = LOCALITY * (abs(D) @ rounding.T).T
        return np.asarray(np.minimum(overall, nearby) < np.abs(D @ self.data.T).T)

    def _all_nodes(self) -> Floats:
        return np.arange(self.n_nodes, dtype=np.float64) if self.grid is None else self.grid.nodes

    def _fill(self, kept: Indices, values: Floats, is_knot: Mask | None) -> Floats:
        """Fill each gap of one row with the polynomial through ``order`` kept nodes near it."""
        nodes, n, order = self._all_nodes(), len(kept), min(self.order, len(kept))
        gaps = np.setdiff1d(np.arange(self.n_nodes), kept, assume_unique=True)
        after = np.searchsorted(kept, gaps)
        anchors = np.clip(after - (order + 1) // 2, 0, n - order) + np.arange(order)[:, None]
        if is_knot is not None and order > 1:
            # Anchors spread over the whole end piece keep rounding from being extrapolated.
            knots = np.flatnonzero(is_knot)
            first = np.linspace(0, knots[0] + order - 1 if len(knots) else n - 1, order)
            last = np.linspace(knots[-1] + 1 if len(knots) else 0, n - 1, order)
            anchors[:, after == 0] = first.round()[:, None]
            anchors[:, after == n] = last.round()[:, None]
        filled = np.empty(self.n_nodes)
        filled[kept] = values
        filled[gaps] = _interpolate(nodes[kept[anchors]], values[anchors], nodes[gaps])
        return filled


def _interpolate(x: Floats, y: Floats, at: Floats) -> Floats:
    """Evaluate the polynomial through each column's points, by Neville's scheme."""
    for span in range(1, len(x)):
        y = y[:-1] + (y[1:] - y[:-1]) * ((at - x[:-span]) / (x[span:] - x[:-span]))
    return y[0]


def make_problem(
    rows: Floats,
    weights: Floats | None,
    grid: Grid | None,
    order: int,
    alpha: float = 0.0,
    *,
    solve_gaps: bool,
) -> SignalProblem:
    """Merge ties and set gaps aside. ``weights`` is 0 wherever a row is NaN.

    Gaps at the ends are always set aside, and the others unless ``solve_gaps``. Up to order 2
    that loses nothing, since a knot inside a gap never lowers the penalty.
    """
    scatter = np.zeros(len(rows))
    kept: Indices | None = None
    if grid is not None:
        merged = [grid.merge(row, weights) for row in rows]
        rows, weights = np.array([means for means, _, _ in merged]), merged[0][1]
        scatter = np.array([misfit for _, _, misfit in merged])
    n_nodes = rows.shape[1]
    if weights is not None and not weights.all():
        kept = np.flatnonzero(weights)
        rows = np.where(weights > 0, rows, rows[:, kept[:1]])
        if solve_gaps and len(kept) > order:
            kept = np.arange(kept[0], kept[-1] + 1)
        rows, weights = rows[:, kept], weights[kept]
    weights = None if weights is None else kernel_input(weights)
    return SignalProblem(kernel_input(rows), order, alpha, weights, grid, n_nodes, kept, scatter)


def unchanged(problem: SignalProblem) -> SignalSolution:
    """Return the data, which is the solution when nothing is penalised."""
    data = problem.data
    n_rows = len(problem.data)
    is_knot = problem.bends(problem.order)
    objective, gap = np.zeros(n_rows), np.zeros(n_rows)
    n_iter = np.zeros(n_rows, np.intp)
    converged = np.ones(n_rows, bool)
    return SignalSolution(data.copy(), is_knot, objective, gap, n_iter, converged)
