"""How many knots the data supports, by Schwarz's criterion with a known noise level."""

import math
from collections.abc import Sequence

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Indices
from skdiffreg.approximation._pursuit.problem import KnotModel, KnotProblem
from skdiffreg.approximation._pursuit.search import KnotSearch

MAX_AUTO_KNOTS = 256

_SECOND_LOOKS = 3
_PLACE_COST = 2.0  # Against 1 for a coefficient: the best of many places fits noise better.


def penalty(model: KnotModel, n_known: int, n_knots: int, n_sharing: int) -> float:
    """Return what one signal's parameters cost, in units of the noise variance.

    ``n_sharing`` signals split the cost of the knots' places.
    """
    if model.boundary == "free":
        n_coefficients = n_knots + model.order
    else:
        n_coefficients = max(1, n_knots + model.has_sum)
    return math.log(max(n_known, 8)) * (n_coefficients + _PLACE_COST * n_knots / n_sharing)


def choose_n_knots(problems: Sequence[KnotProblem], noise_std: float) -> int:
    """Return the number of knots with the lowest criterion, summed over ``problems``.

    The number doubles until the criterion rises, and then falls in small steps. Knots that pay
    only as a group are found that way, where adding one at a time would stop short of them.
    """
    searches = [KnotSearch(problem) for problem in problems]
    knots: list[Indices] = [np.zeros(0, np.intp) for _ in problems]
    capacity = max(search.capacity for search in searches)
    limit = min(capacity, MAX_AUTO_KNOTS)
    sizes = np.array([p.scale * math.sqrt(p.weight_scale) for p in problems])
    largest = max(sizes.max(), noise_std)
    shares, variance = (sizes / largest) ** 2, (noise_std / largest) ** 2
    losses: dict[int, float] = {}

    def visit(count: int, thorough: bool = False) -> float:
        """Record the criterion at ``count`` knots, and return its misfit term."""
        misfit = cost = 0.0
        for i, (search, problem) in enumerate(zip(searches, problems, strict=True)):
            knots[i], own = search.resize(knots[i], min(count, search.capacity))
            own = min(own, search.run(count).misfit) if thorough else own
            misfit += shares[i] * max(own, problem.exact)
            n_known, n_signals = problem.data.shape
            cost += variance * n_signals * penalty(problem.model, n_known, count, n_signals)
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
    if best() == limit < capacity:
        warn(
            f"n_knots='auto' chose {limit}, the most that it tries. The data may be free of "
            "noise, or its noise correlated. Pass n_knots, or a larger noise_std."
        )
    return best()
