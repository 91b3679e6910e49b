"""A season as a sum of sines and cosines at the harmonics of its periods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skdiffreg._core.input.clock import Clock
from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.typing import Floats, Indices, Mask

MAX_WAVE_VALUES = 2 * 10**8
_PHASE_STEPS = 2**36  # Phases that agree to one part in so many are the same.
_UNSEEN = 1e-2  # A mix of waves is dropped if the samples show this share of its variance or less.


class Season(NamedTuple):
    """Periods in the positions that a fit counts, and how many harmonics each has."""

    periods: tuple[float, ...] = ()
    harmonics: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.periods)

    def waves(self, x: Floats, clock: Clock | None) -> "Waves":
        """Tabulate the waves at positions ``x``, once for each distinct set of phases."""
        phases = [count_cycles(x, period, clock) % 1 for period in self.periods]
        first, row_of_sample = np.arange(0), np.zeros(len(x), np.intp)
        for phase in phases:
            ticks = np.round(phase * _PHASE_STEPS) % _PHASE_STEPS
            _, first, row_of_sample = np.unique(row_of_sample + 1j * ticks, True, True)
        orders = self._orders()
        size, remedy = 2 * sum(map(len, orders)) * len(first), "Pass fewer harmonics."
        check_size(size, MAX_WAVE_VALUES, "The number of values in the season's waves", remedy)
        table = np.hstack(
            [circular_powers(p[first], k) for p, k in zip(phases, orders, strict=True)]
        )
        return Waves(np.ascontiguousarray(table).view(np.float64), row_of_sample)

    def evaluate(
        self, coefficients: Floats, x: Floats, clock: Clock | None, derivative: int = 0
    ) -> Floats:
        """Return the season at positions of any shape; NaN where they are."""
        pairs = zip(self._orders(), self.periods, strict=True)
        speeds = np.concatenate([-2j * math.pi * orders / period for orders, period in pairs])
        coefficients = (coefficients.view(np.complex128) * speeds**derivative).view(np.float64)
        values, known = np.full(x.shape, np.nan), np.isfinite(x)
        values[known] = self.waves(x[known], clock).apply(coefficients) if known.any() else []
        return values

    def _orders(self) -> list[Indices]:
        """List each period's harmonics, less those that an earlier period has too."""
        orders: list[Indices] = []
        seen = np.zeros(0)
        for period, count in zip(self.periods, self.harmonics, strict=True):
            own = np.arange(1, count + 1)
            is_new = ~np.isclose(own[:, None] / period, seen, 1e-9, 0).any(axis=1)
            orders.append(own[is_new])
            seen = np.append(seen, own / period)
        return orders


def count_cycles(x: Floats, period: float, clock: Clock | None) -> Floats:
    """Return the number of periods up to each position. Its fraction is the phase."""
    return x / period if clock is None else clock.cycles(x, period)


def circular_powers(phases: Floats, orders: Indices) -> np.ndarray:
    """Return ``exp(2 pi i order phase)``, with a row for each phase."""
    turn = np.exp(2j * math.pi * phases)[:, None]
    powers = np.cumprod(np.broadcast_to(turn, (len(phases), int(orders.max(initial=0)))), axis=1)
    return powers[:, orders - 1]


@dataclass(frozen=True, eq=False)
class Waves:
    """The matrix ``S = table[row_of_sample]``, whose columns are a basis of the season.

    Each column is a sine or a cosine, or else the sum of them that a column of ``mixes`` gives.
    """

    table: Floats
    row_of_sample: Indices
    mixes: Floats | None = None

    def __len__(self) -> int:
        return self.table.shape[1]

    def take(self, samples: Indices | Mask | Sequence[int]) -> Self:
        """Return the rows of some samples."""
        return replace(self, row_of_sample=self.row_of_sample[samples])

    def apply(self, coefficients: Floats) -> Floats:
        """Return ``S c``."""
        return (self.table @ coefficients)[self.row_of_sample]

    def adjoint(self, values: Floats) -> Floats:
        """Return ``S' v``."""
        return np.bincount(self.row_of_sample, values, len(self.table)) @ self.table

    def gram(self, weights: Floats) -> Floats:
        """Return ``S' W S``."""
        roots = np.sqrt(np.bincount(self.row_of_sample, weights, len(self.table)))
        scaled = self.table * roots[:, None]
        return scaled.T @ scaled

    def columns(self) -> Floats:
        """Return ``S'`` as an array."""
        size, remedy = len(self) * len(self.row_of_sample), "Pass fewer harmonics."
        check_size(size, MAX_WAVE_VALUES, "The number of values in the season's waves", remedy)
        return self.table.T.take(self.row_of_sample, axis=1)

    def fit(self, values: Floats, weights: Floats) -> Floats:
        """Return the coefficients of weighted least squares."""
        return np.linalg.solve(self.gram(weights), self.adjoint(weights * values))

    def harmonic_coefficients(self, coefficients: Floats) -> Floats:
        """Turn coefficients of this basis into those of the sines and cosines."""
        return coefficients if self.mixes is None else self.mixes @ coefficients

    def identifiable(self, known: Mask) -> Self:
        """Return an orthonormal basis of what the ``known`` samples tell apart from a constant.

        Whole periods hide the sine at the highest frequency, and regular gaps hide more.
        """
        shares = known / np.count_nonzero(known)
        means = self.adjoint(shares)
        variances, mixes = np.linalg.eigh(self.gram(shares) - np.outer(means, means))
        is_seen = variances > _UNSEEN / 2
        mixes = mixes[:, is_seen] / np.sqrt(variances[is_seen])
        return replace(self, table=self.table @ mixes, mixes=mixes)
