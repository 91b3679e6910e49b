"""The default rule: a change must explain more than the noise around it could.

1. For each cost, raise the penalty until it is Schwarz's, at the long-run variance of the residual
   that it leaves. For a likelihood that variance is the dispersion, as in quasi-likelihood.
2. Of these fits, take the likeliest under AR(1) noise.
3. Dense or small steps pass for correlated noise once a few are lost, and the penalty then runs
   away. So return to levels that step 1 passed, if their likelihood pays for every change.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.autoregression import innovation_loss, lag_one
from skdiffreg._auto.risk import PLACE_COST, schwarz_penalty
from skdiffreg._core.noise.model import NoiseModel, marginal_power, tail_std
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.segmentation._partition.kernels.costs import LEVELS, SegmentCost
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.penalised import QUICK
from skdiffreg.segmentation._partition.problem import ChangeSolution
from skdiffreg.segmentation._partition.series import Series
from skdiffreg.segmentation._tuning.noise import ChannelNoise, channel_spectrum

_SETTLED = 1.02  # A penalty that is within this factor of Schwarz's stays.
_LOWER_STARTS = 0.5, 0.7  # Dense steps inflate the first estimate of the noise.
_NEARLY = 4.0  # How far below Schwarz's penalty a fit may be that step 3 returns to.
_SURCHARGE = 2.5  # On each change of a fit that is not credible.
_SHORT_PIECE, _FEW_SHORT_PIECES = 3, 0.05
_MIN_EXPLAINED_SHARE = 0.5  # Even on a random walk, a change counts that explains so much.


class ResidualStatistics(NamedTuple):
    """What the residual of a fit says about the noise of one channel."""

    variance: float  # The long-run one, which multiplies Schwarz's penalty.
    loss: float  # Minus twice the log-likelihood.
    correlation: float  # Of neighbours.
    excess: float  # The mean square, over what the data's first differences foretold.
    drifts: float  # 1 if the residual keeps to no level, as a random walk does.


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The optimum at each channel's penalty, and the penalties that its residual calls for."""

    cost: SegmentCost
    penalties: Floats
    solution: ChangeSolution
    wanted: Floats
    statistics: ResidualStatistics  # The mean over the channels.

    @property
    def fits_noise(self) -> bool:
        """Whether so many pieces are tiny that they must be fitting noise."""
        return bool(np.mean(np.diff(self.solution.edges) <= _SHORT_PIECE) > _FEW_SHORT_PIECES)

    @property
    def is_white(self) -> bool:
        """Whether it leaves white noise of the size foretold."""
        found = self.statistics
        return found.correlation <= 0 and found.excess <= 1 and not self.fits_noise

    @property
    def is_credible(self) -> bool:
        """Whether it leaves white noise, or stationary noise whose penalty it nearly meets."""
        nearly = self.statistics.drifts < 1 and (self.wanted <= _NEARLY * self.penalties).all()
        return self.is_white or (bool(nearly) and not self.fits_noise)


