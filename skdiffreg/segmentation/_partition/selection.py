"""The default rule: a change must explain more than the noise around it could.

1. For levels and for lines, raise the price of a change until it is Schwarz's, at the long-run
   variance of the residual that it leaves.
2. Of these two fits, take the likelier under AR(1) noise.
3. Dense or small steps pass for noise with memory once a few are lost, and the price then runs
   away. So return to levels that the climb passed, if their likelihood pays for every change.
"""

import math
from dataclasses import dataclass

import numpy as np

from skdiffreg._core.noise.memory import innovation_loss, lag_one
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.noise import RoughNoise, channel_spectrum
from skdiffreg.segmentation._partition.penalised import QUICK
from skdiffreg.segmentation._partition.problem import ChangeSolution
from skdiffreg.segmentation._partition.series import Series

PLACE = 2  # Against 1 for a coefficient: the best of many places fits noise better.
_SETTLED = 1.02  # A price that is this close to the one wanted stays.
_HEAD_START = 0.5, 0.7  # Dense steps inflate the first estimate of the noise.
_NEARLY = 4.0  # How far below the price that it wants a fit may still be returned to.
_SLIVER, _FEW_SLIVERS = 3, 0.05  # Many pieces this short are a sign of fitted noise.


@dataclass(frozen=True, eq=False)
class Trial:
    """The optimum when a change costs each channel its entry of ``prices``.

    ``wanted`` are the prices that its residual calls for, ``loss`` is minus twice its
    log-likelihood, and ``white`` tells if the residual is plain noise of the expected size.
    """

    order: int
    prices: Floats
    solution: ChangeSolution
    wanted: Floats
    loss: float
    memory: float
    white: bool
    stationary: bool


def log_size(size: float) -> float:
    """Return Schwarz's price of a parameter, which is kept from vanishing on a few samples."""
    return math.log(max(size, 8))


