"""The search for the parameter of least risk, on a logarithmic scale.

A risk is summed over the data, in units of the noise's variance.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats

TEMPERATURE = 16.0  # Differences of risk below this are mostly chance.
_STEP_GROWTH, _HALVINGS = 1.4, 2
_STEEP = 0.3  # A parabola fits a dip whose sides rise by less than this share of its bottom.
_PLATEAU = 0.05  # For each value: a rise this large is no plateau before finer detail.


class Range(NamedTuple):
    """Where a search starts, the ratio of its steps, and the ends that it keeps to."""

    start: float
    ratio: float
    low: float
    high: float


class Found(NamedTuple):
    """The best parameter, and whether the risk was still falling at an end of the range."""

    best: float
    at_end: bool


def minimise(
    risk: Callable[[float], float],
    span: Range,
    *,
    size: int | None = None,
    growth: float = _STEP_GROWTH,
    halvings: int = _HALVINGS,
) -> Found:
    """Step downhill until the risk rises, bisect there, and average what is near the least.

    Pass the ``size`` of the data for a risk that is jagged and may have plateaus, as one with
    counted degrees of freedom is. A smooth one takes fewer steps, which grow.
    """
    step = math.log(span.ratio)
    low, high = (math.log(end / span.start) / step for end in (span.low, span.high))
    risks: dict[float, float] = {}  # By the number of steps from the start.

    def visit(place: float) -> float:
        if place not in risks:
            risks[place] = risk(span.start * span.ratio**place)
        return risks[place]

    def best() -> float:
        return min(risks, key=risks.__getitem__)

    def clear_rise() -> float:
        return 0.0 if size is None else max(2 * TEMPERATURE, min(_PLATEAU * size, risks[best()]))

    visit(0.0)
    for end in (low, high):
        place, stride = 0.0, math.copysign(1.0, end)
        while place != end and (end == low or best() == place):
            place = min(max(place + stride, low), high)
            least, allowed = risks[best()], clear_rise()
            if not visit(place) < least + allowed:
                break
            stride *= growth if size is None else 1
    for _ in range(2 * halvings if size is None else halvings):
        centre, sides = best(), _neighbours(sorted(risks), best())
        # The side that rises less is tried first, and may settle the matter.
        for side in sorted(sides, key=risks.__getitem__):
            is_steep = risks[side] - risks[centre] > max(_STEEP * abs(risks[centre]), TEMPERATURE)
            if best() == centre and (size is not None or is_steep):
                visit((centre + side) / 2)
    places = sorted(risks)
    falling = any(risks[side] - risks[best()] > 1 for side in _neighbours(places, best()))
    at_end = best() in (low, high) and falling
    chosen = best() if best() == high else _soft_minimum(risks, best(), smooth=size is None)
    return Found(span.start * span.ratio**chosen, at_end)


def _neighbours(places: Sequence[float], place: float) -> list[float]:
    at = places.index(place)
    return [*places[max(at - 1, 0) : at], *places[at + 1 : at + 2]]


def _soft_minimum(risks: dict[float, float], best: float, *, smooth: bool) -> float:
    """Average places by their risk, which halves the loss of a jagged risk's minimum."""
    places = sorted(place for place in risks if math.isfinite(risks[place])) or [best]
    around = [best, *_neighbours(places, best)]
    if smooth and len(around) == 3:
        curvature, slope, _ = np.polyfit(around, [risks[each] - risks[best] for each in around], 2)
        return float(-slope / (2 * curvature)) if curvature > 0 else best
    if smooth or len(places) == 1:
        return best
    even = np.arange(places[0], places[-1] + 0.1, 0.125)
    rises = np.interp(even, places, [risks[place] for place in places])
    return float(np.average(even, weights=np.exp((rises.min() - rises) / TEMPERATURE)))


def most_stable(path: Iterable[tuple[float, Floats]]) -> tuple[float, float]:
    """Return the parameter of a path around which the solution changes least, and the last but one.

    The parameters fall in equal ratios. This is quasi-optimality in its global form: bias makes
    the solution move at large parameters, and noise at small ones.
    """
    parameters, changes, window = [], [], deque[Floats](maxlen=3)
    for parameter, solution in path:
        parameters.append(parameter)
        window.append(solution)
        if len(window) > 1:
            changes.append(norm(window[-1] - window[0]) / (len(window) - 1))
    return float(parameters[np.argmin(changes)]), float(parameters[-2])
