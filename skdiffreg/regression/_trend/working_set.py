"""The fast solver: add the knots that the dual calls for, and drop those that do nothing."""

import math
from typing import NamedTuple

import numpy as np

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._trend.certificate import TrendBound, missing_sites
from skdiffreg.regression._trend.interior_point import DenseInteriorPoint, Optimum
from skdiffreg.regression._trend.problem import TrendFeature, TrendProblem
from skdiffreg.regression._trend.space import Curve, Space

MAX_COEFFICIENTS = 6000  # Of all pieces together; a dense matrix has this side.

_MAX_PASSES = 100
_IDLE_PULL = 0.98  # A site without a knot stays in the set while it is pulled this near to beta.


class Pass(NamedTuple):
    """The best fit on a working set, and how far it can be from the optimum."""

    space: Space
    optimum: Optimum
    lower: float  # A bound on the optimum.
    pulls: list[Floats]

    @property
    def gap(self) -> float:
        """The most by which the objective can exceed the optimum."""
        return max(self.optimum.objective - self.lower, 0.0)


def all_sites(feature: TrendFeature) -> Indices:
    """List every site of a feature."""
    return np.arange(feature.n_sites)


def make_space(features: list[TrendFeature], sites: list[Indices]) -> Space:
    """Return the splines on some sites, if they are not too many."""
    check_size(
        _n_coefficients(features, sites),
        MAX_COEFFICIENTS,
        "The number of coefficients in all pieces of all curves",
        "Use a beta above 0, a higher order for convex curves, or fewer features.",
    )
    return Space(list(map(Curve, features, sites)))


def make_bound(problem: TrendProblem, *, penalised: bool) -> TrendBound:
    """Return the bound for a beta above 0, or for a beta of 0."""
    sites = [all_sites(feature)[: 0 if penalised else None] for feature in problem.features]
    return TrendBound(problem, make_space(problem.features, sites))


class WorkingSet:
    """Solve one problem for one beta after another, each from the last knots."""

    def __init__(self, problem: TrendProblem, *, penalised: bool = True) -> None:
        self._problem, self._bound = problem, make_bound(problem, penalised=penalised)
        # Steps can be convex only if every node is a knot, so those start with them all.
        self._fixed = [not penalised or f.shape_order > f.order for f in problem.features]
        pairs = zip(problem.features, self._fixed, strict=True)
        self.sites = [all_sites(feature)[: None if fixed else 0] for feature, fixed in pairs]
        self._curves = make_space(problem.features, self.sites).curves
        self.n_passes = 0

    def beta_max(self) -> float:
        """Return about the smallest beta that leaves no knot."""
        pulls = self._fit(float(len(self._problem.targets)), 1e-6).pulls
        return max(pull.max(initial=0.0) for pull in pulls)

    def solve(self, beta: float, tol: float, max_passes: int | None = None) -> Pass:
        """Make passes until the relative gap is within ``tol``."""
        lower, before = 0.0, math.inf
        for _ in range(max_passes or _MAX_PASSES):
            found = self._fit(beta, tol)
            found = found._replace(lower=(lower := max(lower, found.lower)))
            # Sites leave only while the objective falls, so that no set can come back.
            objective = found.optimum.objective
            falling, before = objective < before - tol * found.optimum.size, objective
            if self.is_within(found, tol) or not self._exchange(found, beta, drop=falling):
                break
        return found

    def prune(self, found: Pass, beta: float, tol: float) -> Pass:
        """Fit again without the sites that have no knot, so that their jumps are exactly 0."""
        self.sites = self._keep(found, [np.zeros(len(pull), bool) for pull in found.pulls])
        pruned = self._fit(beta, 1e-3 * tol)
        pruned = pruned._replace(lower=max(pruned.lower, found.lower))
        return pruned if self.is_within(pruned, tol) or pruned.gap <= 2 * found.gap else found

    def is_within(self, found: Pass, tol: float) -> bool:
        """Tell whether a pass is proved good enough."""
        return found.gap <= tol * found.optimum.size + self._problem.invisible_gap

    def _fit(self, beta: float, tol: float) -> Pass:
        problem = self._problem
        self._curves = [
            curve if np.array_equal(curve.sites, sites) else Curve(curve.feature, sites)
            for curve, sites in zip(self._curves, self.sites, strict=True)
        ]
        space = Space(self._curves)
        optimum = DenseInteriorPoint(problem, space, beta).solve(1e-2 * tol)
        lower, pulls = self._bound.rate(optimum.multipliers, optimum.fit, beta)
        self.n_passes += 1
        return Pass(space, optimum, max(lower, 0.0), pulls)

    def _exchange(self, found: Pass, beta: float, *, drop: bool) -> bool:
        """Change the working set for the next pass, and tell whether it gained a site."""
        pairs = zip(found.space.curves, found.pulls, strict=True)
        missing = [missing_sites(curve, pulls, beta) for curve, pulls in pairs]
        kept = self.sites
        if drop:
            kept = self._keep(found, [pulls > _IDLE_PULL * beta for pulls in found.pulls])
        sites = list(map(np.union1d, kept, missing))
        if _n_coefficients(self._problem.features, sites) > MAX_COEFFICIENTS:
            return False
        self.sites = sites
        return any(map(len, missing))

    def _keep(self, found: Pass, wanted: list[np.ndarray]) -> list[Indices]:
        """Return the sites that have a knot, or are ``wanted``."""
        curves = found.space.curves
        has_knot = np.split(found.optimum.is_knot, np.cumsum([len(c.sites) for c in curves])[:-1])
        return [
            curve.sites[knots | stays[curve.sites] | fixed]
            for curve, knots, stays, fixed in zip(
                curves, has_knot, wanted, self._fixed, strict=True
            )
        ]


def _n_coefficients(features: list[TrendFeature], sites: list[Indices]) -> int:
    return sum(f.order * (len(own) + 1) for f, own in zip(features, sites, strict=True))
