"""The losses. A new one is a class here, and an entry in `LOSSES`."""

import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from scipy.special import expit, kl_div, logit, xlog1py, xlogy

from skdiffreg._core.input.parameters import check_choice, check_number
from skdiffreg._core.objective.loss import TINY, LikelihoodLoss, Loss, ResidualLoss, Weights
from skdiffreg._core.typing import Floats, Mask

_HUBER_DELTA = 1.345  # In units of the noise: 95% as efficient as squares on normal noise.
_OUTLIER_DELTAS = 3
_LEAST_INTENSITY = 1e-30  # Beside a mean of 1.


@dataclass(frozen=True)
class SquaredLoss(ResidualLoss):
    """``w (v - f)^2 / 2``."""

    name, degree = "squared", 2

    @property
    def is_quadratic(self) -> bool:
        return True

    def slopes(self, f: Floats, w: Weights = 1.0) -> tuple[Weights, Weights]:
        return -math.inf, math.inf

    def derivative(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * (v - f))

    def excess(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w / 2 * np.square(v - f))

    def cvxpy(self, f: Floats, v: Any, w: Floats) -> Any:
        import cvxpy as cp

        return cp.sum_squares(cp.multiply(np.sqrt(w), v - f)) / 2

    def dual_prox(self, f: Floats, point: Floats, step: float, w: Weights) -> Floats:
        """Return the slope that minimises ``step * conjugate + (slope - point)^2 / 2``."""
        point -= step * f
        point *= w / (w + step)
        return point


@dataclass(frozen=True)
class HuberLoss(ResidualLoss):
    """A square up to ``delta / sqrt(w)``, and straight beyond. `at_noise` sets ``delta``."""

    name, degree, needs_noise, resists_outliers = "huber", 2, True, True
    delta: Any = math.inf  # A number, or a column with one for each row of a block.

    @property
    def is_quadratic(self) -> bool:
        return not self.is_lipschitz

    @property
    def is_lipschitz(self) -> bool:
        return bool(np.count_nonzero(self.delta < math.inf))

    def at_noise(self, noise_std: float) -> Self:
        """A level of 0 gives no scale to tell outliers by, and leaves the loss a square."""
        return replace(self, delta=_HUBER_DELTA * noise_std or math.inf)

    def in_units(self, unit: Floats | float) -> Self:
        return replace(self, delta=self.delta / unit)

    def slopes(self, f: Floats, w: Weights = 1.0) -> tuple[Weights, Weights]:
        steepest = self.delta * np.sqrt(w) if self.is_lipschitz else math.inf
        return -steepest, steepest

    def cvxpy(self, f: Floats, v: Any, w: Floats) -> Any:
        import cvxpy as cp

        if self.is_quadratic:
            return SQUARED.cvxpy(f, v, w)
        return cp.sum(cp.huber(cp.multiply(np.sqrt(w), v - f), self.delta)) / 2  # type: ignore[arg-type]

    def repeated_cvxpy(self, f: Floats, v: Any, counts: Floats) -> Any:
        import cvxpy as cp

        if self.is_quadratic:
            return SQUARED.cvxpy(f, v, counts)
        return counts @ cp.huber(v - f, self.delta) / 2  # type: ignore[arg-type]

    def outliers(self, f: Floats, v: Floats, w: Floats | None) -> Mask:
        sizes = np.abs(f - v) * (1.0 if w is None else np.sqrt(w))
        return np.asarray(sizes > _OUTLIER_DELTAS * self.delta)


