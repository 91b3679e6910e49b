"""The working-set method: add the knots that the dual calls for, and drop those that do nothing."""

import math
from typing import NamedTuple

import numpy as np

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._trend.certificate import TrendBound, missing_sites
from skdiffreg.regression._trend.problem import TrendFeature, TrendProblem
from skdiffreg.regression._trend.restricted import Optimum, minimise_on
from skdiffreg.regression._trend.space import Curve, Space

MAX_COEFFICIENTS = 6000  # A dense matrix has this side.

_MAX_PASSES = 100
_ROUGH = 1e-3  # From this tolerance up, fits only have to be ranked.


class Pass(NamedTuple):
    """The best fit on a working set, and how far it can be from the optimum."""

    space: Space
    optimum: Optimum
    lower: float  # A bound on the optimum.
    duals: list[Floats]

    @property
    def gap(self) -> float:
        """The most by which the objective can exceed the optimum."""
        return max(self.optimum.objective - self.lower, 0.0)

    def compliances(self) -> Floats:
        """Return how far the fit at each row gives way to a unit slope of the loss there.

        Times the loss's curvature, these are the leverages: the diagonal of the hat matrix.
        """
        forms = self.space.quadratic_forms(self.optimum.factors.inverse())
        del self.space.design  # It is large, and seldom needed again.
        return forms


def all_sites(feature: TrendFeature) -> Indices:
    """List every site of a feature."""
    return np.arange(feature.n_sites)


def make_curves(problem: TrendProblem, is_full: list[bool]) -> list[Curve]:
    """Return curves with every site or with none, if those are not too many."""
    pairs = zip(problem.features, is_full, strict=True)
    sites = [all_sites(feature) if full else np.arange(0) for feature, full in pairs]
    check_size(
        _n_coefficients(problem, sites),
        MAX_COEFFICIENTS,
        "The number of coefficients in all curves, and of levels outside the largest feature,",
        "Use a beta above 0, a higher order for convex curves, fewer features, or fewer levels.",
    )
    return list(map(Curve, problem.features, sites))


def make_bound(problem: TrendProblem, *, penalised: bool) -> TrendBound:
    """Return the bound for a beta above 0, or for a beta of 0."""
    curves = make_curves(problem, [not penalised] * len(problem.features))
    return TrendBound(Space(problem, curves, levels=False))


class WorkingSet:
    """Solve one problem for one beta after another, each from the last knots and fit."""

    def __init__(self, problem: TrendProblem, *, penalised: bool = True) -> None:
        self.problem, self._bound = problem, make_bound(problem, penalised=penalised)
        # Steps can be convex only if every node is a knot, so those start with them all.
        self._fixed = [not penalised or f.shape_order > f.order for f in problem.features]
        self._curves = make_curves(problem, self._fixed)
        self.sites = [curve.sites for curve in self._curves]
        self.fit: Floats | None = None
        self.n_passes = 0

    def polynomials(self, tol: float = _ROUGH) -> Pass:
        """Fit without knots. The largest dual is about the smallest beta that leaves none."""
        return self._pass(float(len(self.problem.targets)), tol)

    def solve(self, beta: float, tol: float, max_passes: int | None = None) -> Pass:
        """Make passes until the relative gap is within ``tol``."""
        lower, before, inner = 0.0, math.inf, tol
        for _ in range(max_passes or _MAX_PASSES):
            found = self._pass(beta, inner)
            found = found._replace(lower=(lower := max(lower, found.lower)))
            # Sites leave only while the objective falls, so that no set can come back.
            objective = found.optimum.objective
            falling, before = objective < before - tol * found.optimum.size, objective
            if self.is_within(found, tol):
                break
            if not self.exchange(found, beta, drop=falling):
                if inner < tol or tol >= _ROUGH:
                    break
                inner = 1e-2 * tol  # No knot is missing, so the multipliers lack digits.
        return found

    def prune(self, found: Pass, beta: float, tol: float) -> Pass:
        """Fit again without the sites that have no knot, so that their jumps are exactly 0."""
        self.sites = self._with_knots(found)
        pruned = self._pass(beta, 1e-3 * tol)
        pruned = pruned._replace(lower=max(pruned.lower, found.lower))
        is_as_good = pruned.gap <= 2 * found.gap and not self.is_within(found, tol)
        return pruned if self.is_within(pruned, tol) or is_as_good else found

    def is_within(self, found: Pass, tol: float) -> bool:
        """Tell whether a pass is proved good enough."""
        return found.gap <= tol * found.optimum.size + self.problem.invisible_gap

    def exchange(self, found: Pass, beta: float, *, drop: bool) -> bool:
        """Change the working set for the next pass, and tell whether it gained a site."""
        pairs = zip(found.space.curves, found.duals, strict=True)
        missing = [missing_sites(curve, duals, beta) for curve, duals in pairs]
        kept = self._with_knots(found) if drop else [curve.sites for curve in found.space.curves]
        sites = [
            np.union1d(*pair) if len(pair[1]) else pair[0]
            for pair in zip(kept, missing, strict=True)
        ]
        if _n_coefficients(self.problem, sites) > MAX_COEFFICIENTS:
            return False
        self.sites = sites
        return any(map(len, missing))

    def _pass(self, beta: float, tol: float) -> Pass:
        self._curves = [
            curve if np.array_equal(curve.sites, sites) else Curve(curve.feature, sites)
            for curve, sites in zip(self._curves, self.sites, strict=True)
        ]
        space = Space(self.problem, self._curves)
        optimum = minimise_on(space, beta, 1e-2 * tol, self.fit, rough=tol >= _ROUGH)
        del space.design, space.ridge  # They are large, and seldom needed again.
        lower, duals = self._bound.rate(optimum.multipliers, optimum.fit, beta)
        self.fit, self.n_passes = optimum.fit, self.n_passes + 1
        return Pass(space, optimum, max(lower, 0.0), duals)

    def _with_knots(self, found: Pass) -> list[Indices]:
        """Return the sites whose jump is not 0."""
        kept = [curve.sites for curve in found.space.curves]
        for j, sites in enumerate(kept):
            if len(sites) and not self._fixed[j]:
                has_knot = found.optimum.is_knot[found.space.blocks[j]][-len(sites) :]
                kept[j] = sites[has_knot]
        return kept


def _n_coefficients(problem: TrendProblem, sites: list[Indices]) -> int:
    pairs = zip(problem.features, sites, strict=True)
    n_levels = sum(factor.n_levels for factor in problem.factors[:-1])
    return n_levels + sum(feature.order * (len(own) + 1) for feature, own in pairs)
