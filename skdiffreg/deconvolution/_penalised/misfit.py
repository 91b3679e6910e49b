"""The two measures of how far ``u = A z`` is from the data, each with its convex conjugate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import kl_div, xlog1py

from skdiffreg._core.typing import Floats

_TINY = 1e-30  # A floor for intensities, of which the mean is 1.


@dataclass(frozen=True, eq=False)
class Misfit(ABC):
    """``F(u)``, which is 0 at the data. Equal ``weights`` are one number; gaps have 0 in both."""

    data: Floats
    weights: Any

    @abstractmethod
    def value(self, u: Floats) -> float:
        """Return ``F(u)``."""

    @abstractmethod
    def gradient(self, u: Floats) -> Floats:
        """Return the multiplier ``y`` that belongs to ``u``."""

    @abstractmethod
    def curvature(self, u: Floats, y: Floats) -> Any:
        """Return the second derivatives, as Newton's method on the pair sees them."""

    @abstractmethod
    def conjugate(self, y: Floats) -> float:
        """Return ``F*(y)``, the largest ``<y, u> - F(u)``, for a ``y`` that is 0 in the gaps."""

    @abstractmethod
    def ascend(self, y: Floats, u: Floats, step: float) -> Floats:
        """Return the ``x`` that minimises ``F*(x) - <x, u> + |x - y|^2 / (2 step)``."""

    def excess(self, y: Floats) -> float:
        """Return a factor by which to divide ``y`` for ``F*`` to be finite."""
        return 1.0

    def shaken(self, deviation: float) -> Self:
        """Return the misfit of data with random signs added, sized like noise of that level."""
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), self.data.shape)
        variances = self._per_weight(self._variances() * (self.weights > 0))
        return replace(self, data=self.data + deviation * np.sqrt(variances) * signs)

    def _variances(self) -> Any:
        return 1.0

    def astype(self, dtype: Any) -> Self:
        """Return the same misfit in another precision."""
        weights = np.asarray(self.weights, dtype)
        return replace(self, data=self.data.astype(dtype, copy=False), weights=weights)

    def _per_weight(self, y: Floats) -> Floats:
        return y / np.where(self.weights > 0, self.weights, 1.0)


class SquaredMisfit(Misfit):
    """``1/2 sum w (u - b)^2``."""

    def value(self, u: Floats) -> float:
        residual = u - self.data
        return float(np.vdot(self.weights * residual, residual)) / 2

    def gradient(self, u: Floats) -> Floats:
        return self.weights * (u - self.data)

    def curvature(self, u: Floats, y: Floats) -> Any:
        return self.weights

    def conjugate(self, y: Floats) -> float:
        return float(np.vdot(y, self.data) + np.vdot(y, self._per_weight(y)) / 2)

    def ascend(self, y: Floats, u: Floats, step: float) -> Floats:
        moved = u - self.data
        moved *= step
        moved += y
        moved *= self.weights / (self.weights + step)
        return moved


class PoissonMisfit(Misfit):
    """``sum w (u - b - b log(u / b))``: the Poisson loss, less its value at the data."""

    def value(self, u: Floats) -> float:
        return float(np.sum(self.weights * kl_div(self.data, np.maximum(u, _TINY))))

    def gradient(self, u: Floats) -> Floats:
        return self.weights * (1 - self.data / np.maximum(u, _TINY))

    def curvature(self, u: Floats, y: Floats) -> Any:
        return np.where(self.data > 0, np.maximum(self.weights - y, 0) / np.maximum(u, _TINY), 0)

    def conjugate(self, y: Floats) -> float:
        shares = np.minimum(self._per_weight(y), 1)
        return -float(np.sum(xlog1py(self.weights * self.data, -shares)))

    def ascend(self, y: Floats, u: Floats, step: float) -> Floats:
        # The lower root of (x - y - step u) (x - w) = step w b.
        half = (y + step * u - self.weights) / 2
        root = np.sqrt(half * half + step * self.weights * self.data)
        return (self.weights + (half - root)) * (self.weights > 0)

    def shaken(self, deviation: float) -> Self:
        return replace(self, data=np.maximum(super().shaken(deviation).data, 0))

    def _variances(self) -> Any:
        return self.data

    def excess(self, y: Floats) -> float:
        largest = float(self._per_weight(y).max())
        if largest < 1:
            return 1.0
        # Where there are counts, F* is infinite at y = w itself.
        at_counts = float(self._per_weight(y).max(where=self.data > 0, initial=0))
        return max(largest, at_counts + (at_counts >= 1) * (at_counts - 1 + 1e-12))
