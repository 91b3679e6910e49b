"""The reference: the columns of ``L+`` are stored, and every fit is a dense least squares."""

import numpy as np
import scipy.linalg

from skdiffreg._typing import Floats, Indices
from skdiffreg.approximation._chain import LATTICE, TIE
from skdiffreg.approximation._problem import Model, Problem, Solution
from skdiffreg.operators._green import green_matrix

_DEPENDENT = 1e-13  # A column with this share of its norm outside a span lies in it.
_INACCURATE = 1e-11  # Below this share, a fit has lost most of its digits.


class DenseSpace:
    """The combinations of a polynomial that costs nothing and some columns of ``L+``."""

    def __init__(self, problem: Problem, zero_sum: bool) -> None:
        self.problem = problem
        model, known = problem.model, problem.known
        self._zero_sum = zero_sum and model.boundary != "free"
        self._polynomials, self._columns = dictionary(model, problem.order)
        roots = np.sqrt(problem.weights)[:, None]
        self._data = roots * problem.data
        self._fixed = roots * self._polynomials[known]
        self._fixed_basis = np.linalg.qr(self._fixed)[0]
        self._atoms = _outside(self._fixed_basis, roots * self._columns[np.ix_(known, known)])
        self._energies = np.sum(self._atoms**2, axis=0)

    def misfit(self, knots: Indices) -> float:
        """Return the weighted sum of squares that the best fit on ``knots`` leaves."""
        return float(np.sum(_outside(self._basis(knots), self._data) ** 2))

    def correlations(self, knots: Indices) -> Floats:
        """Return ``<r, a>^2 / <a, a>`` for each site: step 1 of Algorithm 3.1."""
        products = self._atoms.T @ _outside(self._basis(knots), self._data)
        products[knots] = 0
        sites = self.problem.sites
        return np.sum(products[sites] ** 2, axis=1) / self._energies[sites]

    def insertions(self, knots: Indices) -> tuple[Indices, Floats]:
        """Return the best new knot of each piece, and its gain."""
        edges, basis = self._edges(knots), self._basis(knots)
        tie = TIE * self.misfit(knots)
        sites, gains = np.zeros(len(knots) + 1, np.intp), np.zeros(len(knots) + 1)
        for p in range(len(sites)):
            tried = self._lattice(edges[p : p + 2])
            found = self._gains(knots, basis, tried, 1)
            if found.any():
                best = np.argmax((found > 0) & (found >= found.max() - tie))
                sites[p], gains[p] = tried[best], found[best]
        return sites, gains

    def removals(self, knots: Indices) -> Floats:
        """Return the misfit without each knot."""
        return np.array([self.misfit(np.delete(knots, p)) for p in range(len(knots))])

    def slide(self, knots: Indices, count: int) -> Indices:
        """Move each run of ``count`` knots in turn to its best place between its neighbours.

        The samples of a user's matrix lie on no line, so there a single knot may go anywhere.
        """
        anywhere = self.problem.model.dictionary is not None
        misfit = self.misfit(knots)
        for p in range(0 if anywhere and count > 1 else len(knots) - count + 1):
            others = np.delete(knots, range(p, p + count))
            if anywhere:
                tried = np.setdiff1d(self.problem.sites, others)
            else:
                tried = self._lattice(self._edges(knots)[p : p + count + 2])
            gains = self._gains(others, self._basis(others), tried, count)
            if gains.any():
                best = np.argwhere((gains > 0) & (gains >= gains.max() - TIE * misfit))[0]
                trial = np.insert(others, p, tried[best])
                if (moved := self.misfit(trial)) < (1 - TIE) * misfit:
                    knots, misfit = trial, moved
        return np.sort(knots)

    def solution(self, knots: Indices) -> Solution:
        """Return the best fit on ``knots``."""
        known, data = self.problem.known, self._data[:, 0]
        design = self._relative(self._atoms, knots, knots[self._zero_sum :])
        orthonormal, triangle = np.linalg.qr(design)
        shares = np.abs(np.diag(triangle)) / np.linalg.norm(design, axis=0)
        g = np.linalg.solve(triangle, orthonormal.T @ _outside(self._fixed_basis, data))
        if self._zero_sum and len(knots):
            g = np.append(-g.sum(), g)
        green = self._columns[:, known[knots]] @ g
        rest = data - np.sqrt(self.problem.weights) * green[known]
        values = green + self._polynomials @ scipy.linalg.lstsq(self._fixed, rest)[0]
        return Solution(values, g, g.sum(), accurate=bool(np.all(shares > _INACCURATE)))

    def _relative(self, atoms: Floats, knots: Indices, sites: Indices) -> Floats:
        """Return the columns at ``sites``; under ``sum(g) = 0``, less that of the first knot."""
        return atoms[:, sites] - (atoms[:, knots[:1]] if self._zero_sum and len(knots) else 0)

    def _basis(self, knots: Indices) -> Floats:
        columns = self._relative(self._atoms, knots, knots[self._zero_sum :])
        return np.linalg.qr(np.hstack([self._fixed_basis, columns]))[0]

    def _gains(self, knots: Indices, basis: Floats, sites: Indices, count: int) -> Floats:
        """Return the drop in misfit from each further site, or from each pair of them."""
        atoms = _outside(basis, self._relative(self._atoms, knots, sites))
        residual, least = _outside(basis, self._data), _DEPENDENT**2 * self._energies[sites]
        single = _drops(atoms, residual, least)
        if count == 1:
            return single
        pairs = np.zeros((len(sites), len(sites)))
        for c in np.flatnonzero(np.sum(atoms**2, axis=0) > least):
            first = atoms[:, [c]] / np.linalg.norm(atoms[:, c])
            rest = _outside(first, atoms[:, c + 1 :])
            pairs[c, c + 1 :] = single[c] + _drops(rest, residual, least[c + 1 :])
        return pairs

    def _edges(self, knots: Indices) -> Indices:
        return np.concatenate([[-1], knots, [len(self.problem.known)]])

    def _lattice(self, edges: Indices) -> Indices:
        """List sites between the outer ``edges``: evenly spaced, and closer near inner ones."""
        allowed = self.problem.sites
        inside = range(max(edges[0] + 1, allowed.start), min(edges[-1], allowed.stop))
        if self.problem.model.dictionary is not None:
            return np.array(inside, np.intp)
        stride = -(-len(inside) // LATTICE[len(edges) == 4])
        sites, site = [], inside.start
        while site < inside.stop:
            sites.append(site)
            site += min([stride, *(max(1, abs(site - knot) // 3) for knot in edges[1:-1])])
        return np.array(sites, np.intp)


def dictionary(model: Model, order: int) -> tuple[Floats, Floats]:
    """Return the polynomials that cost no knot, and a Green's function for each node."""
    x = model.nodes()
    if model.boundary == "free":
        centred = (x - x.mean()) / (np.ptp(x) or 1)
        return np.polynomial.legendre.legvander(2 * centred, order - 1), _truncated_powers(x, order)
    constant = np.ones((len(x), 1))
    if model.dictionary is not None:
        return constant, model.dictionary
    if model.grid is None or len(x) == 1:
        return constant, green_matrix(len(x), order, model.boundary)
    return constant, _uneven_green_matrix(x, order, model.boundary)


def _truncated_powers(x: Floats, order: int) -> Floats:
    """Return solutions of ``D u = e_j``, each kept on the shorter side of its knot."""
    columns = np.zeros((len(x), len(x)))
    for k in range((order + 1) // 2, len(x) - order // 2):
        roots = x[k - (order - 1) // 2 : k + order // 2]
        power = np.prod((x[:, None] - roots) / np.arange(1, order), axis=1)
        if 2 * x[k] < x[0] + x[-1]:
            columns[:k, k] = -power[:k]
        else:
            columns[k:, k] = power[k:]
    return columns


def _uneven_green_matrix(x: Floats, order: int, boundary: str) -> Floats:
    """Solve ``L a = e_k - widths / sum(widths)``, with ``L`` the difference of the extension.

    ``L`` is a product of first differences, so it is undone by running sums round one period.
    Mirrored, the signal has a period of twice its length, with two sources.
    """
    n, sources = len(x), np.eye(len(x))
    steps = np.append(np.diff(x), np.ptp(x) / (n - 1))
    if boundary == "neumann":
        sources = np.vstack([sources, sources[::-1]])
        steps = np.concatenate([steps[:-1], steps[-2:-1], steps[-2::-1], steps[:1]])
    columns = np.roll(sources, -(order // 2), axis=0)
    for m in range(order, 0, -1):
        widths = sum(np.roll(steps, -i) for i in range(m))[:, None] / m  # type: ignore[index]
        if m < order:
            columns *= widths
        columns -= widths * columns.sum(axis=0) / widths.sum()
        columns = np.roll(np.cumsum(columns, axis=0, out=columns), 1, axis=0)
    return (columns[:n] - columns[:n].mean(axis=0)) * (1 if order == 2 else -1)


def _outside(basis: Floats, vectors: Floats) -> Floats:
    """Remove the part in the span of an orthonormal basis; twice, to remove its rounding too."""
    for _ in range(2):
        vectors = vectors - basis @ (basis.T @ vectors)
    return vectors


def _drops(atoms: Floats, residual: Floats, least: Floats) -> Floats:
    energies = np.sum(atoms**2, axis=0)
    return np.sum((atoms.T @ residual) ** 2, axis=1) / np.where(energies > least, energies, np.inf)
