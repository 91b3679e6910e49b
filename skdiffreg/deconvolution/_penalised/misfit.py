"""The data term ``F(u)`` of the expected data ``u = A z + background``."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skdiffreg._core.objective.losses import IntensityLoss, SquaredLoss
from skdiffreg._core.typing import Floats, Mask


@dataclass(frozen=True, eq=False)
class Misfit:
    """``F(u)``, which is 0 at the data. Equal ``weights`` are one number; gaps have 0 in both.

    Saturated samples are ``censored``: their loss is 0 wherever ``u`` is above the data.
    """

    loss: SquaredLoss | IntensityLoss
    data: Floats
    weights: Any
    censored: Mask | None = None

    @property
    def exact_weights(self) -> Any:
        """The weights of the samples that are not censored."""
        return self.weights if self.censored is None else self.weights * ~self.censored

    def value(self, u: Floats) -> float:
        """Return ``F(u)``."""
        return float(self.losses(u).sum())

    def losses(self, u: Floats) -> Floats:
        """Return each sample's share of ``F(u)``."""
        return self.loss.excess(self.data, self._seen(u), self.weights)

    def gradient(self, u: Floats) -> Floats:
        """Return the multiplier ``y`` that belongs to ``u``."""
        return self.loss.derivative(self.data, self._seen(u), self.weights)

    def curvature(self, u: Floats, y: Floats) -> Any:
        """Return the second derivatives, as Newton's method on the pair ``(u, y)`` sees them."""
        if self.loss.is_quadratic:
            return self.weights
        return np.where(self.data > 0, np.maximum(self.weights - y, 0) / np.maximum(u, 1e-30), 0)

    def conjugate(self, y: Floats) -> float:
        """Return ``F*(y)``, the largest ``<y, u> - F(u)``, for a ``y`` that is 0 in the gaps."""
        return float(self.loss.conjugate(self.data, y, self.weights).sum())

    def dual_step(self, y: Floats, u: Floats, step: float) -> Floats:
        """Return the ``x`` that minimises ``F*(x) - <x, u> + |x - y|^2 / (2 step)``."""
        return self.censor(self.loss.dual_prox(self.data, y + step * u, step, self.weights))

    def censor(self, y: Floats) -> Floats:
        """Lower the censored samples' multipliers to 0 at most, in place."""
        return y if self.censored is None else np.minimum(y, 0, out=y, where=self.censored)

    def infeasibility(self, y: Floats) -> float:
        """Return a factor by which to divide ``y`` for ``F*`` to be finite."""
        if self.loss.is_quadratic:
            return 1.0
        shares = y / np.where(self.weights > 0, self.weights, 1.0)
        if (largest := float(shares.max())) < 1:
            return 1.0
        # Where there are counts, F* is infinite at y = w itself.
        at_counts = float(shares.max(where=self.data > 0, initial=0))
        return max(largest, at_counts + (at_counts >= 1) * (at_counts - 1 + 1e-12))

    def astype(self, dtype: Any) -> Self:
        """Return the same misfit in another precision."""
        weights = np.asarray(self.weights, dtype)
        return replace(self, data=self.data.astype(dtype, copy=False), weights=weights)

    def _seen(self, u: Floats) -> Floats:
        return u if self.censored is None else np.where(self.censored, np.minimum(u, self.data), u)
