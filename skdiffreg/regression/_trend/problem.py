"""The additive problem, with features of span 1 and targets of about unit size."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdiffreg._core.objective.bounds import Bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.selection.criteria import count_draws
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices

# For each shape, the order of the differences that keep one sign, and that sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@dataclass(frozen=True, eq=False)
class TrendModel:
    """Everything about the objective but the data and beta."""

    order: int
    loss: Loss
    constraints: list[str | None]
    bounds: Bounds | None
    noise: str
    solver: str
    tol: float | None
    max_iter: int | None


@dataclass(frozen=True, eq=False)
class TrendSolution:
    """A sum of curves, in the caller's units. Each has weighted mean 0 over the data."""

    pieces: list[Pieces]
    intercept: float
    objective: float
    dual_gap: float
    n_iter: int
    converged: bool
    beta: float
    noise_std: float | None = None
    warned: bool = False  # Whether the caller has heard already if it did not converge.


@dataclass(frozen=True, eq=False)
class TrendFeature:
    """One column of ``X``, and what is asked of its curve.

    Attributes
    ----------
    places, nodes : ndarray
        Its distinct values, increasing: as given, and scaled to run from 0 to 1.
    node_of_row : ndarray of int
        Which of them each row has.
    order : int
        The model's order, lowered if there are too few nodes to fix a polynomial.
    shape_order, shape_sign : int
        The differences of that order have that sign. Both are 0 for a free curve.
    """

    places: Floats
    nodes: Floats
    node_of_row: Indices
    order: int
    shape_order: int
    shape_sign: int

    @classmethod
    def of(cls, column: Floats, order: int, constraint: str | None) -> "TrendFeature":
        """Scale a column."""
        scaled = (column - column.min()) / (np.ptp(column) or 1.0)
        nodes, first, node_of_row = np.unique(scaled, return_index=True, return_inverse=True)
        shape = SHAPES[constraint] if constraint and SHAPES[constraint][0] < len(nodes) else (0, 0)
        return cls(column[first], nodes, node_of_row, min(order, len(nodes)), *shape)

    @property
    def n_sites(self) -> int:
        """The number of entries of ``D_order u``, each of which may be a knot."""
        return len(self.nodes) - self.order

    @property
    def jump_sign(self) -> int:
        """The sign that the shape gives every jump, or 0."""
        return self.shape_sign if self.shape_order == self.order else 0

    @property
    def n_shape_rows(self) -> int:
        """The number of constraints that the shape needs beside `jump_sign`."""
        return len(self.nodes) - self.shape_order if self.shape_order and not self.jump_sign else 0

    def to_places(self, pieces: Pieces) -> Pieces:
        """Turn a curve over `nodes` into one over `places`."""
        span = np.float64(self.places[-1] - self.places[0] or 1.0)
        powers = np.arange(len(pieces.coefficients))[::-1, None]
        breaks = self.places[np.searchsorted(self.nodes, pieces.breaks)]
        return Pieces(pieces.coefficients / span**powers, breaks)


@dataclass(frozen=True, eq=False)
class TrendProblem:
    """Minimise ``sum w loss(targets, c + sum_j u_j) + beta sum_j |D_order u_j|_1``.

    Attributes
    ----------
    weights : ndarray
        With mean 1. They multiply the loss, as repetitions do.
    n_draws : float
        How many draws of the noise the rows stand for.
    offset, scale : float
        The caller's fit is ``offset + scale * fit``; for Poisson's loss, its logarithm is.
    unit : float
        The caller's loss over this one, apart from a constant.
    """

    features: list[TrendFeature]
    targets: Floats
    weights: Floats
    loss: Loss
    bounds: Bounds
    n_draws: float
    offset: float
    scale: float
    unit: float

    @classmethod
    def of(cls, X: Floats, y: Floats, weights: Floats, model: TrendModel) -> "TrendProblem":
        """Scale checked data."""
        features = [
            TrendFeature.of(column, model.order, constraint)
            for column, constraint in zip(X.T, model.constraints, strict=True)
        ]
        low, high = model.bounds or (-math.inf, math.inf)
        mean = float(np.average(y, weights=weights))
        if model.loss.name == "poisson":
            size = min(max(mean, low) or 1.0, high)
            targets, offset, scale = y / size, math.log(size), 1.0
            low, high = (math.log(side) if side > 0 else -math.inf for side in (low, high))
        else:
            offset = min(max(mean, low), high)
            scale = float(np.average(np.abs(y - offset), weights=weights)) or 1.0
            targets = (y - offset) / scale
            size = scale if model.loss.name == "quantile" else scale * scale
        return cls(
            features,
            targets,
            weights / weights.mean(),
            model.loss.in_units(scale),
            ((low - offset) / scale, (high - offset) / scale),
            count_draws(X, weights),
            offset,
            scale,
            size * float(weights.mean()),
        )

    @property
    def beta_unit(self) -> float:
        """The caller's beta over this problem's."""
        return self.unit / self.scale

    @cached_property
    def invisible_gap(self) -> float:
        """A gap that rounding explains even where the fit is exact."""
        if self.loss.name in ("quantile", "poisson"):
            return len(self.targets) * 1e-12
        return len(self.targets) * (
            1e-22 + (1e-13 * vars(self.loss)["delta"] if self.is_robust else 0)
        )

    @property
    def is_robust(self) -> bool:
        """Whether the loss has straight flanks."""
        return self.loss.is_lipschitz

    def misfit(self, fit: Floats) -> float:
        """Return the loss above that of a perfect fit."""
        return float(self.weights @ self.loss.excess(self.targets, fit))

    def inlier_misfit(self, fit: Floats, freedom: float) -> float:
        """Return the `misfit` in which one outlier is as bad as another, and so hides nothing."""
        if not self.is_robust:
            return self.misfit(fit)
        residuals = self.targets - fit
        reach = 3.0 * getattr(self.loss, "delta", 0)
        if (
            self.loss.name == "quantile"
        ):  # The fit passes through `freedom` rows, which show no noise.
            middle = min(0.5 + 0.5 * max(freedom, 0) / len(fit), 1)
            reach = 6 * float(np.quantile(np.abs(residuals), middle)) or math.inf
        return self.misfit(self.targets - residuals.clip(-reach, reach))