class PriceSearch:
    """The trials of the default rule on one series."""

    def __init__(self, model: ChangeModel, series: Series, noise: RoughNoise) -> None:
        self.model, self.series, self.noise = model, series, noise
        self.size = int(np.count_nonzero(series.weights.any(axis=0)))
        self.spectrum = channel_spectrum(series, noise)
        self.n_trials = 0

    def choose(self) -> Trial:
        """Return the trial that the rule prefers."""
        climbs = {order: self._climb(order) for order in self.model.orders}
        settled = min((climb[-1] for climb in climbs.values()), key=self._order_criterion)
        if 1 not in climbs or settled.memory < 2 / math.sqrt(self.size):
            return settled
        passed = [self._try(1, part * climbs[1][0].prices) for part in _HEAD_START] + climbs[1]
        credible = filter(self._is_credible, passed)
        finer = [each for each in credible if each.solution.n_changes > settled.solution.n_changes]
        return min([settled, *finer], key=self._full_criterion)

    def _climb(self, order: int) -> list[Trial]:
        # A trend inflates the steps, and to lines it is no noise.
        std = self.noise.steps if order == 1 else np.minimum(self.noise.steps, 4 * self.noise.bends)
        trials = [self._try(order, self._schwarz(order) * std**2)]
        while (last := trials[-1]).solution.n_changes:
            if (short := (last.wanted / last.prices).max()) <= _SETTLED:
                break
            # What a fit wants is only a hint of what a coarser one will, so go by steps.
            step = 4 if short > 2 * _NEARLY and last.solution.n_changes > 64 else 2
            trials.append(self._try(order, last.wanted.clip(last.prices, step * last.prices)))
        return trials

    def _try(self, order: int, prices: Floats) -> Trial:
        series = self.series
        solution = self.model.solve(self.model.problem(series, 1 / prices, order), 1.0, QUICK)
        edges = series.sample_edges(solution.edges)
        fits = series.fit(edges, order)
        residuals = (series.values - fits.values()) * np.sqrt(series.weights)
        counts = np.add.reduceat(series.weights > 0, edges[:-1], axis=1, dtype=np.intp)
        found = [
            self._judge(order, residuals[c][series.weights[c] > 0], fits.misfits[c], counts[c], c)
            for c in range(len(prices))
        ]
        variances, loss, memory, excess, drift = np.array(found).T
        white = memory.mean() <= 0 and excess.mean() <= 1
        self.n_trials += 1
        wanted = self._schwarz(order) * variances
        if series.n_nodes <= order * len(counts[0]):  # A fit through every node shows no noise.
            wanted = 2 * prices
        return Trial(
            order, prices, solution, wanted, loss.sum(), memory.mean(), white, drift.mean() < 1
        )

    def _judge(
        self, order: int, residual: Floats, misfits: Floats, counts: Floats, channel: int
    ) -> tuple[float, ...]:
        """Return a channel's variance for pricing, its loss, and three signs of a poor model."""
        n, misfit, floor = len(residual), misfits.sum(), self.noise.rounding[channel]
        n_parameters = (order + 1) * len(counts) - 1
        freedom, single = max(n - n_parameters, 1), (order + PLACE) * log_size(n)
        uneven = _unevenness(misfits, np.maximum(counts - order, 0))
        # With the variance unknown, a change must shrink the misfit by this factor.
        variance = uneven * misfit * math.expm1(single / max(freedom, 2)) / single
        if self.model.correlated:
            memory = lag_one(residual, None, uneven * n_parameters)
            span = (1 + memory) / (1 - memory)  # So many samples are worth one.
            long_run = variance * span * log_size(n / span) / log_size(n)
            loss = innovation_loss(residual, None, floor)
        else:
            long_run, loss = variance, n * math.log(max(misfit / n, floor**2))
        # Even on a random walk, a change that explains as much as all that is left counts.
        most = max(variance, n * misfit / freedom / single)
        excess = misfit / freedom / self.noise.steps[channel] ** 2
        return min(long_run, most), loss, lag_one(residual), excess, long_run > most

    def _schwarz(self, order: int) -> float:
        return self._shared((order + PLACE) * log_size(self.size), order)

    def _shared(self, price: float, order: int) -> float:
        """Return the gain over all channels that noise reaches as seldom as one does ``price``.

        It follows the bound of Laurent and Massart (2000) on sums of squared normal values.
        """
        largest, others = self.spectrum[0], self.spectrum[1:]
        spread = math.sqrt(2 * price * order * float(others @ others))
        return float(price * largest + order * others.sum() + spread)

    def _criterion(self, trial: Trial, price: float) -> float:
        first_piece = trial.order * len(trial.prices) * log_size(self.size)
        return (
            trial.loss + first_piece + trial.solution.n_changes * self._shared(price, trial.order)
        )

    def _order_criterion(self, trial: Trial) -> float:
        """These changes have earned their places already, so a place counts as one parameter."""
        return self._criterion(trial, (trial.order + 1) * self._log_length(trial))

    def _full_criterion(self, trial: Trial) -> float:
        """In white noise, a change is one choice among the samples of a piece, not of all."""
        plain = trial.white and not _has_slivers(trial)
        unit = self._log_length(trial) if plain else log_size(self.size)
        return self._criterion(trial, (trial.order + PLACE) * unit)

    def _log_length(self, trial: Trial) -> float:
        return math.log(max(self.size / max(trial.solution.n_changes, 1), 3))

    def _is_credible(self, trial: Trial) -> bool:
        nearly = trial.stationary and (trial.wanted <= _NEARLY * trial.prices).all()
        return not _has_slivers(trial) and (trial.white or bool(nearly))


def _has_slivers(trial: Trial) -> bool:
    return bool(np.mean(np.diff(trial.solution.edges) <= _SLIVER) > _FEW_SLIVERS)


def _unevenness(misfits: Floats, freedoms: Floats) -> float:
    """Return the variance where the noise is, over its mean: 1 if all pieces are equally noisy."""
    if not (total := misfits.sum()):
        return 1.0
    return max(1.0, float(np.sum((misfits / total) ** 2 / (freedoms + 2)) * freedoms.sum()))
