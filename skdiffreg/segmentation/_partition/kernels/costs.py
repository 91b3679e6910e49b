"""The costs of a piece. A new one is a class here, and an entry in `COSTS`.

A cost is minus twice the largest log-likelihood, up to terms that no cut changes. It is a
function of the piece's total weight, its mean and its sum of squared residuals, which the kernels
keep up to date. Cutting a piece must never raise it, since pruning relies on that.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED, LogisticLoss, PoissonLoss
from skdiffreg._core.running.jit import method_step
from skdiffreg._core.typing import Floats

_TINY = 1e-300  # It makes 0 log 0 come out as 0.


class _CostFields(NamedTuple):
    order: int = 1  # 1 if a piece is a level, and 2 if it is a line.
    is_squared: bool = False  # Whether the cost is the sum of squares, which has faster solvers.
    floor: float = 0.0  # The least variance that the data can show.


class SegmentCost(_CostFields):
    """A cost. It is a named tuple, so that the kernels can take it as an argument."""

    name: ClassVar[str]
    loss: ClassVar[Loss] = SQUARED  # It checks the data, and measures the deviance of a mean.
    fits_spread: ClassVar[bool] = False  # Whether each piece has a variance of its own.

    @property
    def n_coefficients(self) -> int:
        """The parameters of one piece."""
        return self.order + self.fits_spread

    def of_piece(self, weight: Any, mean: Any, squares: Any) -> Any:
        """Return the cost, from numbers or from arrays. This is compiled into the kernels."""
        raise NotImplementedError

    def scores(self, data: Floats, means: Floats, variances: Floats) -> list[Floats]:
        """Return the likelihood's slope in each parameter, scaled to a variance of 1."""
        raise NotImplementedError

    def total(self, data: Floats, weights: Floats, means: Floats, variances: Floats) -> Floats:
        """Return each channel's cost as a result reports it: the deviance."""
        return 2 * self.loss.excess(data, self.loss.link(means), weights).sum(axis=1)


class SquaredCost(SegmentCost):
    """The squared error of a level or a line, whose noise has an unknown, common variance."""

    name = "squared"

    def of_piece(self, weight: Any, mean: Any, squares: Any) -> Any:
        return squares

    def scores(self, data: Floats, means: Floats, variances: Floats) -> list[Floats]:
        return [data - means]


class PoissonCost(SegmentCost):
    """Counts at a constant rate."""

    name, loss = "poisson", PoissonLoss()

    def of_piece(self, weight: Any, mean: Any, squares: Any) -> Any:
        return 2 * weight * mean * (1 - np.log(np.abs(mean) + _TINY))

    def scores(self, data: Floats, means: Floats, variances: Floats) -> list[Floats]:
        return [(data - means) / np.sqrt(np.abs(means) + _TINY)]


class LogisticCost(SegmentCost):
    """Values of 0 and 1, with a constant probability."""

    name, loss = "logistic", LogisticLoss()

    def of_piece(self, weight: Any, mean: Any, squares: Any) -> Any:
        ones, zeros = np.abs(mean) + _TINY, np.abs(1 - mean) + _TINY
        return -2 * weight * (ones * np.log(ones) + zeros * np.log(zeros))

    def scores(self, data: Floats, means: Floats, variances: Floats) -> list[Floats]:
        return [(data - means) / np.sqrt(np.abs(means * (1 - means)) + _TINY)]


class VarianceCost(SegmentCost):
    """Normal values with a constant mean and variance. The variance is at least ``floor``."""

    name, fits_spread = "variance", True

    def of_piece(self, weight: Any, mean: Any, squares: Any) -> Any:
        variance = np.maximum(squares / (weight + _TINY), self.floor)
        return weight * np.log(variance) + squares / variance

    def scores(self, data: Floats, means: Floats, variances: Floats) -> list[Floats]:
        standard = (data - means) / np.sqrt(np.maximum(variances, self.floor))
        return [standard, (standard * standard - 1) / math.sqrt(2)]

    def total(self, data: Floats, weights: Floats, means: Floats, variances: Floats) -> Floats:
        return np.sum(weights * self.of_piece(1.0, means, variances), axis=1)


COSTS: tuple[type[SegmentCost], ...] = SquaredCost, PoissonCost, LogisticCost, VarianceCost
LEVELS, LINES = SquaredCost(1, is_squared=True), SquaredCost(2, is_squared=True)


@method_step
def of_piece(cost: SegmentCost, weight: float, mean: float, squares: float) -> float:
    """Evaluate a cost within a kernel."""
    return cost.of_piece(weight, mean, squares)
