"""Stein's unbiased estimate of a signal's error, and the searches for the betas of least risk."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np

from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.problem import SignalProblem

_TEMPERATURE = 16.0  # In noise variances: differences of SURE below this are mostly chance.


def stein_risk(
    problem: SignalProblem, values: Floats, freedom: float, noise_std: float, unit: float
) -> float:
    """Estimate the weighted squared error of one row's solution, in ``unit ** 2``.

    SURE is ``misfit + noise_std ** 2 * (2 * freedom - n_known)``.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        residual = (problem.data[0] - values[0]) / unit
        weights = problem.weights
        known = problem.n_known
        misfit = np.einsum("i,i", residual, residual if weights is None else weights * residual)
        penalty = np.square(noise_std / unit) * (2 * min(freedom, known) - known)
        return float(misfit + penalty)


def _soft_minimum(places: Floats, risks: Floats) -> Floats:
    """Average places by their risk. SURE is jagged, and this halves the loss of its minimum."""
    return np.average(places, axis=0, weights=np.exp((risks.min() - risks) / _TEMPERATURE))


def search_beta(
    risk: Callable[[float], float],
    problems: Sequence[SignalProblem],
    top: float,
    pull: float,
    least: float,
) -> tuple[float, bool]:
    """Walk down in long steps until the risk has turned, then halve the step twice.

    ``risk`` is summed over ``problems``, in units of the noise's variance, and ``top`` leaves them
    no knot. ``pull`` is the deviation of the loss's slope: for squares, that of the noise. The walk
    ends at ``least`` times one sample's pull. Returns the best beta, and whether the risk was
    still falling there.
    """
    order, n = problems[0].order, problems[0].data.shape[1]
    stride, size = 2.0 ** (order + 1), sum(problem.n_known for problem in problems)
    risks: dict[float, float] = {}

    def visit(place: float) -> None:
        risks[place] = risk(top * stride**-place)

    def best() -> float:
        return min(risks, key=risks.__getitem__)

    def place_of(multiple: float) -> float:
        """Count the strides from ``top`` down to a multiple of one sample's noise."""
        return math.log(top / noise_beta(problems[0], pull, order) / multiple, stride)

    # A beta that leaves pure noise no knot is seldom too small, so the walk starts there.
    first = max(0, math.floor(place_of(math.sqrt(n) * (n / 4) ** (order - 1))))
    last = max(first + 1, math.ceil(place_of(least)))
    for place in range(first, last + 1):
        visit(place)
        # A plateau of high risk may hide fine detail further down, so it takes a clear rise.
        if risks[place] - risks[best()] > max(2 * _TEMPERATURE, min(size / 20, risks[best()])):
            break
    while best() == min(risks) > 0:
        visit(best() - 1)
    for step in (0.5, 0.25):
        # The side on which the risk rises less is tried first, and may settle the matter.
        centre = best()
        for side in sorted((1, -1), key=lambda side: risks.get(centre + 2 * side * step, math.inf)):
            if best() == centre and 0 <= centre + side * step <= last:
                visit(centre + side * step)
    places, found = np.array(sorted(risks.items())).T
    even = np.arange(places[0], places[-1] + 0.1, 0.125)
    chosen = float(_soft_minimum(even, np.interp(even, places, found))) if best() > 0 else 0
    return top * stride**-chosen, best() == last


def noise_beta(problem: SignalProblem, noise_std: float, order: int) -> float:
    """Return the weight of ``D_order`` that is about as strong as one sample's noise."""
    uneven = problem.grid is not None and problem.data.shape[1] > 1
    step = np.median(np.diff(problem.nodes)) if uneven else 1.0
    weight = 1.0 if problem.weights is None else problem.weights.mean()
    return float(noise_std * math.sqrt(weight) * (step / 2) ** (order - 1))


def search_pair(
    risk: Callable[[float, float], float], given: tuple[float | None, float | None], *units: float
) -> tuple[float, float, bool]:
    """Choose the betas that are not ``given``, in octaves above their ``units``.

    A coarse grid finds the basin, since the risk is flat wherever one part is unused, and a
    compass search descends it. Also returns whether a beta ended at the bottom of its range.
    """
    lowest, highest = -5, 40
    risks: dict[tuple[float, ...], float] = {}

    def betas(place: tuple[float, ...]) -> list[float]:
        return [
            unit * 2**octave if beta is None else beta
            for beta, unit, octave in zip(given, units, place, strict=True)
        ]

    def best_of(places: Iterable[tuple[float, ...]]) -> tuple[float, ...]:
        for place in places:
            if place not in risks and lowest <= min(place) <= max(place) <= highest:
                risks[place] = round(risk(*betas(place)), 6)  # Rounding must not break a tie.
        return min(risks, key=risks.__getitem__)

    coarse = ((1, 3), (2, 5, 8, 11))
    axes = [octaves if beta is None else (0,) for beta, octaves in zip(given, coarse, strict=True)]
    best = best_of(product(*axes))
    for step in (1.0, 0.5):
        moves: list[tuple[float, float]] = []
        if given[0] is None:
            moves += [(step, 0), (-step, 0)]
        if given[1] is None:
            moves += [(0, 2 * step), (0, -2 * step)]
        centre = None
        while best != centre:
            centre = best
            best = best_of([(centre[0] + first, centre[1] + second) for first, second in moves])
    chosen = _soft_minimum(np.array([*risks]), np.array([*risks.values()]))
    first, second = betas(tuple(chosen))
    return float(first), float(second), min(best) <= lowest
