"""What a solver may ask of a loss, and the two kinds of loss: of residuals, and of likelihoods.

The methods work sample by sample, on finite data ``f``, a fit ``v`` and weights ``w``. The fit is
on the scale of the loss's link, such as the logarithm of a rate.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from skdiffreg._core.objective.bounds import UNBOUNDED, Bounds
from skdiffreg._core.typing import Floats, Mask

Weights = Floats | float
TINY = float(np.finfo(np.float64).tiny)


@dataclass(frozen=True)
class Loss(ABC):
    """A convex function of the fit at one sample."""

    name: ClassVar[str]
    degree: ClassVar[int]  # Scaling the data by s scales `excess` by s ** degree.
    support: ClassVar[Bounds] = UNBOUNDED  # Of the data, and of the fit's mean.
    has_link: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True  # Whether Newton's method and Stein's estimate apply.
    needs_noise: ClassVar[bool] = False  # Whether `at_noise` changes it.
    resists_outliers: ClassVar[bool] = False

    @property
    def is_quadratic(self) -> bool:
        """Whether it is ``w (v - f)^2 / 2``."""
        return False

    @property
    def is_lipschitz(self) -> bool:
        """Whether its slope is bounded, so that a far sample counts the same at any distance."""
        return False

    @property
    def normal_offset(self) -> float:
        """How many standard deviations above the mean of normal noise its fit lies."""
        return 0.0

    @abstractmethod
    def excess(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        """Return the loss above that of a perfect fit: half the deviance."""

    @abstractmethod
    def derivative(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        """Return the slope in ``v``; at a corner, 0."""

    @abstractmethod
    def curvature(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        """Return the second derivative in ``v``."""

    @abstractmethod
    def slopes(self, f: Floats, w: Weights = 1.0) -> tuple[Weights, Weights]:
        """Return the lowest and the highest slope, between which `conjugate` is finite."""

    @abstractmethod
    def conjugate(self, f: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        """Return the largest ``slope * v - excess(f, v, w)``, for a slope within `slopes`."""

    @abstractmethod
    def cvxpy(self, f: Floats, v: Any, w: Floats) -> Any:
        """Return the sum of the losses as an expression in ``v``, up to a constant."""

    def repeated_cvxpy(self, f: Floats, v: Any, counts: Floats) -> Any:
        """Return `cvxpy` for weights that count repetitions, and are no precisions."""
        return self.cvxpy(f, v, counts)

    def gap(self, f: Floats, v: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        """Return ``excess + conjugate - slope * v``, a sample's share of a duality gap."""
        return self.excess(f, v, w) + self.conjugate(f, slope, w) - slope * v

    def least(self, f: Floats, w: Weights = 1.0) -> Floats:
        """Return the loss of a perfect fit, which the objective counts beside `excess`."""
        return np.zeros(np.shape(f))

    def link(self, mean: Floats) -> Floats:
        """Return the fit that stands for a mean of the data."""
        return mean

    def mean(self, v: Floats) -> Floats:
        """Undo `link`."""
        return v

    def link_bounds(self, bounds: Bounds) -> Bounds:
        """Return bounds on the mean as bounds on the fit."""
        low, high = self.link(np.clip(bounds, *self.support)).tolist()
        return low, high

    def at_noise(self, noise_std: float) -> Self:
        """Return the loss that suits a noise level."""
        return self

    def in_units(self, unit: Floats | float) -> Self:
        """Return the same loss for data that is divided by ``unit``, or its rows by a column."""
        return self

    def noise_scales(self, std: float, mean: float, weight: float) -> tuple[float, float]:
        """Return the root of the deviance that a parameter gains on noise, and the slope's spread.

        The noise has the deviation ``std`` at a weight of 1, around a typical ``mean`` and
        ``weight``.
        """
        return std, std

    def outliers(self, f: Floats, v: Floats, w: Floats | None) -> Mask | None:
        """Mark the samples that the loss treats as outliers, if it tells them apart."""
        return None

    def check_data(self, values: Floats, name: str) -> None:
        """Refuse values that this loss cannot measure."""
        low, high = self.support
        if (low, high) != UNBOUNDED and (outside := (values < low) | (values > high)).any():
            value = values[outside].flat[0]
            needs = "counts. Pass them before any background is subtracted"
            if high < math.inf:
                needs = f"values from {low:g} to {high:g}. Pass labels of 0 and 1, or shares"
            opening = "Negative values in data: " if value < 0 else ""  # As scikit-learn has it.
            raise ValueError(
                f"{opening}{name} has the {'negative ' * int(value < 0)}value {value:g}, but "
                f"loss={self.name!r} needs {needs}, or use another loss."
            )

    def check_bounds(self, bounds: Bounds | None) -> None:
        """Refuse bounds that leave the mean no room."""
        low, high = self.support
        if bounds is not None and (bounds[1] <= low or bounds[0] >= high):
            remedy = "Raise the upper bound" if bounds[1] <= low else "Lower the lower bound"
            fitted = "a positive rate" if high == math.inf else f"values in ({low:g}, {high:g})"
            raise ValueError(
                f"loss={self.name!r} fits {fitted}, but bounds is "
                f"({bounds[0]:g}, {bounds[1]:g}). {remedy}."
            )


