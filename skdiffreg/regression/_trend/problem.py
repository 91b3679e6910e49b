"""The additive problem, with features of span 1 and targets of about unit size."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.objective.bounds import SHAPES, UNBOUNDED, Bounds
from skdiffreg._core.objective.loss import LikelihoodLoss, Loss, ResidualLoss
from skdiffreg._core.seasons.waves import Waves
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.regression._rows import FeatureSeason, Rows

_ROWS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class TrendModel:
    """Everything about the objective but the data and beta.

    ``level_penalties`` and ``penalty_factors`` are by feature. They and ``ridge`` are None until
    they are chosen. A chosen ridge is at least ``least_ridge``.
    """

    order: int
    loss: Loss
    constraints: list[str | None]
    bounds: Bounds | None = None
    noise: str | NoiseModel = "white"
    settings: Settings = Settings()  # noqa: RUF009 (it is a tuple)
    seasons: dict[int, FeatureSeason] = field(default_factory=dict)
    level_penalties: dict[int, float] | None = None
    penalty_factors: dict[int, float] | None = field(default_factory=dict)
    ridge: float | None = 0.0
    least_ridge: float = 0.0


@dataclass(frozen=True, eq=False)
class TrendFeature:
    """One column of ``X``, and what is asked of its curve.

    Attributes
    ----------
    places, nodes : ndarray
        Its distinct values, increasing: as given, and scaled to run from 0 to 1.
    x, node_of_row : ndarray
        Each row's node, and the index of that.
    order : int
        The model's order, lowered if there are too few nodes to fix a polynomial.
    shape_order, shape_sign : int
        The differences of that order have that sign. Both are 0 for a free curve.
    penalty_factor : float
        What multiplies beta for this curve.
    """

    places: Floats
    nodes: Floats
    x: Floats
    node_of_row: Indices
    order: int
    shape_order: int
    shape_sign: int
    penalty_factor: float = 1.0

    @classmethod
    def of(cls, column: Floats, order: int, constraint: str | None) -> "TrendFeature":
        """Scale a column."""
        x = (column - column.min()) / (np.ptp(column) or 1.0)
        nodes, node_of_row = np.unique(x, return_inverse=True)
        places = np.empty(len(nodes))
        places[node_of_row[::-1]] = column[::-1]
        shape = SHAPES[constraint] if constraint and SHAPES[constraint][0] < len(nodes) else (0, 0)
        return cls(places, nodes, x, node_of_row, min(order, len(nodes)), *shape)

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


class Factor(NamedTuple):
    """The levels of one feature, whose effects cost ``penalty |effects|^2 / 2``."""

    feature: int
    codes: Indices
    n_levels: int
    penalty: float


@dataclass(frozen=True, eq=False)
class TrendProblem:
    """Minimise ``sum w loss(targets, fit) + beta sum_j |D_order u_j|_1``, with the levels' ridge.

    Attributes
    ----------
    factors : list of Factor
        In order of their number of levels.
    dense : ndarray
        The columns without a penalty: a constant, each feature's polynomials, and the waves.
    dense_blocks : list of slice
        Where the polynomials of each feature lie among them, and then the waves of each season.
    weights : ndarray
        With mean 1. They multiply the loss, as repetitions do.
    ridge : float
        Each curve also costs this times half its variance over the rows.
    offset, scale : float
        The caller's fit, on the scale of the loss's link, is ``offset + scale * fit``.
    unit : float
        The caller's loss over this one, apart from a constant.
    ridge_unit : float
        The caller's ridge over this one.
    """

    features: list[TrendFeature]
    factors: list[Factor]
    waves: dict[int, Waves]
    dense: Floats
    dense_blocks: list[slice]
    targets: Floats
    weights: Floats
    loss: Loss
    bounds: Bounds
    n_draws: float
    ridge: float
    offset: float
    scale: float
    unit: float
    ridge_unit: float

    def with_ridge(self, ridge: float) -> "TrendProblem":
        """Return the problem at the caller's ``ridge``."""
        return replace(self, ridge=ridge / self.ridge_unit)

    @property
    def beta_unit(self) -> float:
        """The caller's beta over this problem's."""
        return self.unit / self.scale

    @property
    def level_unit(self) -> float:
        """The caller's penalty of a level over this problem's."""
        return self.beta_unit / self.scale

    @cached_property
    def dense_gram(self) -> Floats:
        """The weighted products of the dense columns."""
        return weighted_gram(self.dense, self.weights)

    @cached_property
    def constant_fit(self) -> float:
        """A finite fit near the mean of the targets, within the bounds."""
        if not isinstance(self.loss, LikelihoodLoss):
            return 0.0
        mean = np.asarray(np.average(self.targets, weights=self.weights))
        return float(np.clip(self.loss.start(mean, 1e-9), *self.bounds))

    @cached_property
    def corner(self) -> float:
        """The residual beyond which the loss is straight; infinite if it never is."""
        if not (isinstance(self.loss, ResidualLoss) and self.loss.is_lipschitz):
            return math.inf
        return float(self.loss.slopes(self.targets)[1] * self.loss.softness(1.0))

    @cached_property
    def invisible_gap(self) -> float:
        """A gap that rounding explains even where the fit is exact."""
        if self.loss.has_link or not self.loss.is_smooth:
            return len(self.targets) * 1e-12
        return len(self.targets) * (1e-22 + (1e-13 * self.corner if self.loss.is_lipschitz else 0))

    def misfit(self, fit: Floats) -> float:
        """Return the loss above that of a perfect fit."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = float(self.weights @ self.loss.excess(self.targets, fit))
        return math.inf if math.isnan(total) else total

    def ridge_gradient(self, curve: Floats) -> Floats:
        """Return the gradient of a curve's ridge penalty in its values at the rows."""
        centred = curve - np.average(curve, weights=self.weights)
        return self.ridge / len(curve) * self.weights * centred

    def inlier_misfit(self, fit: Floats, dof: float) -> float:
        """Return the `misfit` in which one outlier is as bad as another, and so hides nothing."""
        if not self.loss.is_lipschitz:
            return self.misfit(fit)
        residuals, reach = self.targets - fit, 3 * self.corner
        if not reach:  # The fit passes through `dof` rows, which show no noise.
            middle = min(0.5 + 0.5 * max(dof, 0) / len(fit), 1)
            reach = 6 * float(np.quantile(np.abs(residuals), middle)) or math.inf
        return self.misfit(self.targets - residuals.clip(-reach, reach))


