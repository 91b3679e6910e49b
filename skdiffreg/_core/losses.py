"""The losses that measure a misfit, and the bounds that a solution keeps."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import xlogy

from skdiffreg._core.input.parameters import check_choice, check_number
from skdiffreg._core.typing import Floats, Mask

LOSSES = ("squared", "huber", "quantile", "poisson")

_HUBER_DELTA = 1.345  # In units of the noise: 95% as efficient as squares on normal noise.
_OUTLIER_DELTAS = 3
_TINY = float(np.finfo(np.float64).tiny)

Bounds = tuple[float, float]  # Infinite on a side that is open.
Weights = Floats | float


@dataclass(frozen=True)
class Loss:
    """A checked loss. Huber's ``delta`` is infinite until `at_noise` sets it.

    The array methods work sample by sample, on finite data ``f``, a fit ``v`` and weights ``w``.
    For Poisson's loss ``v`` is the logarithm of the rate.
    """

    name: str = "squared"
    quantile: float = 0.5
    delta: float = math.inf

    def at_noise(self, noise_std: float) -> "Loss":
        """Return the loss for a noise level, on which only Huber's depends.

        A level of 0 gives no scale to tell outliers by, and leaves the loss a square.
        """
        if self.name != "huber":
            return self
        return replace(self, delta=_HUBER_DELTA * noise_std or math.inf)

    def value(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        """Return the loss, as the objective counts it."""
        if self.name == "poisson":
            return np.asarray(w * (np.exp(v) - f * v))
        slope = self.derivative(f, v, w)
        if self.name == "quantile":
            return slope * (v - f)
        return slope * (v - f - slope / np.maximum(2 * w, _TINY))

    def excess(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        """Return the loss above that of a perfect fit: half the deviance."""
        if self.name != "poisson":
            return self.value(f, v, w)
        return np.asarray(w * _divergence(f, v))

    def derivative(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        """Return the slope of the loss in ``v``; at a quantile's corner, 0."""
        if self.name == "poisson":
            return np.asarray(w * (np.exp(v) - f))
        low, high = self.slopes(f, w)
        if self.name == "quantile":
            return np.where(v > f, high, np.where(v < f, low, 0.0))
        return np.asarray(np.minimum(np.maximum(w * (v - f), low), high))

    def curvature(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        """Return the second derivative in ``v``, which is 0 wherever the loss is straight."""
        if self.name == "poisson":
            return np.asarray(w * np.exp(v))
        return np.where(
            (np.sqrt(w) * np.abs(v - f) <= self.delta) & (self.name != "quantile"), w, 0.0
        )

    def slopes(self, f: Floats, w: Weights = 1.0) -> tuple[Weights, Weights]:
        """Return the lowest and highest slope of the loss, between which `conjugate` is finite."""
        if self.name == "quantile":
            return -self.quantile * w, (1 - self.quantile) * w
        if self.name == "poisson":
            return -w * f, math.inf
        steepest = self.delta * np.sqrt(w) if self.delta < math.inf else math.inf
        return -steepest, steepest

    def conjugate(self, f: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        """Return the largest ``slope * v - value(f, v, w)``, for a slope within `slopes`."""
        if self.name == "quantile":
            return slope * f
        shift = slope / np.maximum(w, _TINY)
        if self.name == "poisson":
            rate = np.maximum(f + shift, 0)
            return np.asarray(w * (xlogy(rate, rate) - rate))
        return slope * (f + shift / 2)

    def gap(self, f: Floats, v: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        """Return ``value + conjugate - slope * v``, without the cancellation of that sum.

        It is a sample's share of a duality gap, and 0 where ``slope`` is the derivative.
        """
        if self.name == "poisson":
            rate = np.maximum(f + slope / np.maximum(w, _TINY), 0)
            return np.asarray(w * _divergence(rate, v))
        own = self.derivative(f, v, w)
        if self.name == "quantile":
            return (own - slope) * (v - f)
        return (own - slope) * (v - f - (own + slope) / np.maximum(2 * w, _TINY))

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


def _divergence(rate: Floats, v: Floats) -> Floats:
    """Return ``exp(v) - rate - rate * (v - log(rate))``, accurately also where it is small."""
    positive = rate > 0
    distance = v - np.log(np.where(positive, rate, 1.0))
    return np.where(positive, rate * (np.expm1(distance) - distance), np.exp(v))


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
