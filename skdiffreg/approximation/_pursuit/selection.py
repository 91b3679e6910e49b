"""How many knots the data supports, by Schwarz's criterion."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from skdiffreg._auto.noise.spectrum import variogram
from skdiffreg._auto.risk import PLACE_COST, KnotDof, schwarz_penalty
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel, tail_std, variance_map
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.problem import KnotModel, KnotProblem
from skdiffreg.approximation._pursuit.rules import Fit
from skdiffreg.approximation._pursuit.search import KnotSearch

MAX_AUTO_KNOTS = 256

_SECOND_LOOKS = 3
_DRIFTING = 0.1  # Noise that is correlated over this share of the samples is a random walk.
_FEW = 10  # A variance that is estimated from this many samples is doubled, since it is often low.
_CHANCE = 5.0  # The log of an estimate from n samples strays by less than this over sqrt(n).

# From the index of a signal and its fit, to the criterion's terms for the misfit and the knots.
_Criterion = Callable[[int, Fit, int], tuple[float, float]]


def count_parameters(model: KnotModel, n_knots: int, n_sharing: int) -> float:
    """Return the parameters of one signal. ``n_sharing`` signals split the knots' places."""
    n_coefficients = max(1, n_knots + model.has_sum)
    if model.boundary == "free":
        n_coefficients = n_knots + model.order
    return n_coefficients + PLACE_COST * n_knots / n_sharing


def relative_stds(examples: Sequence[Readings]) -> Floats:
    """Return each signal's noise over that of all, or 1 if chance explains the difference."""
    stds = np.array([variogram([each], [1])[0] for each in examples if len(examples) > 1])
    if not stds.any():
        return np.ones(len(examples))
    ratios = np.where(stds > 0, stds / np.median(stds[stds > 0]), 1)
    counts = np.array([len(each.known) for each in examples])
    return np.where(np.abs(np.log(ratios)) * np.sqrt(counts) > _CHANCE, ratios, 1.0)


def knot_dof(model: KnotModel, examples: Sequence[Readings], noise: NoiseModel) -> KnotDof:
    """Prepare to count the noise that fits of these signals take up, by their knots' nodes."""
    variances = np.mean([each.to_caller(variance_map(noise, each)) for each in examples], axis=0)
    return KnotDof(noise, variances[model.to_samples(np.arange(model.n_nodes))])


def choose_n_knots(
    problems: Sequence[KnotProblem],
    examples: Sequence[Readings],
    noise: NoiseModel,
    *,
    is_estimated: bool,
) -> int:
    """Return the number of knots with the lowest criterion, summed over ``problems``.

    There is one problem for each of the ``examples``, or one for them all.
    """
    model, searches = problems[0].model, [KnotSearch(problem) for problem in problems]
    groups = [[each] for each in examples] if len(problems) == len(examples) else [list(examples)]
    dofs = [knot_dof(model, group, noise) for group in groups]
    std = tail_std(noise) if model.n_samples > model.order else 0.0
    if is_estimated:
        std *= math.sqrt(1 + (_FEW / sum(len(each.known) for each in examples)) ** 2.5)
    largest = max(std, *(problem.unit for problem in problems))

    def criterion(index: int, fit: Fit, n_knots: int) -> tuple[float, float]:
        problem = problems[index]
        n_known, n_signals = problem.data.shape
        count = count_parameters(model, n_knots, n_signals)
        misfit, dof = fit.misfit, dofs[index](count, problem.known[fit.knots])
        if model.order == 1 and dofs[index].long_run > 1 + _DRIFTING * n_known:
            misfit = _misfit_of_steps(searches[index], fit.knots)
            dof = count * (1 - noise.correlation)
        misfit = (problem.unit / largest) ** 2 * max(misfit, problem.exact)
        return misfit, (std / largest) ** 2 * n_signals * schwarz_penalty(n_known) * dof

    capacity = max(search.capacity for search in searches)
    count = _best_count(searches, criterion, limit := min(capacity, MAX_AUTO_KNOTS))
    if count == limit < capacity:
        warn(
            f"n_knots='auto' chose {limit}, the most that it tries. For change points use "
            "segment, which has no such limit. If the data is free of noise, pass n_knots or a "
            "larger noise_std; if its noise is correlated, pass noise='correlated'."
        )
    return count


def _misfit_of_steps(search: KnotSearch, knots: Indices) -> float:
    """Return the misfit of the differences, which is the likelihood's under a random walk."""
    problem = search.problem
    steps = np.delete(np.diff(problem.data, axis=0), knots - 1, axis=0)
    weights = np.delete(1 / (1 / problem.weights[1:] + 1 / problem.weights[:-1]), knots - 1)
    return float(weights @ np.sum(steps * steps, axis=1))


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
            knots[i] = fit.knots
            if thorough:
                fit = min(fit, search.run(count), key=lambda each: each.misfit)
            terms = criterion(i, fit, count)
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
