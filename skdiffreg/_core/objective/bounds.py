"""The bounds and the shapes that a solution keeps."""

import math
import numbers
from typing import Any

import numpy as np

Bounds = tuple[float, float]  # Infinite on a side that is open.
UNBOUNDED = (-math.inf, math.inf)
# For each shape, the order of the differences that keep one sign, and that sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def check_bounds(bounds: Any) -> Bounds | None:
    """Check ``(low, high)``; None stands for no bound on either side."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list | np.ndarray) or np.shape(np.array(bounds, object)) != (
        2,
    ):
        raise TypeError(
            f"bounds must be a pair (low, high), got {bounds!r}. For a fit that is not negative, "
            "pass (0, None)."
        )
    low, high = _check_side(bounds[0], -math.inf), _check_side(bounds[1], math.inf)
    if low > high:
        raise ValueError(f"bounds must have low <= high, got ({low}, {high}). Swap the two.")
    return None if (low, high) == UNBOUNDED else (low, high)


def _check_side(side: Any, open_end: float) -> float:
    if side is None:
        return open_end
    if isinstance(side, bool) or not isinstance(side, numbers.Real):
        raise TypeError(f"Each of bounds must be a number or None, got {side!r}.")
    if math.isnan(side) or side == -open_end:
        raise ValueError(f"bounds cannot have {side} there. Pass None for a side that is open.")
    return float(side)


def round_towards(number: float, dtype: np.dtype, side: int) -> float:
    """Return the nearest value of a type that is no less (``side`` 1) or no more (-1)."""
    with np.errstate(over="ignore"):
        rounded = dtype.type(number)
    wrong = float(rounded) < number if side > 0 else float(rounded) > number
    return np.nextafter(rounded, dtype.type(side * math.inf)) if wrong else rounded
