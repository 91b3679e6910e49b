"""The shape and the bounds that a solution keeps."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdiffreg._core.calculus import run_lengths
from skdiffreg._core.input.parameters import check_choice
from skdiffreg._core.objective.bounds import SHAPES, UNBOUNDED, Bounds, round_towards
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._signals.problem import SignalProblem

_TOUCHING = 1e-10  # Of the values' range: nearer than this, a limit is taken to bind.


@dataclass(frozen=True)
class Limits:
    """``low <= u <= high`` and, unless ``level`` is 0, ``sign * D_level u >= 0``.

    The bounds are numbers, or, in the units of a block, columns with one for each row.
    """

    level: int = 0
    sign: int = 1
    low: Any = -math.inf
    high: Any = math.inf

    def __bool__(self) -> bool:
        return self.level > 0 or self.is_bounded

    @property
    def is_bounded(self) -> bool:
        """Whether there is a bound on either side."""
        return bool(np.count_nonzero((self.low > -math.inf) | (self.high < math.inf)))

    def on_link(self, loss: Loss) -> "Limits":
        """Return the same limits on the scale of a loss's link, which keeps a monotone shape."""
        return Limits(self.level, self.sign, *loss.link_bounds((self.low, self.high)))

    def in_units(self, offset: Floats | float, unit: Floats | float) -> "Limits":
        """Return the same limits for ``(u - offset) / unit``."""
        return Limits(
            self.level, self.sign, (self.low - offset) / unit, (self.high - offset) / unit
        )

    def enforce(self, values: Floats, dtype: np.dtype, *, even: bool) -> Floats:
        """Round rows in order of position to ``dtype``, so that rounding breaks no limit."""
        if self.level == 1:
            values = self.sign * np.maximum.accumulate(self.sign * values, axis=1)
        if self.level == 2 and even and dtype == np.float64 and values.shape[1] > 2:
            floor, ceiling = sorted((self.sign * self.low, self.sign * self.high))
            values = self.sign * _exactly_convex(self.sign * values, floor, ceiling)
        if not self.is_bounded:
            return values.astype(dtype, copy=False)
        low, high = round_towards(self.low, dtype, 1), round_towards(self.high, dtype, -1)
        return np.clip(values.astype(dtype), min(low, high), high)

    def dof(self, values: Floats, problem: SignalProblem, is_knot: Mask) -> int:
        """Count the directions in which a solution can move with its knots and binding limits.

        Each stretch on which a limit binds takes away the coefficients that it fixes.
        """
        order = problem.order
        if not self:
            return int(np.count_nonzero(is_knot)) + order
        near, steps = _TOUCHING * float(np.ptp(values)), np.diff(problem.nodes)
        tight = {0: (values <= self.low + near) | (values >= self.high - near), order: ~is_knot}
        if self.level == 1 and order > 1:
            tight[1] = np.abs(np.diff(values)) <= near
        elif self.level == 2 and order != 2:
            tight[2] = np.abs(np.diff(np.diff(values) / steps)) * steps[1:] <= near
        top = max(tight)
        count = float(top + np.count_nonzero(~tight.pop(top)))
        for level, marks in tight.items():
            count -= np.minimum(1, (top - level) / run_lengths(marks)[marks]).sum()
        return max(round(count), 0)


def make_limits(constraint: Any, bounds: Bounds | None, loss: Loss) -> Limits:
    """Check ``constraint``, and that it and ``bounds`` suit the loss."""
    shape = check_choice(constraint, "constraint", (None, *SHAPES))
    level, sign = (0, 1) if shape is None else SHAPES[shape]
    (low, high), (least, most) = bounds or UNBOUNDED, loss.support
    if level == 2 and loss.has_link:
        raise ValueError(
            f"constraint={shape!r} does not go with loss={loss.name!r}, which fits the mean "
            "through a link and so keeps only 'increasing' or 'decreasing'. Use another loss."
        )
    return Limits(level, sign, low if low > least else -math.inf, high if high < most else math.inf)


def _exactly_convex(values: Floats, floor: float, ceiling: float) -> Floats:
    """Rebuild evenly spaced rows from slopes that add up exactly, where that is harmless."""
    quantum = np.spacing(4 * np.abs(values).max(axis=1, keepdims=True))
    slopes = np.maximum.accumulate(np.round(np.diff(values) / quantum), axis=1)
    rebuilt = np.cumsum(np.hstack([np.round(values[:, :1] / quantum), slopes]), axis=1)
    with np.errstate(over="ignore"):
        rebuilt -= np.maximum(rebuilt.max(axis=1, keepdims=True) - np.floor(ceiling / quantum), 0)
        rebuilt = quantum * np.maximum(rebuilt, np.ceil(floor / quantum))
    is_harmless = np.abs(rebuilt - values).max(axis=1) <= _TOUCHING * np.ptp(values, axis=1)
    return np.where(is_harmless[:, None], rebuilt, values)
