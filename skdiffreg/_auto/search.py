"""The search for the strength of least risk, along a grid from the strongest to the weakest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.risk import Trial
from skdiffreg._core.typing import Floats

_CHANCE = 30.0  # A risk that is higher by this many variances of the noise is surely worse.
# A misfit within this factor of the noise's own leaves no signal that is worth searching for.
_EXPLAINED = 1.25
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
    """

    penalty: float
    expected: float
    long_run: float = 1.0
    doubt: float = 1.0
    counts_extra: bool = False

    def cost(self, trial: Trial) -> float:
        """Return the penalty for a trial's degrees of freedom."""
        return self.penalty * (trial.dof + self.counts_extra * trial.extra)

    def risk(self, trial: Trial) -> float:
        """Return the penalised misfit."""
        misfit = trial.misfit
        if misfit > self.expected > 0:  # The normal deviance, at the likeliest variance in doubt.
            variance = min(misfit / self.expected, self.doubt)
            misfit = misfit / variance + self.expected * math.log(variance)
        return misfit + self.cost(trial)

    def rank(self, trial: Trial) -> tuple[bool, float]:
        """Return a key that puts last the fits which remove more than the noise can explain."""
        return not trial.misfit <= _MAX_MISFIT * self.doubt * self.expected, self.risk(trial)

    def is_surely_worse(self, trial: Trial, best: Trial) -> bool:
        """Tell whether a trial's risk is above the best by more than chance."""
        return not self.risk(trial) <= self.risk(best) + _CHANCE * self.long_run

    def ends_search(self, trial: Trial, best: Trial) -> bool:
        """Tell whether no weaker fit than this trial can be better than ``best``."""
        if self.rank(best)[0]:
            return False
        is_too_costly = self.cost(trial) > self.risk(best)
        is_explained = trial.misfit <= _EXPLAINED * self.expected
        return is_too_costly or (is_explained and self.is_surely_worse(trial, best))


class Minimum(NamedTuple):
    """The best strength, and the grid's refusal if no strength on it was enough."""

    strength: float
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
    stride = 1 if is_hopeless else grid.stride
    while stride > 1:
        stride //= 2
        centre = best()
        visit(min(centre + stride, last))
        if best() == centre:
            visit(max(centre - stride, 0))
    index = best()
    risks = {each: criterion.risk(trial) for each, trial in trials.items()}
    strength = grid.values[index].item() if grid.counts else _vertex(grid.values, risks, index)
    is_cut_short = criterion.rank(trials[index])[0]
    return Minimum(strength, grid.refusal if is_cut_short else None)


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
    return float(
        values[best] * (values[after] / values[best]) ** ((vertex - best) / (after - best))
    )