@dataclass(frozen=True)
class QuantileLoss(ResidualLoss):
    """``w max(q r, (q - 1) r)`` for the residual ``r = f - v``: the pinball loss."""

    name, degree, is_smooth, resists_outliers = "quantile", 1, False, True
    quantile: float = 0.5

    @property
    def is_lipschitz(self) -> bool:
        return True

    @property
    def normal_offset(self) -> float:
        return NormalDist().inv_cdf(self.quantile)

    def softness(self, w: Weights) -> Weights:
        return 0.0

    def slopes(self, f: Floats, w: Weights = 1.0) -> tuple[Weights, Weights]:
        return -self.quantile * w, (1 - self.quantile) * w

    def derivative(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        low, high = self.slopes(f, w)
        return np.where(v > f, high, np.where(v < f, low, 0.0))

    def curvature(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.zeros(np.broadcast(f, v, w).shape)

    def cvxpy(self, f: Floats, v: Any, w: Floats) -> Any:
        import cvxpy as cp

        low, high = self.slopes(f)
        return cp.sum(cp.multiply(w, cp.maximum(low * (v - f), high * (v - f))))

    def noise_scales(self, std: float, mean: float, weight: float) -> tuple[float, float]:
        normal, variance = NormalDist(), self.quantile * (1 - self.quantile)
        density = normal.pdf(normal.inv_cdf(self.quantile))
        return math.sqrt(std * math.sqrt(weight) * variance / density), math.sqrt(variance * weight)


@dataclass(frozen=True)
class PoissonLoss(LikelihoodLoss):
    """``w (exp(v) - f v)``, for counts at the rate ``exp(v)``."""

    name, degree, support = "poisson", 1, (0.0, math.inf)

    def link(self, mean: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(mean)

    def mean(self, v: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(v)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def divergence(self, mean: Floats, v: Floats) -> Floats:
        positive = mean > 0
        # This form is accurate also where the distance is small.
        distance = np.where(positive, v - np.log(np.where(positive, mean, 1.0)), 0.0)
        return np.where(positive, mean * (np.expm1(distance) - distance), np.exp(v))

    def least(self, f: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * (f - xlogy(f, f)))

    def cvxpy(self, f: Floats, v: Any, w: Floats) -> Any:
        import cvxpy as cp

        return w[w > 0] @ cp.exp(v[w > 0]) - cp.sum(cp.multiply(w * f, v))


@dataclass(frozen=True)
class LogisticLoss(LikelihoodLoss):
    """``w (log(1 + exp(v)) - f v)``, for labels of 0 and 1 with the log-odds ``v``."""

    name, degree, support = "logistic", 0, (0.0, 1.0)

    def link(self, mean: Floats) -> Floats:
        return np.asarray(logit(mean))

    def mean(self, v: Floats) -> Floats:
        return np.asarray(expit(v))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def divergence(self, mean: Floats, v: Floats) -> Floats:
        v = np.clip(v, -1e300, 1e300)  # Certain and right is no loss.
        entropy = mean * np.logaddexp(0, -v) + (1 - mean) * np.logaddexp(0, v)
        return np.maximum(entropy - self.least(mean), 0)

    def least(self, f: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(-w * (xlogy(f, f) + xlog1py(1 - f, -f)))

    def cvxpy(self, f: Floats, v: Any, w: Floats) -> Any:
        import cvxpy as cp

        return w @ cp.logistic(v) - (w * f) @ v


@dataclass(frozen=True)
class IntensityLoss(Loss):
    """``w (v - f log v)``: Poisson's loss in the rate itself, which is what a blur acts on."""

    name, degree, support = "poisson", 1, (0.0, math.inf)

    def excess(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * kl_div(f, np.maximum(v, _LEAST_INTENSITY)))

    def least(self, f: Floats, w: Weights = 1.0) -> Floats:
        return PoissonLoss().least(f, w)

    def derivative(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * (1 - f / np.maximum(v, _LEAST_INTENSITY)))

    def curvature(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * f / np.maximum(v, _LEAST_INTENSITY) ** 2)

    def slopes(self, f: Floats, w: Weights = 1.0) -> tuple[Weights, Weights]:
        return -math.inf, w

    def conjugate(self, f: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(-xlog1py(w * f, -np.minimum(slope / np.maximum(w, TINY), 1)))

    def cvxpy(self, f: Floats, v: Any, w: Floats) -> Any:
        import cvxpy as cp

        total, counted = cp.sum(cp.multiply(w, v)), np.nonzero(w * f)
        return total - (w * f)[counted] @ cp.log(v[counted]) if counted[0].size else total

    def dual_prox(self, f: Floats, point: Floats, step: float, w: Weights) -> Floats:
        """Return the lower root of ``(slope - point) (slope - w) = step w f``."""
        half = (point - w) / 2
        return np.asarray((w + (half - np.sqrt(half * half + step * w * f))) * (w > 0))


SQUARED = SquaredLoss()
LOSSES: tuple[type[Loss], ...] = SquaredLoss, HuberLoss, QuantileLoss, PoissonLoss, LogisticLoss


def check_loss(loss: Any, quantile: Any = 0.5, choices: Collection[type[Loss]] = LOSSES) -> Loss:
    """Check the name of a loss among ``choices``, and the ``quantile`` that goes with it."""
    by_name = {kind.name: kind for kind in choices}
    kind = by_name[check_choice(loss, "loss", by_name)]
    if isinstance(quantile, numbers.Real) and not 0 < float(quantile) < 1:
        raise ValueError(f"quantile must lie between 0 and 1, got {quantile}. The median is 0.5.")
    level = check_number(quantile, "quantile")
    if kind is not QuantileLoss and level != 0.5:
        raise ValueError(
            f"quantile={level} has no effect with loss={loss!r}. Pass loss='quantile'."
        )
    return QuantileLoss(level) if kind is QuantileLoss else kind()
