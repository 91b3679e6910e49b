"""The search for the strength of least risk, along a grid from the strongest to the weakest."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.risk import Trial
from skdiffreg._core.typing import Floats

_CHANCE = 30.0  # A risk that is higher by this many variances of the noise is surely worse.
# A misfit within this factor of the noise's own leaves no signal that is worth searching for.
_EXPLAINED = 1.25
_TIE = 0.25  # Risks tie within so many variances of a long sum of the noise.
_MAX_MISFIT = 1.5  # No fit may remove more than this many times what the noise explains.


class StrengthGrid(NamedTuple):
    """The strengths that a search may try, from the strongest regularisation to the weakest.

    The search starts at index ``start``, and takes steps of ``stride`` before it halves them.
    Where a limit cuts the grid short, ``refusal`` is the error for data that needs more.
    """

    values: Floats
    start: int
    stride: int
    refusal: str | None = None

    @property
    def counts(self) -> bool:
        """Whether the strengths are whole numbers, with nothing between them."""
        return self.values.dtype.kind == "i"


def weight_grid(
    guess: float, low: float, high: float, ratio: float, n_halvings: int = 2
) -> StrengthGrid:
    """Return weights from ``high`` to ``low``, in coarse steps of ``ratio`` through ``guess``."""
    stride = 2**n_halvings
    step = math.log(ratio) / stride
    n_above = max(math.floor(math.log(high / guess) / step + 1e-9), 0)
    n_below = max(math.floor(math.log(guess / low) / step + 1e-9), 0)
    return StrengthGrid(
        guess * np.exp(step * np.arange(n_above, -n_below - 1, -1)), n_above, stride
    )


def count_grid(low: int, high: int, guess: int, stride: int, ratio: float = 1.04) -> StrengthGrid:
    """Return the counts from ``low`` to ``high``: all small ones, and then steps of ``ratio``."""
    steps = math.ceil(math.log(high + 1) / math.log(ratio)) + 1
    counts = np.unique(np.round(ratio ** np.arange(steps + 1) - 1).astype(np.int64).clip(low, high))
    return StrengthGrid(counts, int(np.searchsorted(counts, min(guess, high))), stride)  # type: ignore[arg-type]


class Criterion(NamedTuple):
    """How trials are ranked: by their misfit, plus a ``penalty`` for each degree of freedom.

    ``expected`` is the misfit that the noise alone leaves, and ``long_run`` the factor by which
    correlation widens chance. The noise's variance may be up to ``doubt`` times as large as stated.
    No search goes on beyond ``max_dof``.
    """

    penalty: float
    expected: float
    long_run: float = 1.0
    doubt: float = 1.0
    counts_extra: bool = False
    max_dof: float = math.inf

    def cost(self, trial: Trial) -> float:
        """Return the penalty for a trial's degrees of freedom."""
        return self.penalty * (trial.dof + self.counts_extra * trial.extra)

    def risk(self, trial: Trial) -> float:
        """Return the penalised misfit."""
        misfit = trial.misfit
        if misfit > self.expected > 0:  # The normal deviance, at the likeliest variance in doubt.
            variance = min(misfit / self.expected, self.doubt)
            misfit = misfit / variance + self.expected * math.log(variance)
        return round(misfit + self.cost(trial), 5)  # Rounding errors must not break a tie.

    def rank(self, trial: Trial) -> tuple[bool, float]:
        """Return a key that puts last the fits which remove more than the noise can explain."""
        return not trial.misfit <= _MAX_MISFIT * self.doubt * self.expected, self.risk(trial)

    def is_surely_worse(self, trial: Trial, best: Trial) -> bool:
        """Tell whether a trial's risk is above the best by more than chance."""
        return not self.risk(trial) <= self.risk(best) + _CHANCE * self.long_run

    def is_explained(self, trial: Trial) -> bool:
        """Tell whether a trial leaves no more than noise."""
        return trial.misfit <= _EXPLAINED * self.expected

    def ends_search(self, trial: Trial, best: Trial) -> bool:
        """Tell whether no weaker fit than this trial can be better than ``best``."""
        if trial.dof > self.max_dof:
            return True
        if self.rank(best)[0]:
            return False
        is_too_costly = self.cost(trial) > self.risk(best)
        return is_too_costly or (self.is_explained(trial) and self.is_surely_worse(trial, best))