@dataclass(frozen=True)
class ResidualLoss(Loss):
    """The largest ``y (v - f) - softness y^2 / 2`` over the slopes ``y``: linear-quadratic."""

    def softness(self, w: Weights) -> Weights:
        """Return one over the curvature of the quadratic part, or 0 if there is none."""
        return 1 / np.maximum(w, TINY)

    def excess(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        slope = self.derivative(f, v, w)
        return slope * (v - f - slope * self.softness(w) / 2)

    def derivative(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        low, high = self.slopes(f, w)
        return np.asarray(np.minimum(np.maximum(w * (v - f), low), high))

    def curvature(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.where(self.derivative(f, v, w) == w * (v - f), w, 0.0)

    def conjugate(self, f: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        return slope * (f + slope * self.softness(w) / 2)

    def gap(self, f: Floats, v: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        own = self.derivative(f, v, w)  # This form has no cancellation.
        return (own - slope) * (v - f - (own + slope) * self.softness(w) / 2)


@dataclass(frozen=True)
class LikelihoodLoss(Loss):
    """``cumulant(v) - f v``: minus the log-likelihood of an exponential family, at its link.

    A subclass gives `link`, `mean`, `variance`, `divergence`, `least` and `cvxpy`.
    """

    has_link = True

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """Return the variance of data with this mean."""

    @abstractmethod
    def divergence(self, mean: Floats, v: Floats) -> Floats:
        """Return the Kullback-Leibler divergence of the fit ``v`` from a ``mean``."""

    def data_unit(self, mean: float) -> float:
        """Return what data of this mean may be divided by, which only shifts the fit by its log."""
        return mean if self.degree else 1.0

    def start(self, f: Floats, margin: float) -> Floats:
        """Return a finite fit near the data, by moving it ``margin`` into its support."""
        return self.link((f + margin) / (1 + 2 * margin / self.support[1]))

    def excess(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * self.divergence(f, v))

    def derivative(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * (self.mean(v) - f))

    def curvature(self, f: Floats, v: Floats, w: Weights = 1.0) -> Floats:
        return np.asarray(w * self.variance(self.mean(v)))

    def slopes(self, f: Floats, w: Weights = 1.0) -> tuple[Weights, Weights]:
        low, high = self.support
        return w * (low - f), w * (high - f) if high < math.inf else math.inf

    def conjugate(self, f: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        return self.least(f, w) - self.least(self._dual_mean(f, slope, w), w)

    def gap(self, f: Floats, v: Floats, slope: Floats, w: Weights = 1.0) -> Floats:
        return self.excess(self._dual_mean(f, slope, w), v, w)

    def noise_scales(self, std: float, mean: float, weight: float) -> tuple[float, float]:
        return std / math.sqrt(float(self.variance(np.array(mean))) or 1), std

    def _dual_mean(self, f: Floats, slope: Floats, w: Weights) -> Floats:
        """Return the mean of the fit that has this slope."""
        return np.clip(f + slope / np.maximum(w, TINY), *self.support)
