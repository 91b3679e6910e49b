"""The reference: the columns of ``L+`` are stored, and every fit is a dense least squares."""

import math

import numpy as np
import scipy.linalg

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.problem import KnotModel, KnotProblem, KnotSolution
from skdiffreg.approximation._pursuit.rules import BATCH, LADDER, LATTICE, REACH, TIE, Fit, Sliding
from skdiffreg.operators._green import green_matrix

_DEPENDENT = 1e-13  # A column with this share of its norm outside a span lies in it.
_INACCURATE = 1e-11  # Below this share, a fit has lost most of its digits.


class DenseSpace:
    """The combinations of a polynomial that costs nothing and some columns of ``L+``."""

    def __init__(self, problem: KnotProblem) -> None:
        self.problem, self.n_iter = problem, 0
        model, known = problem.model, problem.known
        self._zero_sum = model.has_zero_sum
        self._polynomials, self._columns = dictionary(model, problem.order)
        roots = np.sqrt(problem.weights)[:, None]
        self._data = roots * problem.data
        self._fixed = roots * self._polynomials[known]
        self._fixed_basis = np.linalg.qr(self._fixed)[0]
        self._atoms = _outside(self._fixed_basis, roots * self._columns[np.ix_(known, known)])
        self._energies = np.sum(self._atoms**2, axis=0)

    def fit(self, knots: Indices) -> Fit:
        """Return ``knots`` with their misfit."""
        return Fit(knots, float(np.sum(_outside(self._basis(knots), self._data) ** 2)))

    def pursue(self, n_steps: int) -> Indices:
        """Return the picks of Algorithm 3.1 in order. As in the paper, it ignores (4.19)."""
        sites, picks = self.problem.sites, np.zeros(0, np.intp)
        while len(picks) < n_steps:
            basis = np.linalg.qr(np.hstack([self._fixed_basis, self._atoms[:, picks]]))[0]
            residual = _outside(basis, self._data)
            products = np.sum((self._atoms.T @ residual) ** 2, axis=1)
            products[picks] = 0
            if np.sum(residual**2) <= self.problem.exact or not products[sites].any():
                break
            scores = products[sites] / self._energies[sites]
            picks = np.append(picks, sites[_leaders(scores, 1, 0.0, 0)[0]])
            self.n_iter += 1
        return picks

    def resize(self, knots: Indices, n_knots: int) -> Fit:
        """Add the knots that gain most, or remove those that cost least."""
        fit, exact = self.fit(knots), self.problem.exact
        while (knots := fit.knots).size > n_knots or (knots.size < n_knots and fit.misfit > exact):
            count = min(abs(n_knots - len(knots)), 1 + len(knots) // BATCH)
            self.n_iter += 1
            if len(knots) > n_knots:
                cheapest = _leaders(-self.removals(knots), count, exact, REACH)
                fit = self.fit(np.delete(knots, cheapest))
            elif (new := self._insertions(fit, count)).size:
                fit = self.fit(np.union1d(knots, new))
            else:
                break
        return fit

    def slide(self, knots: Indices, how: Sliding) -> Fit:
        """Move each run of knots in turn to its best place between its neighbours."""
        fit, before = self.fit(knots), np.inf
        for _ in range(how.rounds):
            if not self.problem.exact < fit.misfit < (1 - how.stalled) * before:
                break
            before, self.n_iter = fit.misfit, self.n_iter + 1
            for width in range(how.width, 0, -1):
                for first in range(len(knots) - width + 1):
                    fit = self._move(fit, first, width)
                fit = Fit(np.sort(fit.knots), fit.misfit)
        return fit

    def removals(self, knots: Indices) -> Floats:
        """Return the misfit without each knot."""
        return np.array([self.fit(np.delete(knots, p)).misfit for p in range(len(knots))])

    def solution(self, knots: Indices) -> KnotSolution:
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
        lightest = math.sqrt(self.problem.weights.min())  # The shortest row, against the longest.
        accurate = shares.min(initial=lightest) > _INACCURATE
        return KnotSolution(values, g, g.sum(), accurate=bool(accurate))

    def _insertions(self, fit: Fit, count: int) -> Indices:
        """Return the best sites of up to ``count`` pieces."""
        edges, basis, tie = self._edges(fit.knots), self._basis(fit.knots), TIE * fit.misfit
        sites, gains = np.zeros(len(edges) - 1, np.intp), np.full(len(edges) - 1, -np.inf)
        for p in range(len(sites)):
            tried = self._lattice(edges[p : p + 2])
            found = self._gains(fit.knots, basis, tried, 1)
            if found.any():
                best = _best(found, tie)
                sites[p], gains[p] = tried[best], found[best]
        return sites[_leaders(gains, count, tie, 0)]

    def _move(self, fit: Fit, first: int, width: int) -> Fit:
        """Move one run of knots. On a user's matrix, which has no line, a knot may go anywhere."""
        others = np.delete(fit.knots, range(first, first + width))
        if self.problem.model.dictionary is None:
            tried = self._lattice(self._edges(fit.knots)[first : first + width + 2])
        elif width == 1:
            tried = np.setdiff1d(self.problem.sites, others)
        else:
            return fit
        gains = self._gains(others, self._basis(others), tried, width)
        if not gains.any():
            return fit
        best = np.unravel_index(_best(gains, TIE * fit.misfit), gains.shape)
        moved = self.fit(np.insert(others, first, tried[list(best)]))
        return moved if moved.misfit < (1 - TIE) * fit.misfit else fit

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
        moves_pair = len(edges) == 4
        stride = math.ceil(len(inside) / LATTICE[moves_pair])
        sites, site = [], inside.start
        while site < inside.stop:
            sites.append(site)
            site += min([stride, *(max(1, abs(site - knot) // LADDER) for knot in edges[1:-1])])
        return np.array(sites, np.intp)


def dictionary(model: KnotModel, order: int) -> tuple[Floats, Floats]:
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


def _leaders(scores: Floats, count: int, slack: float, reach: int) -> list[int]:
    """Return the places of up to ``count`` of the highest scores, more than ``reach`` apart."""
    places: list[int] = []
    while len(places) < count and np.isfinite(top := scores.max()):
        places.append(int(np.argmax(scores >= top - TIE * abs(top) - slack)))
        scores[max(places[-1] - reach, 0) : places[-1] + reach + 1] = -np.inf
    return places


def _best(gains: Floats, tie: float) -> int:
    """Return the flat index of the last gain to beat the one before it by more than ``tie``."""
    best, top = 0, -tie
    for index, gain in enumerate(gains.ravel().tolist()):
        if gain > 0 and gain > top + tie:
            best, top = index, gain
    return best


def _outside(basis: Floats, vectors: Floats) -> Floats:
    """Remove the part in the span of an orthonormal basis; twice, to remove its rounding too."""
    for _ in range(2):
        vectors = vectors - basis @ (basis.T @ vectors)
    return vectors


def _drops(atoms: Floats, residual: Floats, least: Floats) -> Floats:
    """Return ``<r, a>^2 / |a|^2`` for each atom, or 0 if its energy is at most ``least``."""
    energies = np.sum(atoms**2, axis=0)
    return np.sum((atoms.T @ residual) ** 2, axis=1) / np.where(energies > least, energies, np.inf)
