"""The fast solver: fits as piecewise polynomials, with no dictionary."""

import math

import numpy as np

from skdiffreg._jit import kernel_input
from skdiffreg._typing import Floats, Indices
from skdiffreg.approximation import _chain
from skdiffreg.approximation._problem import Pieces, Problem, Solution

_BINDING = 1e150  # The weight that makes an equation a constraint.


class FastSpace:
    """The splines of a problem. It keeps its last fit, so a change refits only what it touches.

    With ``zero_sum=False`` the pieces share one more power, since ``L u = g - mean(g)``.
    ``coef_sum`` then fixes ``sum(g)``.
    """

    def __init__(self, problem: Problem, zero_sum: bool, coef_sum: float | None = None) -> None:
        self.problem = problem
        model, known = problem.model, problem.known
        nodes = model.nodes()
        steps = _padded_steps(nodes, model.boundary)
        self._period = nodes[-1] - nodes[0] + (steps[0] + steps[-1]) / 2
        self._sign = -1 if problem.order == 4 and model.boundary != "free" else 1
        whole = slice(None) if len(known) == len(nodes) else known
        x = nodes[whole]
        if model.boundary == "periodic":
            walls = (x[0], x[0] + self._period)
        else:
            walls = (nodes[0] - steps[0] / 2, nodes[-1] + steps[-1] / 2)
        n_terms = problem.order + (not zero_sum and model.boundary != "free")
        ends = _boundary_factors(problem, n_terms, (walls[0] - x[0], walls[1] - x[-1]))
        if coef_sum is not None:
            top = problem.order
            ends[0, top, top], ends[0, top, -1] = 1, _BINDING
            ends[0, top, -2] = -self._sign * coef_sum / self._period / math.factorial(top)
        arrays = (x, problem.weights, problem.data, steps[:-1][whole], steps[1:][whole], ends)
        self._samples = _chain.Samples(
            *map(kernel_input, arrays),  # type: ignore[arg-type]
            problem.order,
            n_terms,
            problem.sites.start,
            problem.sites.stop,
        )
        self._knots: Indices | None = None
        self._edges, self._factors = np.zeros(0, np.intp), np.zeros((0, 3, *ends.shape[1:]))
        self._misfit = math.inf
        self._atoms: tuple[Indices, Floats, Floats] | None = None

    def misfit(self, knots: Indices) -> float:
        """Return the weighted sum of squares that the best fit on ``knots`` leaves."""
        if knots is not self._knots:
            edges = np.empty(len(knots) + 2, np.intp)
            edges[0], edges[1:-1], edges[-1] = -1, knots, len(self.problem.known)
            self._misfit, self._factors = _chain.link(
                self._samples, edges, self._edges, self._factors
            )
            self._knots, self._edges = knots, edges
        return self._misfit

    def correlations(self, knots: Indices) -> Floats:
        """Return each site's squared correlation with the residual. Start with no knots."""
        if self._atoms is None:
            sites = np.arange(self.problem.sites.start, self.problem.sites.stop, dtype=np.intp)
            self._atoms = sites, np.empty(len(sites)), np.empty(len(sites))
        self.misfit(knots)
        _chain.rate_atoms(self._samples, self._edges, self._factors, *self._atoms)
        return self._atoms[-1]

    def insertions(self, knots: Indices) -> tuple[Indices, Floats]:
        """Return the best new knot of each piece, and its gain."""
        tie = _chain.TIE * self.misfit(knots)
        return _chain.insertions(self._samples, self._edges, self._factors, tie)

    def removals(self, knots: Indices) -> Floats:
        """Return the misfit without each knot."""
        self.misfit(knots)
        return _chain.removals(self._samples, self._edges, self._factors)

    def slide(self, knots: Indices, count: int) -> Indices:
        """Move each run of ``count`` knots in turn to its best place between its neighbours."""
        misfit = self.misfit(knots)
        self._knots = None
        _chain.slide(self._samples, self._edges, self._factors, misfit, count)
        return self._edges[1:-1].copy()

    def pieces(self, knots: Indices) -> Pieces:
        """Return the fit as a function of position."""
        self.misfit(knots)
        x, n_terms = self._samples.x, self._samples.n_terms
        coefficients = _chain.polynomials(self._samples, self._edges, self._factors)[:, :n_terms]
        periodic = self.problem.model.boundary == "periodic"
        breaks = np.concatenate([x[:1], x[knots], [x[0] + self._period if periodic else x[-1]]])
        return Pieces(coefficients.T[::-1].copy(), breaks, periodic)

    def solution(self, knots: Indices) -> Solution:
        """Return the best fit on ``knots``."""
        pieces, order = self.pieces(knots), self.problem.order
        jumps = np.diff(pieces.coefficients[-order])
        drift = order * pieces.coefficients[0, 0] if self._samples.n_terms > order else 0.0
        jumps -= drift * np.diff(pieces.breaks[:-1])
        values = pieces.to_ppoly()(self.problem.model.nodes())
        factor = self._sign * math.factorial(order - 1)
        return Solution(values, factor * jumps, -factor * drift * self._period, pieces)


def _padded_steps(nodes: Floats, boundary: str) -> Floats:
    """Return the steps between nodes, with one more beyond each end."""
    steps = np.ones(len(nodes) + 1)
    if len(nodes) > 1:
        np.subtract(nodes[1:], nodes[:-1], out=steps[1:-1])
        seam = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
        steps[0], steps[-1] = (seam, seam) if boundary == "periodic" else (steps[1], steps[-2])
    return steps


def _boundary_factors(problem: Problem, n_terms: int, walls: tuple[float, float]) -> Floats:
    """State the boundary conditions at ``walls``, which count from the outermost samples.

    A reflecting wall makes the odd derivatives vanish. Periodic walls make all of them equal
    to further unknowns, which both ends share.
    """
    boundary, order = problem.model.boundary, problem.order
    periodic = boundary == "periodic"
    size = n_terms + order * periodic
    ends = np.zeros((2, size + 1, size + problem.data.shape[1] + 1))
    derivatives = {"free": range(0), "neumann": range(1, order, 2), "periodic": range(order)}
    for factor, wall in zip(ends, walls, strict=True):
        for i in derivatives[boundary]:
            factor[i, i:n_terms] = [math.comb(j, i) * wall ** (j - i) for j in range(i, n_terms)]
            factor[i, -1] = _BINDING
            if periodic:
                factor[i, n_terms + i] = -1
    return ends
