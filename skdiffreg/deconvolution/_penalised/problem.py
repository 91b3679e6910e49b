"""One set of data in units near 1, and what a solver finds for it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.objective.bounds import Bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import IntensityLoss, SquaredLoss
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._penalised.forward import Forward
from skdiffreg.deconvolution._penalised.misfit import Misfit
from skdiffreg.operators._penalties import Differences, lengths

EPS = float(np.finfo(np.float64).eps)
_MAX_BETA = 1e30
_FAINT = 1e-3  # What the blur dims by this much is not worth subtracting from the data.


@dataclass(frozen=True, eq=False)
class Multipliers:
    """A point of the dual problem. At the optimum, ``A' misfit + sum D' penalties + bounds = 0``.

    ``bounds`` is negative at a lower bound and positive at an upper one.
    """

    misfit: Floats
    penalties: list[Floats]
    bounds: Floats | None = None


class LowerBound(NamedTuple):
    """A bound on the optimum. It rises by ``slope`` for each unit added to the background."""

    value: float
    slope: float = 0.0


@dataclass(frozen=True)
class Proof:
    """An objective, the misfit in it, and a lower bound on the optimum.

    ``excused`` is a gap that rounding explains even when the optimum is 0.
    """

    objective: float
    misfit: float
    bound: LowerBound
    excused: float

    @property
    def gap(self) -> float:
        """How far the objective may be above the optimum."""
        return max(self.objective - self.bound.value, 0.0) + 8 * EPS * self.objective

    def meets(self, tol: float) -> bool:
        """Tell whether the objective is within ``tol`` of the optimum, relative to that."""
        return bool(self.gap <= tol * self.bound.value + self.excused)


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedSolution:
    """The unknowns, margin included, and how good they are, in the units of the problem.

    For a signal, ``breaks`` lists each penalty's differences that are not 0.
    """

    z: Floats
    proof: Proof
    converged: bool
    n_iter: int
    breaks: list[Indices] | None = None
    background: float = 0.0  # What was added to the problem's own.


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedProblem:
    """Minimise ``misfit(forward z + background) + beta sum factor |D z|`` for ``low <= z <= high``.

    The caller's unknowns are ``(base + scale z) / forward.gain``, where ``base`` has no penalty.
    So neither an offset nor the units reach a solver.

    Attributes
    ----------
    low, high : ndarray or None
        The bounds, which broadcast against ``z``.
    background : ndarray or float
        What is added to the blur. With squares, a known one is taken from the data instead.
    seen : ndarray
        What the blur makes of each vector in the penalty's null space.
    unit : float
        The caller's weight that counts as 1.
    """

    forward: Forward
    penalties: list[Differences]
    misfit: Misfit
    low: Floats | None
    high: Floats | None
    background: Floats | float
    seen: Floats
    base: Floats
    scale: float
    unit: float

    @classmethod
    def of(
        cls,
        data: Floats,
        weights: Floats | None,
        forward: Forward,
        penalties: list[Differences],
        bounds: Bounds,
        loss: SquaredLoss | IntensityLoss,
        background: Floats | float = 0.0,
        saturation: float = math.inf,
    ) -> "PenalisedProblem":
        """Rescale data whose ``weights`` are 0 in its gaps."""
        unit = 1.0 if weights is None else float(np.median(weights[weights > 0]))
        relative: Any = 1.0 if weights is None else weights / unit
        b = np.array(
            data if weights is None else np.where(weights > 0, data, 0), np.float64, order="C"
        )
        censored = (b >= saturation) & (relative > 0)
        np.minimum(b, saturation, out=b, where=censored)
        if loss.is_quadratic:
            b, background = b - background * (relative > 0), 0.0
        null = penalties[0].null_space(forward.shape)
        seen = forward.apply(null) if len(null) else np.zeros((0, *b.shape[1:]))
        base = np.zeros((1,) * b.ndim)
        if len(null) and loss.is_quadratic:
            rounding = 16 * EPS * np.abs(b).max()
            shares = _solve_gram(seen, relative, _products(relative * b, seen), _FAINT)
            constant = null[(slice(None), *[slice(1)] * len(forward.shape))]
            base = np.tensordot(shares, null if len(null) > 1 else constant, 1)
            b -= np.tensordot(shares, seen, 1)
            b *= relative > 0
            b *= np.abs(b).max() > rounding
        low, high = (side * forward.gain - base for side in bounds)
        scale = max(_typical_size(b, loss.degree), float(low.max()), -float(high.min())) or 1.0
        b /= scale
        return cls(
            forward=forward,
            penalties=penalties,
            misfit=Misfit(loss, b, relative, censored if censored.any() else None),
            background=background / scale,
            low=low / scale if math.isfinite(bounds[0]) else None,
            high=high / scale if math.isfinite(bounds[1]) else None,
            seen=seen,
            base=base,
            scale=scale,
            unit=unit,
        )

    @property
    def loss(self) -> Loss:
        """The loss of the misfit."""
        return self.misfit.loss

    @property
    def has_counts(self) -> bool:
        """Whether the data are counts, whose blurred fit must stay positive."""
        return self.loss.support[0] == 0

    @property
    def is_quadratic(self) -> bool:
        """Whether the misfit is a sum of squares."""
        return self.loss.is_quadratic and self.misfit.censored is None

    @property
    def is_signal(self) -> bool:
        """Whether the unknowns have one axis."""
        return len(self.forward.shape) == 1

    @property
    def has_gaps(self) -> bool:
        """Whether any value is missing."""
        return self.n_known < self.misfit.data.size

    @property
    def bounded(self) -> bool:
        """Whether there is a bound on either side."""
        return self.low is not None or self.high is not None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of ``z``."""
        return len(self.misfit.data), *self.forward.shape

    @cached_property
    def n_known(self) -> int:
        """The number of values that are not gaps."""
        return int(np.count_nonzero(np.broadcast_to(self.misfit.weights, self.misfit.data.shape)))

    @property
    def beta_unit(self) -> float:
        """The caller's ``beta`` that counts as 1."""
        return self.forward.gain * self.unit * self.scale ** (self.loss.degree - 1)

    def reduce_beta(self, beta: float) -> float:
        """Convert the caller's ``beta``. Long before the cap, nothing is left to penalise."""
        return min(beta / self.beta_unit, _MAX_BETA)

    @property
    def objective_unit(self) -> float:
        """The change in the caller's objective that counts as 1."""
        return self.unit * self.scale * self.scale ** (self.loss.degree - 1)

    @property
    def noise_unit(self) -> float:
        """The caller's ``noise_std`` that counts as 1."""
        return math.sqrt(self.unit) * self.scale ** (self.loss.degree / 2)

    @property
    def least_loss(self) -> float:
        """The caller's loss where the data is met exactly."""
        return self.unit * float(
            self.loss.least(self.scale * self.misfit.data, self.misfit.weights).sum()
        )

    def expected(self, z: Floats) -> Floats:
        """Return the data that some unknowns predict."""
        return self.forward.apply(z) + self.background

    def restore(self, z: Floats) -> Floats:
        """Return the caller's unknowns, without the margin."""
        return ((self.base + self.scale * z) / self.forward.gain)[self.forward.inside]

    def clip(self, z: Floats) -> Floats:
        """Return the nearest point within the bounds."""
        return np.clip(z, self.low, self.high) if self.bounded else z

    def flat(self) -> Floats:
        """Return a point of next to no penalty that lies near the data."""
        level = np.zeros((1,) * len(self.shape))
        if self.has_counts and len(self.seen):
            weights = np.broadcast_to(self.misfit.weights, self.misfit.data.shape)
            counts = _products(
                weights * (self.misfit.data - self.background), np.ones_like(self.seen[:1])
            )
            level = counts / np.maximum(_products(weights, self.seen[:1]), EPS)
            level = level.reshape(-1, *[1] * len(self.forward.shape))
        return self.clip(np.zeros(self.shape) + level)

    def radii(self, beta: float) -> list[float]:
        """Return the greatest length of each penalty's multipliers."""
        return [beta * penalty.factor for penalty in self.penalties]

    def penalty(self, z: Floats, beta: float) -> float:
        """Return the penalty, with ``beta``."""
        pairs = zip(self.penalties, self.radii(beta), strict=True)
        return sum(radius * float(lengths(each.apply(z)).sum()) for each, radius in pairs)

    def null_space_correction(self, residual: Floats) -> Floats:
        """Return the least ``y`` for which ``A' y`` matches ``residual`` on the null space."""
        products = _products(residual, self.penalties[0].null_space(self.forward.shape))
        shares = _solve_gram(self.seen, self.misfit.exact_weights, products, 1e3 * EPS)
        return self.misfit.exact_weights * np.tensordot(shares, self.seen, 1)


def _typical_size(b: Floats, power: int) -> float:
    """Return the mean of counts (``power`` 1), or the root mean square (2)."""
    peak = float(np.abs(b).max())
    return peak and peak * float(np.mean((b / peak) ** power)) ** (1 / power)


def _products(channels: Floats, vectors: Floats) -> Floats:
    """Return the inner product of each channel with each vector."""
    return channels.reshape(len(channels), -1) @ vectors.reshape(len(vectors), -1).T


def _solve_gram(seen: Floats, weights: Any, products: Floats, faint: float) -> Floats:
    """Solve each channel's weighted normal equations, but for gains below ``faint``."""
    shares = []
    each_weights = np.broadcast_to(weights, (len(products), *seen.shape[1:]))
    for own_weights, wanted in zip(each_weights, products, strict=True):
        powers, axes = np.linalg.eigh(_products(own_weights * seen, seen))
        kept = powers > max(faint**2 * own_weights.sum(), 4 * EPS * powers[-1])
        shares.append(axes[:, kept] @ (wanted @ axes[:, kept] / powers[kept]))
    return np.array(shares)
