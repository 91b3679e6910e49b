"""How many knots the data supports, by Schwarz's criterion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.memory import innovation_loss, long_run_variance
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.problem import KnotModel, KnotProblem
from skdiffreg.approximation._pursuit.rules import Fit
from skdiffreg.approximation._pursuit.search import KnotSearch, make_space

MAX_AUTO_KNOTS = 256

_SECOND_LOOKS = 3
_PLACE_COST = 2.0  # Against 1 for a coefficient: the best of many places fits noise better.
# Fitted memory takes up part of any trend, so with it a knot gains less, and is to cost less.
_MEMORY_PRICE = 2 / 3
_SWINGS_PER_KNOT = 5  # A knot seeks out the noise's slow swings, and takes as much as 5 parameters.

# From a fit and the `penalty` of each of its signals, to the terms for its misfit and its knots.
_Criterion = Callable[[KnotSearch, Fit, float], tuple[float, float]]


def penalty(model: KnotModel, n_known: int, n_knots: int, n_sharing: int) -> float:
    """Return what one signal's parameters cost, in units of the noise variance.

    ``n_sharing`` signals split the cost of the knots' places.
    """
    if model.boundary == "free":
        n_coefficients = n_knots + model.order
    else:
        n_coefficients = max(1, n_knots + model.has_sum)
    return math.log(max(n_known, 8)) * (n_coefficients + _PLACE_COST * n_knots / n_sharing)


def memory_loss(residual: Floats, weights: Floats | None, noise_std: float, cost: float) -> float:
    """Return one signal's criterion under correlated noise, given its `penalty`.

    The variance is fitted too, and vanishes as the knots near the samples in number. So the cost
    grows towards that point, and the innovations count as at least half of ``noise_std``.
    """
    n = len(residual) if weights is None else np.count_nonzero(weights)
    spare = max(n - cost / math.log(max(n, 8)), 1)
    return innovation_loss(residual, weights, noise_std / 2) + _MEMORY_PRICE * cost * math.sqrt(
        n / spare
    )


def choose_n_knots(problems: Sequence[KnotProblem], noise_std: float, noise: str) -> int:
    """Return the number of knots with the lowest criterion, summed over ``problems``."""
    model, searches = problems[0].model, [KnotSearch(problem) for problem in problems]
    capacity = max(search.capacity for search in searches)
    limit = min(capacity, MAX_AUTO_KNOTS)
    if model.n_samples <= model.order:  # Nothing tells noise from signal.
        noise_std = 0.0
    if noise == "white" or noise_std == 0:
        count = _best_count(searches, _white_criterion(problems, noise_std), limit)
    else:
        count = _best_count(searches, partial(_memory_terms, noise_std), limit)
        if count and model.order > 1:
            # Least squares misses a corner by a few samples, and the innovations there ask for a
            # second knot. So each knot must also stand out from the long sums of the noise.
            level = math.hypot(*(_long_run_std(search, count) for search in searches))
            noise_std = max(noise_std, level / math.sqrt(len(searches)))
        # Memory never speaks for a knot that white noise would explain.
        count = _best_count(searches, _white_criterion(problems, noise_std), count)
    if count == limit < capacity:
        warn(
            f"n_knots='auto' chose {limit}, the most that it tries. For change points use "
            "segment, which has no such limit. If the data is free of noise, pass n_knots or a "
            "larger noise_std; if its noise has memory, pass noise='correlated'."
        )
    return count


def _white_criterion(problems: Sequence[KnotProblem], noise_std: float) -> _Criterion:
    """Weigh the misfit against the noise variance, in the unit of the largest signal."""
    largest = max(noise_std, *(problem.unit for problem in problems))

    def terms(search: KnotSearch, fit: Fit, cost: float) -> tuple[float, float]:
        problem = search.problem
        misfit = (problem.unit / largest) ** 2 * max(fit.misfit, problem.exact)
        return misfit, (noise_std / largest) ** 2 * problem.data.shape[1] * cost

    return terms


def _memory_terms(
    noise_std: float, search: KnotSearch, fit: Fit, cost: float
) -> tuple[float, float]:
    problem, residuals = search.space.problem, _residuals(search, fit.knots)
    floor = max(noise_std / problem.unit, 2 * math.sqrt(problem.exact / len(problem.known)))
    loss = sum(memory_loss(residual, problem.weights, floor, cost) for residual in residuals)
    price = len(residuals) * _MEMORY_PRICE * cost
    return loss - price, price


def _long_run_std(search: KnotSearch, count: int) -> float:
    problem, residuals = search.space.problem, _residuals(search, search.run(count).knots)
    n_parameters = problem.order + _SWINGS_PER_KNOT * count
    variances = [long_run_variance(each, problem.weights, n_parameters) for each in residuals]
    return problem.unit * math.sqrt(np.mean(variances))


def _residuals(search: KnotSearch, knots: Indices) -> list[Floats]:
    """Return what the best fit on ``knots`` leaves of each signal."""
    problem, signals = search.space.problem, search.problem.data.T
    spaces = [search.space]
    if len(signals) > 1:
        spaces = [make_space(replace(problem, data=f[:, None])) for f in signals]
    fits = [space.solution(knots).values[problem.known] for space in spaces]
    return list(signals - fits)


def _best_count(searches: list[KnotSearch], criterion: _Criterion, limit: int) -> int:
    """Double the number of knots until the criterion rises, and then lower it in small steps.

    Knots that pay only as a group are found that way, where adding one at a time would stop short.
    """
    knots: list[Indices] = [np.zeros(0, np.intp) for _ in searches]
    losses: dict[int, float] = {}

    def visit(count: int, thorough: bool = False) -> float:
        """Record the criterion at ``count`` knots, and return its misfit term."""
        misfit = cost = 0.0
        for i, search in enumerate(searches):
            fit = search.resize(knots[i], min(count, search.capacity))
            knots[i], (n_known, n_signals) = fit.knots, search.problem.data.shape
            if thorough:
                fit = min(fit, search.run(count), key=lambda each: each.misfit)
            terms = criterion(search, fit, penalty(search.problem.model, n_known, count, n_signals))
            misfit, cost = misfit + terms[0], cost + terms[1]
        losses[count] = min(misfit + cost, losses.get(count, math.inf))
        return misfit

    def best() -> int:
        return min(sorted(losses), key=losses.__getitem__)

    count = 0
    visit(count)
    while count < min(limit, 2 * best() + 8):
        count = min(limit, max(8, 2 * count))
        visit(count)
    while count > 1:
        count -= 1 + count // 32
        if visit(count) > losses[best()]:  # Fewer knots can only fit worse.
            break
    # A badly placed knot can look like the need for another, so the runner-up gets a full search.
    for _ in range(_SECOND_LOOKS):
        if 1 < (count := best()) < limit:
            visit(count - 1, thorough=True)
        if best() == count:
            break
    return best()