def pose_problems(rows: Rows, model: TrendModel) -> list[TrendProblem]:
    """Scale checked rows, for each of their targets."""
    pairs = zip(rows.X.T, model.constraints, strict=True)
    features = [TrendFeature.of(column, model.order, constraint) for column, constraint in pairs]
    for j, factor in (model.penalty_factors or {}).items():
        features[j] = replace(features[j], penalty_factor=factor)
    waves = {
        j: season.waves(rows.X[:, j] - features[j].places[0], clock).identifiable(rows.weights > 0)
        for j, (season, clock) in model.seasons.items()
    }
    blocks, width = consecutive(
        [each.order - 1 for each in features] + [*map(len, waves.values())], 1
    )
    dense = np.ones((len(rows.X), width))
    for feature, block in zip(features, blocks, strict=False):
        for q in range(1, feature.order):
            dense[:, block.start + q - 1] = (feature.x - 0.5) ** q / math.factorial(q)
    for own, block in zip(waves.values(), blocks[len(features) :], strict=True):
        dense[:, block] = own.columns().T
    mean_weight, n_draws, problems = float(rows.weights.mean()), rows.n_draws, []
    for y in rows.targets:
        targets, offset, scale, size = _scale_targets(y, rows.weights, model)
        low, high = model.loss.link_bounds(model.bounds) if model.bounds else UNBOUNDED
        unit, penalties = size * mean_weight, model.level_penalties
        factors = [
            Factor(
                j,
                codes,
                int(codes.max()) + 1,
                penalties[j] / unit * scale * scale if penalties else 1.0,
            )
            for j, codes in rows.codes.items()
        ]
        problems.append(
            TrendProblem(
                features=features,
                factors=sorted(factors, key=lambda factor: factor.n_levels),
                waves=waves,
                dense=dense,
                dense_blocks=blocks,
                targets=targets,
                weights=rows.weights / mean_weight,
                loss=model.loss.in_units(scale),
                bounds=((low - offset) / scale, (high - offset) / scale),
                n_draws=n_draws,
                ridge=0.0,
                offset=offset,
                scale=scale,
                unit=unit,
                ridge_unit=n_draws / len(y) * size / scale / scale,
            ).with_ridge(model.ridge or 0.0)
        )
    return problems


def _scale_targets(
    y: Floats, weights: Floats, model: TrendModel
) -> tuple[Floats, float, float, float]:
    """Return the targets, the offset and the scale of the fit, and the unit of the loss."""
    (low, high), loss = model.bounds or UNBOUNDED, model.loss
    mean = float(np.average(y, weights=weights))
    if isinstance(loss, LikelihoodLoss):
        size = loss.data_unit(min(max(mean, low) or 1.0, high))
        return y / size, math.log(size), 1.0, size
    offset = min(max(mean, low), high)
    scale = float(np.average(np.abs(y - offset), weights=weights)) or 1.0
    return (y - offset) / scale, offset, scale, scale * scale ** (loss.degree - 1)


def consecutive(sizes: list[int], start: int) -> tuple[list[slice], int]:
    """Return blocks of these sizes that follow ``start``, and where they end."""
    ends = np.cumsum([start, *sizes]).tolist()
    return list(map(slice, ends[:-1], ends[1:])), ends[-1]


def weighted_gram(columns: Floats, weights: Floats) -> Floats:
    """Return ``columns' diag(weights) columns``, without a copy of all rows."""
    gram = np.zeros((columns.shape[1],) * 2)
    for first in range(0, len(columns), _ROWS_AT_ONCE):
        some = np.s_[first : first + _ROWS_AT_ONCE]
        scaled = columns[some] * np.sqrt(weights[some])[:, None]
        gram += scaled.T @ scaled
    return gram
