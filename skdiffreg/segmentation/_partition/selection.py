"""The default rule: a change must explain more than the noise around it could.

1. For levels and for lines, raise the price of a change until it is Schwarz's, at the long-run
   variance of the residual that it leaves.
2. Of these two fits, take the likelier under AR(1) noise.
3. Dense or small steps pass for noise with memory once a few are lost, and the price then runs
   away. So return to levels that the climb passed, if their likelihood pays for every change.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdiffreg._core.noise.memory import innovation_loss, lag_one
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.noise import RoughNoise, channel_spectrum
from skdiffreg.segmentation._partition.penalised import QUICK
from skdiffreg.segmentation._partition.problem import ChangeSolution
from skdiffreg.segmentation._partition.series import PieceFits, Series

PLACE_COST = 2  # Against 1 for a coefficient: the best of many places fits noise better.
_SETTLED = 1.02  # A price that is this close to the one wanted stays.
_HEAD_START = 0.5, 0.7  # Dense steps inflate the first estimate of the noise.
_NEARLY = 4.0  # How far below the price that it wants a fit may still be returned to.
_FEWEST_CYCLES = 5
_SLIVER, _FEW_SLIVERS = 3, 0.05
_TELLING = 0.5  # Even on a random walk, a change counts if it explains this much of what is left.


class Verdict(NamedTuple):
    """What the residual of a fit says about the noise of one channel.

    ``variance`` is that against which a change is priced, and ``loss`` is minus twice the
    log-likelihood. ``memory`` is the correlation of neighbours, and ``excess`` the mean square
    over what the steps of the data foretold. A residual ``drifts`` if it keeps to no level.
    """

    variance: float
    loss: float
    memory: float
    excess: float
    drifts: float


@dataclass(frozen=True, eq=False)
class Trial:
    """The optimum at each channel's price of a change, and the prices that it calls for in turn."""

    order: int
    prices: Floats
    solution: ChangeSolution
    wanted: Floats
    verdict: Verdict  # The mean over the channels.

    @property
    def has_slivers(self) -> bool:
        """Whether so many pieces are tiny that they must be fitting noise."""
        return bool(np.mean(np.diff(self.solution.edges) <= _SLIVER) > _FEW_SLIVERS)

    @property
    def is_white(self) -> bool:
        """Whether it leaves white noise of the size foretold."""
        return self.verdict.memory <= 0 and self.verdict.excess <= 1 and not self.has_slivers

    @property
    def is_credible(self) -> bool:
        """Whether it leaves white noise, or steady noise whose price it nearly meets."""
        nearly = self.verdict.drifts < 1 and bool((self.wanted <= _NEARLY * self.prices).all())
        return self.is_white or (nearly and not self.has_slivers)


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
        if 1 not in climbs or not self._has_memory(settled.verdict):
            return settled
        passed = [self._try(1, part * climbs[1][0].prices) for part in _HEAD_START] + climbs[1]
        count = settled.solution.n_changes
        finer = [each for each in passed if each.solution.n_changes > count and each.is_credible]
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
        verdicts = [
            self._judge(order, residuals[c, known], fits.misfits[c], counts[c], c)
            for c, known in enumerate(series.weights > 0)
        ]
        wanted = self._schwarz(order) * np.array([verdict.variance for verdict in verdicts])
        verdict = Verdict(*np.mean(verdicts, axis=0))
        # A fit through every sample shows no noise, and lines that trace a curved season no change.
        saturated = series.n_nodes <= order * (len(edges) - 1)
        saturated &= order == 2 or not self._has_replicates(fits)
        if saturated or (
            self.model.correlated and self._has_memory(verdict) and _is_periodic(fits)
        ):
            wanted = np.maximum(wanted, 2 * prices)
        self.n_trials += 1
        return Trial(order, prices, solution, wanted, verdict)

    def _judge(
        self, order: int, residual: Floats, misfits: Floats, counts: Indices, channel: int
    ) -> Verdict:
        """Judge a channel by its residual, and the misfit and sample count of each piece."""
        n, misfit, floor = len(residual), misfits.sum(), self.noise.rounding[channel]
        n_parameters = (order + 1) * len(counts) - 1
        freedom, price = max(n - n_parameters, 2), (order + PLACE_COST) * log_size(n)
        uneven = _unevenness(misfits, np.maximum(counts - order, 0))
        # The variance is not known, so a change must shrink the misfit by exp(price / freedom).
        variance = uneven * misfit * math.expm1(price / freedom) / price
        if self.model.correlated:
            memory = lag_one(residual, None, uneven * n_parameters)
            span = (1 + memory) / (1 - memory)  # So many samples are worth one.
            long_run = variance * span * log_size(n / span) / log_size(n)
            loss = innovation_loss(residual, None, floor)
        else:
            long_run, loss = variance, n * math.log(max(misfit / n, floor**2))
        everything = n * misfit / freedom / price
        return Verdict(
            variance=min(long_run, max(variance, _TELLING * everything)),
            loss=loss,
            memory=lag_one(residual) if misfit / n > floor**2 else 0.0,
            excess=misfit / freedom / self.noise.steps[channel] ** 2,
            drifts=long_run > everything,
        )

    def _has_replicates(self, fits: PieceFits) -> bool:
        """Tell whether tied samples show the noise, even with a level at every node."""
        scatter = fits.misfits.sum(axis=1) > self.size * self.noise.rounding**2
        return self.size >= 2 * self.series.n_nodes and bool(scatter.any())

    def _has_memory(self, verdict: Verdict) -> bool:
        return verdict.memory > 2 / math.sqrt(self.size)

    def _schwarz(self, order: int) -> float:
        return self._shared((order + PLACE_COST) * log_size(self.size), order)

    def _shared(self, price: float, order: int) -> float:
        """Return the gain over all channels that noise reaches as seldom as one does ``price``.

        It follows the bound of Laurent and Massart (2000) on sums of squared normal values.
        """
        largest, others = self.spectrum[0], self.spectrum[1:]
        spread = math.sqrt(2 * price * order * float(others @ others))
        return float(price * largest + order * others.sum() + spread)

    def _criterion(self, trial: Trial, price: float) -> float:
        unchanged = trial.verdict.loss + trial.order * log_size(self.size)
        changes = trial.solution.n_changes * self._shared(price, trial.order)
        return len(trial.prices) * unchanged + changes

    def _order_criterion(self, trial: Trial) -> float:
        """These changes have earned their places already, so a place counts as one parameter."""
        return self._criterion(trial, (trial.order + 1) * self._log_length(trial))

    def _full_criterion(self, trial: Trial) -> float:
        """In white noise, a change is one choice among the samples of a piece, not of all."""
        unit = self._log_length(trial) if trial.is_white else log_size(self.size)
        return self._criterion(trial, (trial.order + PLACE_COST) * unit)

    def _log_length(self, trial: Trial) -> float:
        return math.log(max(self.size / max(trial.solution.n_changes, 1), 3))


def _is_periodic(fits: PieceFits) -> bool:
    """Tell whether the lines go up and down many times, at a steady pace and slope."""
    if len(fits.edges) < 2 * _FEWEST_CYCLES + 2:
        return False
    cycles, slopes = fits.edges[2:] - fits.edges[:-2], fits.slopes
    steady = np.median(np.abs(cycles - np.median(cycles))) < np.median(cycles) / 5
    turns, repeats = np.abs(np.diff(slopes)), np.abs(slopes[:, 2:] - slopes[:, :-2])
    return bool(steady and (np.median(repeats, axis=1) < np.median(turns, axis=1) / 4).any())


def _unevenness(misfits: Floats, freedoms: Indices) -> float:
    """Return the variance where the noise is, over its mean: 1 if all pieces are equally noisy."""
    if not (total := misfits.sum()):
        return 1.0
    return max(1.0, float(np.sum((misfits / total) ** 2 / (freedoms + 2)) * freedoms.sum()))
