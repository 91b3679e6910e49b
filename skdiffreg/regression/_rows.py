"""A table as the additive solvers take it, and the sum of curves and effects that they find."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skdiffreg._core.input.clock import Clock
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices


class FeatureSeason(NamedTuple):
    """A season along one feature, whose phases count from the feature's least value."""

    season: Season
    clock: Clock | None


@dataclass(frozen=True, eq=False)
class Rows:
    """Distinct rows, whose positive weights count repetitions.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_features)
        Finite numbers. A missing one is filled in, and a categorical feature is constant.
    codes : dict
        By feature, each row's level: a category, or whether the number is missing.
    targets : ndarray of shape (n_targets, n_rows)
        More than one only for the classes of a classifier.
    by_time : ndarray of int
        The rows in order of time: that of a lone or a dated feature, or else as they were given.
    is_timed : bool
        Whether that order is known to mean something.
    row_of_given : ndarray of int
        The row that each of the given ones was merged into.
    """

    X: Floats
    codes: dict[int, Indices]
    targets: Floats
    weights: Floats
    by_time: Indices
    is_timed: bool
    row_of_given: Indices

    @property
    def n_draws(self) -> float:
        """How many draws of the noise all rows stand for."""
        return float(self.draws.sum())

    @property
    def draws(self) -> Floats:
        """How many draws of the noise each row stands for.

        Where one ``X`` has several targets, as counts and labels do, a repeat is a draw like any
        other. Elsewhere it is a copy, which weighs on the fit but is no further evidence for a
        knot.
        """
        if self.weights.max() <= 1:
            return np.ones(len(self.weights))
        features = np.column_stack([self.X, *self.codes.values()])
        is_tied = (features[1:] == features[:-1]).all(axis=1)  # The rows are sorted.
        has_ties = np.append(is_tied, False) | np.append(False, is_tied)
        return np.where(has_ties, np.maximum(self.weights, 1), 1)


def merge_copies(
    X: Floats, codes: dict[int, Indices], targets: Floats, weights: Floats, times: Floats | None
) -> Rows:
    """Sort the rows and merge equal ones, so that copies and weights give the very same fit."""
    keys = [*X.T, *codes.values(), *targets]
    ordered = np.argsort(keys[0])
    is_new = np.append(True, np.diff(keys[0][ordered]) != 0)
    if not is_new.all():
        ordered = np.lexsort(keys[::-1])
        is_new[1:] = np.any([np.diff(key[ordered]) != 0 for key in keys], axis=0)
    kept, counts = ordered[is_new], np.add.reduceat(weights[ordered], np.flatnonzero(is_new))
    by_time = np.argsort(kept) if times is None else np.lexsort([kept, times[kept]])
    own_codes = {j: each[kept] for j, each in codes.items()}
    row_of_given = np.empty_like(ordered)
    row_of_given[ordered] = np.cumsum(is_new) - 1
    merged = X.T.take(kept, axis=1).T, own_codes, targets[:, kept], counts
    return Rows(*merged, by_time, times is not None, row_of_given)


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveSolution:
    """``intercept + sum_j (curves[j] + season of j + effects[j])``, in the caller's units.

    Each curve has a weighted mean of 0 over the data. ``seasons`` are as a result keeps them.
    """

    curves: list[Pieces]
    intercept: float
    fit: Floats  # At the rows, on the scale of the loss's link.
    objective: float
    n_iter: int
    converged: bool
    effects: dict[int, Floats] = field(default_factory=dict)
    seasons: dict[int, tuple[object, ...]] = field(default_factory=dict)
    dual_gap: float = 0.0
    noise: NoiseModel | None = None
    n_parameters: float = 0.0
