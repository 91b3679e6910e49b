"""Knots for one feature, proposed by the pursuit of Green's functions.

The pursuit puts knots on nodes. So few nodes get further ones between them, of almost no weight,
and many are pooled, after which a search costs the same for any number of rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.problem import KnotModel
from skdiffreg.approximation._pursuit.rules import Fit
from skdiffreg.approximation._pursuit.scaling import make_problem
from skdiffreg.approximation._pursuit.search import KnotSearch
from skdiffreg.regression._free_knots.problem import Feature

_FEWEST_NODES, _MOST_NODES = 64, 1024
_FAINT = 1e-7  # The weight of a node without data, against the least of the others.


class Proposal(NamedTuple):
    """Knots for one feature, and about how much they lower the misfit while the others stay."""

    knots: Floats
    gain: float


class Lattice:
    """The nodes on which the pursuit sees a feature, and the place of the knot at each."""

    def __init__(self, feature: Feature, solver: str) -> None:
        self.feature, n = feature, len(feature.nodes)
        self._pool_of_node = np.arange(n) * min(n, _MOST_NODES) // n
        self.pool_weights = np.bincount(self._pool_of_node, feature.weights)
        means = self.pooled(feature.weights * feature.nodes)
        self.pools = means if n > _MOST_NODES else feature.nodes  # Rounding would shift them.
        parts = 1 if feature.order == 1 else -(-_FEWEST_NODES // (n - 1))
        ranks = np.arange(parts * (len(self.pools) - 1) + 1)
        self.nodes = np.interp(ranks, ranks[::parts], self.pools)
        self.weights = np.full(len(ranks), _FAINT * self.pool_weights.min())
        self.weights[::parts] = self.pool_weights
        # At an odd order, two discrete pieces meet half-way to the node before.
        before = np.append(self.nodes[0], self.nodes[:-1])
        self.places = (before + self.nodes) / 2 if feature.order % 2 else self.nodes
        low, high = feature.bounds
        self.sites = range(
            max(int(np.searchsorted(self.places, low)), (feature.order + 1) // 2),
            min(int(np.searchsorted(self.places, high, "right")), len(ranks) - feature.order // 2),
        )
        self.capacity = min(len(self.sites), n - feature.order)
        self.model = KnotModel(
            n_samples=len(ranks),
            order=feature.order,
            boundary="free",
            refine="exchange",
            solver=solver,
            grid=Grid(self.nodes, ranks, ranks),
        )

    def pooled(self, weighted: Floats) -> Floats:
        """Return the mean of each pool, from weighted values at the feature's nodes."""
        return np.asarray(np.bincount(self._pool_of_node, weighted) / self.pool_weights)

    def nearest_sites(self, knots: Floats) -> Indices:
        """Round knots to sites, of which there may be fewer."""
        return np.unique(np.interp(knots, self.places[self.sites], self.sites).round().astype(int))


class Proposer:
    """Searches one feature's curve plus the residual, given as each row's ``weight * error``."""

    def __init__(self, lattice: Lattice, spline: BSpline, weighted_errors: Floats) -> None:
        errors = lattice.pooled(lattice.feature.total(weighted_errors))
        values = np.interp(lattice.nodes, lattice.pools, spline(lattice.pools) + errors)
        problem = make_problem(lattice.model, values, lattice.weights)
        self._lattice, self._search = lattice, KnotSearch(replace(problem, allowed=lattice.sites))
        self._misfit = float(lattice.pool_weights @ errors**2)

    def resized(self, knots: Floats, count: int) -> Proposal:
        """Add to ``knots``, or remove some, and let them settle."""
        return self._proposal(self._search.resize(self._lattice.nearest_sites(knots), count))

    def afresh(self, count: int) -> Proposal:
        """Search thoroughly, from no knots."""
        return self._proposal(self._search.run(count))

    def _proposal(self, found: Fit) -> Proposal:
        problem = self._search.problem
        misfit = found.misfit * problem.scale**2 * problem.weight_scale
        return Proposal(self._lattice.places[found.knots], self._misfit - misfit)
