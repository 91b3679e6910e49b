"""The search for the least of a risk that is dear to evaluate, over ``log(beta / guess)``."""

import math
from collections.abc import Callable

REACH = math.log(300)  # The search ends this far from 0.

_FIRST_STEP = math.log(1.4)
# A smaller gain, in units of the noise's variance, is lost in the errors of the estimate.
_LEAST_GAIN = 1e-4
# A dip is shallow when its sides are within this share of its bottom.
_SHALLOW = 0.3


def line_search(risk: Callable[[float], float], start: float) -> float:
    """Walk downhill in growing steps until the risk stops falling, then fit a parabola."""
    values = {start: risk(start)}
    best = start
    for step in (_FIRST_STEP, -_FIRST_STEP):
        while (x := min(max(best + step, -REACH), REACH)) not in values:
            values[x] = risk(x)
            if not values[x] < values[best] - _LEAST_GAIN:
                break
            best, step = x, 1.4 * step
        if best != start:
            break
    while True:
        left = max((x for x in values if x < best), default=None)
        right = min((x for x in values if x > best), default=None)
        if left is None or right is None:
            return best
        # A parabola fits only a shallow dip. Until it is one, halve the steeper side.
        steeper = max(left, right, key=values.__getitem__)
        shallow = values[steeper] - values[best] <= _SHALLOW * abs(values[best])
        if shallow or abs(steeper - best) < _FIRST_STEP / 3:
            return _vertex(*((x, values[x]) for x in (left, best, right)))
        x = (best + steeper) / 2
        values[x] = risk(x)
        best = min(best, x, key=values.__getitem__)


def _vertex(*points: tuple[float, float]) -> float:
    """Return the lowest point of the parabola through three, if the middle one is the lowest."""
    (a, at_a), (b, at_b), (c, at_c) = points
    left, right = (b - a) * (at_c - at_b), (c - b) * (at_a - at_b)
    if not (left > 0 and right > 0):
        return b
    return b + ((c - b) * right - (b - a) * left) / (2 * (left + right))
