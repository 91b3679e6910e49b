"""The number of free knots, by Schwarz's criterion, and then the ridge, by leave-one-out."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skdiffreg._auto.risk import Trial, schwarz_penalty
from skdiffreg._auto.search import Criterion, count_grid, search
from skdiffreg._core.noise.model import NoiseModel, marginal_power, peak_std
from skdiffreg._core.noise.outliers import OUTLYING, find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import rms, robust_std
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.regression._free_knots.fit import AdditiveFit
from skdiffreg.regression._free_knots.intervals import knot_intervals
from skdiffreg.regression._free_knots.polish import Polished
from skdiffreg.regression._free_knots.problem import FreeKnotProblem, pose
from skdiffreg.regression._free_knots.ridge import RidgeFits
from skdiffreg.regression._free_knots.search import AdditiveSearch
from skdiffreg.regression._free_knots.solve import FreeKnotSolution, restore_units
from skdiffreg.regression._tuning.risk import (
    INTERPOLATING,
    held_out_trial,
    interpolates,
    spare_shares,
)
from skdiffreg.regression._tuning.strengths import search_ridge

MAX_AUTO_KNOTS = 256
# Once a table has a bend, one that is missed passes for noise and hides those of other features. So
# there the place of each further knot costs only this much, against 1 for a coefficient.
_FURTHER_PLACE_COST = 0.5
_KNOT_PARAMETERS = 3  # The noise that a knot takes up, with its place.
_MAX_REVIEWS = 4
_SETTLED = 1.2  # A penalty that would grow by less stays as it is.
_STRIDE = 8  # Knots that pay only together, as those of a cycle do, need long steps.
_SPIKE_WINDOW = 15  # A rise of a curve over less than half so many rows is a spike.


class Evidence(NamedTuple):
    """What the rows are worth against the noise."""

    draws: Floats  # How many of the noise each row stands for.
    noise_of: Callable[[Floats, float], NoiseModel]  # From a fit and its number of parameters.
    inflation: float = 1.0  # A further factor on the noise's variance.


class KnotCounter:
    """The trials of each number of knots. ``unexplained`` is a misfit that no knot can lower."""

    def __init__(self, problem: FreeKnotProblem, solver: str, unexplained: float = 0.0) -> None:
        self.search = AdditiveSearch(problem, solver)
        self._unexplained = unexplained
        self._rough = cache(self.search.rough)

    def best(self, inflation: float) -> Polished:
        """Return the best fit, where the noise multiplies a knot's penalty by ``inflation``."""
        problem = self.search.problem
        spare_rows = len(problem.target) - problem.n_polynomial - 1
        limit = min(max(spare_rows // problem.knot_dof, 0), MAX_AUTO_KNOTS)
        penalty = inflation * schwarz_penalty(problem.n_samples)
        criterion = Criterion(penalty, expected=math.inf, long_run=inflation)
        grid = count_grid(0, limit, 0, _STRIDE)
        count = int(search(lambda k: self._rate(self._rough(int(k))), grid, criterion).strength)
        # A badly placed knot can look like the need for another, so a lone curve is finished twice.
        counts = [count - 1, count] if count and len(problem.features) == 1 else [count]
        finished = [self.search.finish(self._rough(each)) for each in counts]
        return min(finished, key=lambda each: criterion.risk(self._rate(each.fit)))

    def _rate(self, fit: AdditiveFit) -> Trial:
        """Return the deviance at an unknown noise level, and the dof corrected for few samples."""
        problem = self.search.problem
        n_coefficients = problem.n_polynomial + fit.n_knots
        n_places = float(fit.n_knots)
        if fit.n_knots and len(problem.features) > 1:
            n_places = 1 + _FURTHER_PLACE_COST * (fit.n_knots - 1)
        spare = max(problem.n_samples - n_coefficients - fit.n_knots - 1, 1)
        dof = (n_coefficients + n_places) * problem.n_samples / spare
        misfit = max((fit.misfit + self._unexplained) / problem.exact, 1)
        return Trial(problem.n_samples * math.log(misfit), dof)


def fit_free_knots(
    X: Floats,
    y: Floats,
    weights: Floats,
    n_knots: int | None,
    order: int,
    *,
    ridge: float | None = 0.0,
    solver: str = "fast",
    evidence: Evidence | None = None,
    start: FreeKnotSolution | None = None,
) -> FreeKnotSolution:
    """Fit a sum of splines of ``order``, one for each feature, with ``n_knots`` knots in all.

    Fewer are used if more gain nothing. A count or a ``ridge`` of None is chosen. The rows are
    distinct, and their positive weights count repetitions. The knots of a ``start`` are only moved.
    """
    evidence = evidence or Evidence(np.ones(len(y)), lambda fit, n_parameters: NoiseModel(0.0))
    problem = pose(X, y, weights, order, float(evidence.draws.sum()))
    if not problem.features:
        errors = problem.target - np.average(problem.target, weights=weights)
        found = Polished(AdditiveFit([], problem.roots * errors), 0, True)
    elif start is not None:
        knots = [(start.knots[f.column] - f.origin) / f.span for f in problem.features]
        found = AdditiveSearch(problem, solver).from_knots(knots)
    elif n_knots is not None:
        knot_search = AdditiveSearch(problem, solver)
        found = knot_search.with_count(n_knots)._replace(n_steps=knot_search.n_iter)
    else:
        found = _choose_knots(problem, solver, evidence)

    n_parameters = _n_parameters(problem, found.fit)
    intervals = None
    if X.shape[1] == 1:
        intervals = _intervals(problem, found.fit, evidence)
    if problem.features and (ridge or (ridge is None and len(problem.features) > 1)):
        fits = RidgeFits(problem, found.fit.knots)
        ridge = ridge or _choose_ridge(problem, fits, evidence.draws)
        if ridge:
            found = found._replace(fit=fits.fit(ridge))
            n_parameters = fits.leverages(ridge).sum() + (_KNOT_PARAMETERS - 1) * found.fit.n_knots
    return replace(
        restore_units(problem, found, X, y, weights, is_shrunk=bool(ridge)),
        intervals=intervals,
        noise=_noise(problem, found.fit, evidence, n_parameters),
        ridge=ridge or 0.0,
    )


def _choose_knots(problem: FreeKnotProblem, solver: str, evidence: Evidence) -> Polished:
    """Search, and again without the outliers if they have got knots of their own."""
    found = _count_knots(KnotCounter(problem, solver), evidence)
    excess = _chased_outliers(problem, found.fit)
    if not excess.any():
        return found
    # The outliers still weigh on the curves, so a knot has to stand out from their noise too.
    cleaned = replace(problem, target=problem.target - excess)
    unexplained = float(np.sum((problem.roots * excess) ** 2))
    again = _count_knots(KnotCounter(cleaned, solver, unexplained), evidence)
    fit = AdditiveSearch(problem, solver).on_knots(again.fit.knots)
    return Polished(fit, found.n_steps + again.n_steps, again.converged)


def _count_knots(counter: KnotCounter, evidence: Evidence) -> Polished:
    """Raise the penalty for as long as the residuals show uneven or correlated noise."""
    problem = counter.search.problem
    inflation = evidence.inflation
    found = counter.best(inflation)
    for _ in range(_MAX_REVIEWS):  # The residuals of fewer knots show the noise better.
        noise = _noise(problem, found.fit, evidence, _n_parameters(problem, found.fit))
        if not (found.fit.n_knots and noise.std):
            break
        wanted = _long_run(problem, noise, evidence)
        if len(problem.features) == 1:  # With more, a knot's rows mix all levels.
            wanted *= (peak_std(noise) / noise.std) ** 2
        if wanted < _SETTLED * inflation:
            break
        inflation = wanted
        found = counter.best(inflation)
    return found._replace(n_steps=counter.search.n_iter)


def _chased_outliers(problem: FreeKnotProblem, fit: AdditiveFit) -> Floats:
    """Return by how much each outlier stands out, or all 0 if the fit follows none of them.

    An outlier lies far from its neighbours along a feature, once the other curves are taken away.
    """
    excess = np.zeros(len(problem.target))
    if fit.misfit <= problem.exact or not fit.n_knots:
        return excess
    errors = fit.residual / problem.roots
    is_chased = False
    for feature, spline in zip(problem.features, fit.splines, strict=True):
        by_place = np.argsort(feature.node_of_row, kind="stable")
        curve = spline(feature.nodes)[feature.node_of_row[by_place]]
        partial = curve + errors[by_place]
        # In sparse, clean data a true peak stands out too, but by less than the curve's spread.
        least_std = robust_std(partial - np.median(partial)) / OUTLYING
        found = find_outliers(Readings(partial[None]), NoiseModel(max(rms(errors), least_std)))
        # At an end, a steep curve cannot be told from an outlier.
        found = found.take((found.places > 0) & (found.places < len(partial) - 1))
        rows = by_place[found.places]
        heights = partial[found.places] - found.medians
        excess[rows] = np.where(np.abs(heights) > np.abs(excess[rows]), heights, excess[rows])
        spikes = curve - ndimage.median_filter(curve, _SPIKE_WINDOW)
        is_chased |= bool(np.any(spikes[found.places] / heights > 1 / 4))
    return excess * is_chased


def _choose_ridge(problem: FreeKnotProblem, fits: RidgeFits, draws: Floats) -> float:
    def try_ridge(ridge: float) -> Trial:
        leverages = fits.leverages(ridge)
        dof = float(leverages.sum())
        if interpolates(dof, problem.n_samples):
            return INTERPOLATING
        fit = fits.fit(ridge)
        left_out = fit.residual / spare_shares(leverages / draws, dof / problem.n_samples)
        held_out = float(left_out @ left_out)
        return held_out_trial(fit.misfit, held_out, problem.n_samples, problem.exact)

    return search_ridge(try_ridge, problem.n_samples, Run())


def _intervals(problem: FreeKnotProblem, fit: AdditiveFit, evidence: Evidence) -> Floats:
    """Return the intervals of the knots of a lone feature, in its own units."""
    if not fit.n_knots:
        return np.zeros((0, 2))
    [feature] = problem.features
    noise = _noise(problem, fit, evidence, _n_parameters(problem, fit))
    long_run = _long_run(problem, noise, evidence)
    return feature.origin + feature.span * knot_intervals(problem, fit, long_run)


def _noise(
    problem: FreeKnotProblem, fit: AdditiveFit, evidence: Evidence, n_parameters: float
) -> NoiseModel:
    values = problem.offset + problem.scale * (problem.target - fit.residual / problem.roots)
    return evidence.noise_of(values, n_parameters)


def _n_parameters(problem: FreeKnotProblem, fit: AdditiveFit) -> float:
    return problem.n_polynomial + _KNOT_PARAMETERS * fit.n_knots


def _long_run(problem: FreeKnotProblem, noise: NoiseModel, evidence: Evidence) -> float:
    return evidence.inflation * float(marginal_power(noise, len(problem.target))[0])
