"""A bound on the error, and what it allows of one signal."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.approximation._pursuit.problem import KnotModel
from skdiffreg.approximation._pursuit.solve import WeightedSignal

_ROUNDING = 1e-9  # The share of a bound that a search leaves to the rounding of the solver.
_MAX_MARGIN = 1 / 32  # The greatest share of a tube's width that a search leaves to rounding.


class ErrorBound(NamedTuple):
    """The largest error and the weighted root mean square error that a fit may have."""

    max_error: float = math.inf
    rms_error: float = math.inf


class BoundedSignal:
    """One signal under a bound. Its arrays have an entry for each known node, or *site*.

    Attributes
    ----------
    known : ndarray of int
        The node of each site.
    weights : ndarray
        The sum of the weights of its samples.
    low, high : ndarray
        The *tube*: the least and the greatest number of the signal's type that is within
        ``max_error`` of all its samples.
    closest : ndarray
        The fit that keeps the bound if any does: the mean of its samples, moved into the tube.
    target : ndarray
        What a least-squares fit aims at: ``closest``, moved off the walls where ties put it there.
    """

    def __init__(self, model: KnotModel, signal: WeightedSignal, bound: ErrorBound) -> None:
        self.model = model
        self.signal = signal
        self.bound = bound
        self.dtype = signal.values.dtype

        weights = np.ones(model.n_samples) if signal.weights is None else signal.weights
        samples = np.flatnonzero(weights)
        shares = weights[samples] / weights.max()
        self.known, self._sites = np.unique(model.to_nodes(samples), return_inverse=True)
        self._data = signal.values[samples].astype(np.float64)
        self._roots = np.sqrt(shares / shares.sum())
        self.weights = np.maximum(np.bincount(self._sites, shares), np.finfo(np.float64).tiny)

        least, greatest = np.full(len(self.known), np.inf), np.full(len(self.known), -np.inf)
        np.minimum.at(least, self._sites, self._data)
        np.maximum.at(greatest, self._sites, self._data)
        self.low = -self._upper_wall(-greatest, bound.max_error)
        self.high = self._upper_wall(least, bound.max_error)
        means = np.clip(signal.at_nodes(model)[0][self.known], least, greatest)
        self.closest = self.rounded(np.clip(means, self.low, self.high))
        self._refuse_conflicting_ties(samples, greatest / 2 - least / 2)

        quarter = self.high / 4 - self.low / 4
        off_walls = np.clip(self.closest, self.low + quarter, self.high - quarter)
        has_ties = len(samples) > len(self.known)
        may_move = has_ties and bound.max_error < math.inf and self.keeps_rms(off_walls)
        self.target = off_walls if may_move else self.closest

    def rounded(self, values: Floats) -> Floats:
        """Round values to the signal's type."""
        return values.astype(self.dtype).astype(np.float64)

    def rms_error(self, values: Floats) -> float:
        """Return the weighted root mean square error of a fit with these values at the sites."""
        errors = self._roots * (values[self._sites] - self._data)
        return float(scipy.linalg.norm(errors, check_finite=False))

    def keeps_rms(self, values: Floats) -> bool:
        """Tell whether these values at the sites keep the bound on the mean square."""
        return self.rms_error(self.rounded(values)) <= self.bound.rms_error

    def is_outside(self, values: Floats) -> Mask:
        """Mark the sites at which these values break the bound on the largest error."""
        return ~((self.low <= values) & (values <= self.high))

    def is_kept_by(self, values: Floats) -> bool:
        """Tell whether these values at the sites keep the whole bound."""
        return self.keeps_rms(values) and not self.is_outside(values).any()

    def inner_tube(self, share: float = 1.0) -> tuple[Floats, Floats]:
        """Return a share of the tube around ``target``, less a margin for rounding."""
        half_width = self.high / 2 - self.low / 2
        spacing = float(np.spacing(np.abs(self.closest).max().astype(self.dtype)))
        margin = np.minimum(2 * spacing + _ROUNDING * half_width, 2 * _MAX_MARGIN * half_width)
        below = np.maximum(self.target - self.low - margin, 0)
        above = np.maximum(self.high - margin - self.target, 0)
        return self.target - share * below, self.target + share * above

    def with_values(self, values: Floats) -> WeightedSignal:
        """Return the signal with these values at the sites in place of its own."""
        at_nodes = np.zeros(self.model.n_nodes)
        at_nodes[self.known] = values
        return WeightedSignal(self.model.spread(at_nodes), self.signal.weights)

    def _upper_wall(self, values: Floats, radius: float) -> Floats:
        """Return ``values + radius`` in the signal's type, rounded down where it would be more."""
        with np.errstate(over="ignore"):
            wall = np.minimum(values + radius, np.finfo(self.dtype).max).astype(self.dtype)
            is_beyond = wall - values > radius
        wall[is_beyond] = np.nextafter(wall[is_beyond], self.dtype.type(-np.inf))
        return wall.astype(np.float64)

    def _refuse_conflicting_ties(self, samples: Indices, half_ranges: Floats) -> None:
        remedy = "or average the samples that share a position."
        if (is_empty := self.low > self.high).any():
            site = np.where(is_empty, half_ranges, 0).argmax()
            raise ValueError(
                f"max_error={self.bound.max_error:g} cannot be kept: sample "
                f"{samples[self._sites == site][0]} shares its position with others, and they "
                f"differ by {2 * half_ranges[site]:g}. Raise max_error above half of that, {remedy}"
            )
        if not self.keeps_rms(self.closest):
            raise ValueError(
                f"rms_error={self.bound.rms_error:g} cannot be kept: the samples that share a "
                f"position differ, which alone leaves {self.rms_error(self.closest):g}. Raise "
                f"rms_error above that, {remedy}"
            )
