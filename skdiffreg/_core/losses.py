"""The losses that measure a misfit, and the bounds that a solution keeps."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdiffreg._core.input.parameters import check_choice, check_number
from skdiffreg._core.typing import Floats, Mask

LOSSES = ("squared", "huber", "quantile", "poisson")

_HUBER_DELTA = 1.345  # In units of the noise: 95% as efficient as squares on normal noise.
_OUTLIER_DELTAS = 3

Bounds = tuple[float, float]  # Infinite on a side that is open.


@dataclass(frozen=True)
class Loss:
    """A checked loss. Huber's ``delta`` is infinite until `at_noise` sets it."""

    name: str = "squared"
    quantile: float = 0.5
    delta: float = math.inf

    def at_noise(self, noise_std: float) -> "Loss":
        """Return the loss for a noise level, on which only Huber's depends."""
        return replace(self, delta=_HUBER_DELTA * noise_std) if self.name == "huber" else self

    def check_data(self, values: Floats, name: str) -> None:
        """Refuse values that this loss cannot measure."""
        if self.name == "poisson" and (values < 0).any():
            raise ValueError(
                f"{name} has the negative value {np.nanmin(values):g}, but loss='poisson' needs "
                "counts. Pass them before any background is subtracted, or use another loss."
            )

    def outliers(self, data: Floats, values: Floats, weights: Floats | None) -> Mask | None:
        """Mark the samples that lie far out on the straight flanks of Huber's loss."""
        if self.name != "huber":
            return None
        sizes = np.abs(data - values) * (1.0 if weights is None else np.sqrt(weights))
        return np.asarray(sizes > _OUTLIER_DELTAS * self.delta)


SQUARED = Loss()


def check_loss(loss: Any, quantile: Any = 0.5, choices: tuple[str, ...] = LOSSES) -> Loss:
    """Check ``loss`` and the ``quantile`` that goes with it."""
    name, level = check_choice(loss, "loss", choices), quantile
    if not isinstance(level, numbers.Real) or 0 < float(level) < 1:
        level = check_number(level, "quantile")
    else:
        raise ValueError(f"quantile must lie between 0 and 1, got {level}. The median is 0.5.")
    if name != "quantile" and level != 0.5:
        raise ValueError(
            f"quantile={level} has no effect with loss={name!r}. Pass loss='quantile'."
        )
    return Loss(name, level)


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
    return None if (low, high) == (-math.inf, math.inf) else (low, high)


def _check_side(side: Any, open_end: float) -> float:
    if side is None:
        return open_end
    if isinstance(side, bool) or not isinstance(side, numbers.Real):
        raise TypeError(f"Each of bounds must be a number or None, got {side!r}.")
    if math.isnan(side) or side == -open_end:
        raise ValueError(f"bounds cannot have {side} there. Pass None for a side that is open.")
    return float(side)