class PenaltySearch:
    """The trials of the default rule on one series."""

    def __init__(self, model: ChangeModel, series: Series, noise: ChannelNoise) -> None:
        self.model, self.series, self.noise = model, series, noise
        self.size = int(np.count_nonzero(series.weights.any(axis=0)))
        self.spectrum = channel_spectrum(series, noise)
        self.n_trials = 0

    def choose(self, costs: tuple[SegmentCost, ...]) -> Segmentation:
        """Return the segmentation that the rule prefers."""
        paths = [self._raise_penalty(cost) for cost in costs]
        settled = min((path[-1] for path in paths), key=self._order_criterion)
        is_known = isinstance(self.model.noise, NoiseModel)
        is_plain = settled.cost == LEVELS and not self._is_correlated(settled.statistics)
        if costs[0] != LEVELS or is_known or is_plain:
            return settled
        lower = [self._try(LEVELS, part * paths[0][0].penalties) for part in _LOWER_STARTS]
        best, least = settled, self._full_criterion(settled, is_credible=True)
        for finer in lower + paths[0]:
            criterion = self._full_criterion(finer, is_credible=finer.is_credible)
            if finer.solution.n_changes > settled.solution.n_changes and criterion < least:
                best, least = finer, criterion
        return best

    def _raise_penalty(self, cost: SegmentCost) -> list[Segmentation]:
        path = [self._try(cost, self._schwarz(cost) * self._first_variances(cost))]
        while (last := path[-1]).solution.n_changes and isinstance(self.model.noise, str):
            if (short := (last.wanted / last.penalties).max()) <= _SETTLED:
                break
            # What a fit wants is only a hint of what a coarser one will, so go by steps.
            step = 4 if short > 2 * _NEARLY and last.solution.n_changes > 64 else 2
            path.append(self._try(cost, last.wanted.clip(last.penalties, step * last.penalties)))
        return path

    def _first_variances(self, cost: SegmentCost) -> Floats:
        noise = self.noise
        long_run = np.array([marginal_power(model, self.size)[0] for model in noise.models])
        if not cost.is_squared:  # A count's variance is its step times its level.
            steps = [each.step if each.family == cost.name else 1.0 for each in noise.models]
            return long_run * steps / np.where(np.equal(steps, 1), 1, self.series.scales)
        if isinstance(self.model.noise, NoiseModel):
            return long_run * np.maximum([*map(tail_std, noise.models)], noise.rounding) ** 2
        # A trend inflates the first differences, and to lines it is no noise.
        return np.minimum(noise.step_stds, math.inf if cost.order == 1 else 4 * noise.stds) ** 2

    def _try(self, cost: SegmentCost, penalties: Floats) -> Segmentation:
        series = self.series
        solution = self.model.solve(self.model.problem(series, 1 / penalties, cost), 1.0, QUICK)
        edges = series.sample_edges(solution.edges)
        fits = series.fit(edges, cost.order)
        spreads = fits.variances() if cost.fits_spread else fits.squares
        scores = np.sqrt(series.weights) * cost.scores(series.values, fits.values(), spreads)
        counts = np.add.reduceat(series.weights > 0, edges[:-1], axis=1, dtype=np.intp)
        found = [
            max(self._describe(cost, score, known, edges, counts[c], c) for score in scores[:, c])
            for c, known in enumerate(series.weights > 0)
        ]
        wanted = self._schwarz(cost) * np.array([each.variance for each in found])
        # A fit through every node shows no noise, unless tied samples do.
        is_saturated = series.n_nodes <= cost.order * (len(edges) - 1)
        if is_saturated and (cost.order == 2 or self.size < 2 * series.n_nodes):
            wanted = np.maximum(wanted, 2 * penalties)
        self.n_trials += 1
        statistics = ResidualStatistics(*np.mean(found, axis=0))
        return Segmentation(cost, penalties, solution, wanted, statistics)

    def _describe(
        self,
        cost: SegmentCost,
        scores: Floats,
        known: Mask,
        edges: Indices,
        counts: Indices,
        channel: int,
    ) -> ResidualStatistics:
        """Describe a channel's residual, given the count of known samples in each piece."""
        residual, squares = scores[known], np.add.reduceat(scores * scores, edges[:-1])
        n, total, floor = len(residual), squares.sum(), self.noise.rounding[channel]
        n_parameters = (cost.n_coefficients + 1) * len(counts) - 1
        dof = max(n - n_parameters, 2)
        penalty = (cost.n_coefficients + PLACE_COST) * schwarz_penalty(n)
        uneven = _unevenness(squares, np.maximum(counts - cost.order, 0))
        # The variance is not known, so a change must shrink the squares by exp(penalty / dof).
        variance = uneven * total * math.expm1(penalty / dof) / penalty
        if self.model.correlated:
            correlation = lag_one(residual, None, uneven * n_parameters)
            span = (1 + correlation) / (1 - correlation)  # So many samples are worth one.
            long_run = variance * span * schwarz_penalty(n / span) / schwarz_penalty(n)
            loss = innovation_loss(residual, None, floor)
        else:
            long_run, loss = variance, n * math.log(max(total / n, floor**2))
        everything = n * total / dof / penalty  # At this variance no change could pay.
        return ResidualStatistics(
            variance=min(long_run, max(variance, _MIN_EXPLAINED_SHARE * everything)),
            loss=loss,
            correlation=lag_one(residual) if total / n > floor**2 else 0.0,
            excess=total / dof / self.noise.step_stds[channel] ** 2,
            drifts=long_run > everything,
        )

    def _is_correlated(self, statistics: ResidualStatistics) -> bool:
        return statistics.correlation > 2 / math.sqrt(self.size)

    def _schwarz(self, cost: SegmentCost) -> float:
        """Rare events are as many samples as there are events."""
        size = self.size
        if cost.loss.has_link:
            size = min(size, int(np.count_nonzero(np.diff(self.series.values).any(axis=0))))
        return self._shared((cost.n_coefficients + PLACE_COST) * schwarz_penalty(size), cost)

    def _shared(self, penalty: float, cost: SegmentCost) -> float:
        """Return the gain over all channels that noise reaches as seldom as one does ``penalty``.

        It follows the bound of Laurent and Massart (2000) on sums of squared normal values.
        """
        largest, others, count = self.spectrum[0], self.spectrum[1:], cost.n_coefficients
        spread = math.sqrt(2 * penalty * count * float(others @ others))
        return float(penalty * largest + count * others.sum() + spread)

    def _criterion(self, trial: Segmentation, penalty: float) -> float:
        unchanged = trial.statistics.loss + trial.cost.order * schwarz_penalty(self.size)
        changes = trial.solution.n_changes * self._shared(penalty, trial.cost)
        return len(trial.penalties) * unchanged + changes

    def _order_criterion(self, trial: Segmentation) -> float:
        """These changes have earned their places already, so a place counts as one parameter."""
        return self._criterion(trial, (trial.cost.order + 1) * self._log_length(trial))

    def _full_criterion(self, trial: Segmentation, *, is_credible: bool) -> float:
        """In white noise, a change is one choice among the samples of a piece, not of all.

        If the residual is not credible as noise, the changes may be its heavy tails, and pay more.
        """
        unit = self._log_length(trial) if trial.is_white else schwarz_penalty(self.size)
        surcharge = 1.0 if is_credible else _SURCHARGE
        return self._criterion(trial, surcharge * (trial.cost.order + PLACE_COST) * unit)

    def _log_length(self, trial: Segmentation) -> float:
        return math.log(max(self.size / max(trial.solution.n_changes, 1), 3))


def _unevenness(squares: Floats, dofs: Indices) -> float:
    """Return the variance where the noise is, over its mean: 1 if all pieces are equally noisy."""
    if not (total := squares.sum()):
        return 1.0
    return max(1.0, float(np.sum((squares / total) ** 2 / (dofs + 2)) * dofs.sum()))
