"""A table as the search for knots sees it: features with a span of 1, and a target of unit size."""

from dataclasses import dataclass

import numpy as np

from skdiffreg._core.typing import Floats, Indices

_TIED = 1e-12  # Values of a feature that differ by this share of its span are one.
_EXACT = 1e-11  # Errors of this share of the target's range are an exact fit.
# Among many features, some outer rows always lie off the fit by chance, and a piece of their own
# would be extrapolated steeply. So there an outer piece holds this many rows, or 5% of all.
_OUTER_ROWS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Feature:
    """One column that varies, as ``origin + span * nodes[node_of_row]``.

    Attributes
    ----------
    order : int
        The model's, lowered if the nodes are too few to fix a polynomial.
    weights : ndarray
        The summed weight of each node's rows.
    bounds : tuple of float
        The lowest and the highest place for a knot.
    """

    column: int
    origin: float
    span: float
    nodes: Floats
    node_of_row: Indices
    weights: Floats
    order: int
    bounds: tuple[float, float]

    def total(self, values: Floats) -> Floats:
        """Sum the values of each node's rows."""
        return np.asarray(np.bincount(self.node_of_row, values), np.float64)

    def padded(self, knots: Floats) -> Floats:
        """Return the knot sequence of the B-splines."""
        return np.concatenate([np.zeros(self.order), knots, np.ones(self.order)])

    def admits(self, knots: Floats) -> bool:
        """Say if the data fixes a spline: each B-spline needs a node of its own inside it."""
        padded, ranks = self.padded(knots), np.arange(len(knots) + self.order)
        first = np.searchsorted(self.nodes, padded[: -self.order], "right")
        stop = np.searchsorted(self.nodes, padded[self.order :], "left")
        first[0], stop[-1] = 0, len(self.nodes)
        own = np.maximum.accumulate(first - ranks) + ranks
        return bool((own < stop).all() and (np.diff(knots) > _TIED / 2).all())


@dataclass(frozen=True, eq=False, kw_only=True)
class FreeKnotProblem:
    """The features that vary, and the target as ``(y - offset) / scale``.

    Attributes
    ----------
    roots : ndarray
        The square roots of the weights, of which the greatest is 1.
    n_samples : float
        How many independent samples the rows stand for.
    exact : float
        The misfit that rounding alone explains.
    """

    features: list[Feature]
    order: int
    target: Floats
    roots: Floats
    offset: float
    scale: float
    n_samples: float
    exact: float

    @property
    def n_polynomial(self) -> int:
        """The number of coefficients without any knot."""
        return 1 + sum(feature.order - 1 for feature in self.features)

    @property
    def knot_dof(self) -> int:
        """How many more samples a knot lets the fit meet. The place of a jump meets none."""
        return min(self.order, 2)


def pose(X: Floats, y: Floats, weights: Floats, order: int, n_draws: float) -> FreeKnotProblem:
    """Scale a checked table, whose positive weights count repetitions."""
    shares = weights / weights.max()
    low, high = float(y.min()), float(y.max())
    offset, scale = low / 2 + high / 2, (high / 2 - low / 2) or 1.0
    rounding = min(float(np.spacing(max(-low, high))) / scale, 1.0)
    varying = np.flatnonzero(np.ptp(X, axis=0) > np.spacing(np.abs(X).max(axis=0)))
    outer_rows = min(_OUTER_ROWS, len(y) // 20) if len(varying) > 1 else 0
    return FreeKnotProblem(
        features=[_feature(X[:, j], int(j), shares, order, outer_rows) for j in varying],
        order=order,
        target=(y - offset) / scale,
        roots=np.sqrt(shares),
        offset=offset,
        scale=scale,
        n_samples=n_draws,
        exact=(_EXACT**2 + rounding**2 / 4) * float(np.median(shares)) * len(y),
    )


def _feature(x: Floats, column: int, weights: Floats, order: int, outer_rows: int) -> Feature:
    origin, span = float(x.min()), float(np.ptp(x))
    values, inverse = np.unique((x - origin) / span, return_inverse=True)
    is_new = np.diff(values, prepend=-1) > _TIED
    nodes, node_of_row = values[is_new], (np.cumsum(is_new) - 1)[inverse]
    nodes[-1] = 1
    # A knot in an outermost interval would fit just as one at its inner end, but a step needs it.
    counts, least = np.bincount(node_of_row), int(order > 1)
    first = max(least, int(np.searchsorted(np.cumsum(counts), outer_rows)))
    last = max(least, int(np.searchsorted(np.cumsum(counts[::-1]), outer_rows)))
    return Feature(
        column=column,
        origin=origin,
        span=span,
        nodes=nodes,
        node_of_row=node_of_row,
        weights=np.asarray(np.bincount(node_of_row, weights), np.float64),
        order=min(order, len(nodes)),
        bounds=(nodes[first], nodes[-1 - last]),
    )