class Minimum(NamedTuple):
    """The best strength, and whether its fit removes no more than the noise can explain.

    ``refusal`` is that of the grid, if no strength on it came near to that.
    """

    strength: float
    is_adequate: bool
    refusal: str | None


def search(
    try_strength: Callable[[float], Trial],
    grid: StrengthGrid,
    criterion: Criterion,
    to_beat: float = math.inf,
) -> Minimum:
    """Walk both ways in coarse steps, and then halve the steps around the best strength.

    A rise of the risk ends the walk to weaker fits only once the residual is noise. Many knots
    may pay only together, as those of a cycle do, and then the risk falls again. The search gives
    up where it cannot reach the risk ``to_beat``.
    """
    trials: dict[int, Trial] = {}
    last = len(grid.values) - 1

    def visit(index: int) -> Trial:
        if index not in trials:
            trials[index] = try_strength(grid.values[index].item())
        return trials[index]

    def best() -> int:
        return min(sorted(trials), key=lambda index: criterion.rank(trials[index]))

    index = grid.start
    visit(index)
    while index < last and not criterion.ends_search(trials[index], trials[best()]):
        if criterion.cost(trials[index]) > to_beat:
            break
        index = min(index + grid.stride, last)
        visit(index)
    index = grid.start
    while index > 0 and not criterion.is_surely_worse(trials[index], trials[best()]):
        index = max(index - grid.stride, 0)
        visit(index)

    is_hopeless = criterion.risk(trials[best()]) > to_beat + _CHANCE * criterion.long_run
    stride = (
        1
        if is_hopeless and not (grid.counts and _may_dip(trials, criterion, to_beat))
        else grid.stride
    )
    while stride > 1:
        stride //= 2
        centre = best()
        visit(min(centre + stride, last))
        if best() == centre or grid.counts:  # The risk of a count may dip on both sides.
            visit(max(centre - stride, 0))
    risks = {each: criterion.risk(trial) for each, trial in trials.items()}
    # Under noise of long range, most fits take up nearly all of it. Prefer the strongest of those.
    is_cut_short, least = criterion.rank(trials[best()])
    tie = least + _TIE * (criterion.long_run - 1)
    index = min(each for each in trials if criterion.rank(trials[each]) <= (is_cut_short, tie))
    strength = grid.values[index].item() if grid.counts else _vertex(grid.values, risks, index)
    is_exhausted = index == last and not criterion.is_explained(trials[index])
    return Minimum(
        strength, not (is_cut_short or is_exhausted), grid.refusal if is_cut_short else None
    )


def _vertex(values: Floats, risks: dict[int, float], best: int) -> float:
    """Return the weight at the bottom of the parabola through the best risk and its neighbours."""
    tried = sorted(risks)
    place = tried.index(best)
    if not 0 < place < len(tried) - 1:
        return float(values[best])
    before, after = tried[place - 1], tried[place + 1]
    falling = (risks[before] - risks[best]) / (best - before)
    rising = (risks[after] - risks[best]) / (after - best)
    if not (0 <= falling < math.inf and 0 <= rising < math.inf and falling + rising > 0):
        return float(values[best])
    vertex = (before + best) / 2 + (after - before) / 2 * falling / (falling + rising)
    vertex = round(vertex * 32) / 32  # Rounding errors in the risks must not move the result.
    return float(
        values[best] * (values[after] / values[best]) ** ((vertex - best) / (after - best))
    )


def _may_dip(trials: dict[int, Trial], criterion: Criterion, to_beat: float) -> bool:
    """Tell whether a risk between two trials may be low: one knot more can explain everything."""
    pairs = pairwise(trials[index] for index in sorted(trials))
    return any(
        criterion.risk(stronger._replace(misfit=weaker.misfit)) < to_beat
        for stronger, weaker in pairs
    )
