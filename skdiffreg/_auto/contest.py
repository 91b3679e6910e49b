"""The choice among models, such as orders and borders, each at its own best strength.

Models are compared by Schwarz's criterion (BIC), and the safest stays unless a rival beats it by a
margin. The winner's strength is then the one of least estimated error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._auto.risk import STEIN_PENALTY, Risk, Trial, schwarz_penalty
from skdiffreg._auto.search import Criterion, StrengthGrid, search

Params = dict[str, Any]

_FEW_PARAMETERS = 32
# A model with so many times the parameters of one that explains the data cannot win.
_HOPELESS_RATIO = 4


class Path(NamedTuple):
    """One model of some examples, ready to be tried at any strength.

    Attributes
    ----------
    strengths : dict
        By the name of its argument, the grid of each strength, or its value if that is settled.
    risks : list of Risk
        One for each example.
    penalty : float
        What a degree of freedom costs in the search for the strengths.
    model_penalty : float, optional
        What it costs when models are compared, if not what Schwarz charges.
    """

    strengths: dict[str, StrengthGrid | float]
    risks: Sequence[Risk] = ()
    penalty: float = STEIN_PENALTY
    model_penalty: float | None = None


class ModelSearch:
    """The trials of one model, and the best strengths among them."""

    def __init__(self, model: Params, path: Path, on_trial: Callable[[], object]) -> None:
        self.model = model
        self.refusal: str | None = None
        self.is_adequate = True  # Whether its best fit removes no more than the noise explains.
        self._risks = path.risks
        self._on_trial = on_trial
        self._trials: dict[tuple[float, ...], Trial] = {}
        self._grids = {
            name: grid for name, grid in path.strengths.items() if isinstance(grid, StrengthGrid)
        }
        starts = {name: grid.values[grid.start].item() for name, grid in self._grids.items()}
        self.strengths: Params = path.strengths | starts
        self.size = max((risk.size for risk in path.risks), default=0)
        self._stein = Criterion(
            path.penalty,
            expected=sum(risk.expected for risk in path.risks),
            long_run=max((risk.long_run for risk in path.risks), default=1.0),
        )
        penalty = path.model_penalty or schwarz_penalty(self.size)
        self._schwarz = self._stein._replace(penalty=penalty, counts_extra=True)

    @property
    def counts(self) -> bool:
        """Whether its strength is a count, so that a weaker fit takes longer."""
        return any(grid.counts for grid in self._grids.values())

    @property
    def parameter_cost(self) -> float:
        """What Schwarz's criterion charges for one parameter."""
        return self._schwarz.penalty * self._schwarz.long_run

    def evidence(self, doubt: float) -> float:
        """Return the least that Schwarz's criterion has reached."""
        criterion = self._schwarz._replace(doubt=doubt)
        return min(map(criterion.risk, self._trials.values()), default=math.inf)

    def minimise_error(self, doubt: float, max_dof: float) -> None:
        """Search for the strengths of least estimated error."""
        # Without a bound on the noise, a fit may also be taking up the model's own error.
        penalty = self._stein.penalty * (1 if math.isfinite(doubt) else 2)
        self._minimise(
            self._stein._replace(penalty=penalty, doubt=doubt, max_dof=max_dof), math.inf
        )

    def minimise_evidence(self, doubt: float, max_dof: float, to_beat: float) -> None:
        """Search for the least of Schwarz's criterion, unless it cannot reach ``to_beat``."""
        self._minimise(self._schwarz._replace(doubt=doubt, max_dof=max_dof), to_beat)

    def fewest_sufficient_dof(self, max_dof: float) -> float:
        """Walk in coarse steps up to ``max_dof``, and return the fewest that leave only noise."""
        for name, grid in self._grids.items():
            for strength in grid.values[grid.start :: grid.stride].tolist():
                trial = self._try(name, strength)
                if self._stein.is_explained(trial):
                    return trial.dof + trial.extra
                if trial.dof > max_dof:
                    break
        return math.inf

    def _minimise(self, criterion: Criterion, to_beat: float) -> None:
        """Search one strength at a time. Two of them take two turns each."""
        for name, grid in [*reversed(self._grids.items())] * len(self._grids):
            start = int(np.abs(grid.values - self.strengths[name]).argmin())
            found = search(partial(self._try, name), grid._replace(start=start), criterion, to_beat)
            self.strengths[name], self.is_adequate, self.refusal = found

    def _try(self, name: str, strength: float) -> Trial:
        strengths = tuple((self.strengths | {name: strength}).values())
        if strengths not in self._trials:
            self._on_trial()
            trials = [risk.trial(*strengths) for risk in self._risks]
            self._trials[strengths] = Trial(*np.sum(trials, axis=0).tolist())
        return self._trials[strengths]


class Contest:
    """The searches of all models of some examples. No trial is made twice.

    ``margin(name, value)`` is the number of parameters by whose cost a rival has to win.
    """

    def __init__(
        self,
        make_path: Callable[[Params], Path],
        margin: Callable[[str, Any], float],
        on_trial: Callable[[], object],
    ) -> None:
        self._make_path = make_path
        self._margin = margin
        self._on_trial = on_trial
        self._searches: list[ModelSearch] = []

    def winner(
        self, settled: Params, candidates: Mapping[str, Sequence[Any]], doubt: float
    ) -> ModelSearch:
        """Decide one argument after another, among its ``candidates``, the safest first."""
        safest = self._search(settled | {name: values[0] for name, values in candidates.items()})
        max_dof = self._max_dof(safest, candidates)
        safest.minimise_error(doubt, max_dof)
        best, in_vain = safest, []
        for name in candidates:
            best = self._challenge(best, name, candidates[name], doubt, max_dof)
            if not best.is_adequate:
                in_vain.append(name)
        if best.is_adequate:  # A later argument has mended the model, so look at these again.
            for name in in_vain:
                best = self._challenge(best, name, candidates[name], doubt, max_dof)
        if best is not safest:
            best.minimise_error(doubt, max_dof)
        return best

    def _challenge(
        self, holder: ModelSearch, name: str, values: Sequence[Any], doubt: float, max_dof: float
    ) -> ModelSearch:
        """Return the best of the models that differ from ``holder`` in one argument."""
        best, to_beat = holder, holder.evidence(doubt)
        for value in values:
            if value == holder.model[name]:
                continue
            rival = self._search(holder.model | {name: value})
            margin = self._margin(name, value) * rival.parameter_cost
            rival.minimise_evidence(doubt, max_dof, to_beat - margin)
            if rival.evidence(doubt) + margin < to_beat:
                best, to_beat = rival, rival.evidence(doubt) + margin
        return best

    def _max_dof(self, safest: ModelSearch, candidates: Mapping[str, Sequence[Any]]) -> float:
        """Race the orders, so that a wrong one is not followed to a count that takes long."""
        if "order" not in candidates or not safest.counts:
            return math.inf
        racers = [self._search(safest.model | {"order": each}) for each in candidates["order"]]
        limit = _FEW_PARAMETERS
        while limit < safest.size:
            for racer in racers:
                if math.isfinite(dof := racer.fewest_sufficient_dof(limit)):
                    return _HOPELESS_RATIO * max(dof, _FEW_PARAMETERS / 2)
            limit *= 2
        return math.inf

    def _search(self, model: Params) -> ModelSearch:
        for each in self._searches:
            if each.model == model:
                return each
        self._searches.append(ModelSearch(model, self._make_path(model), self._on_trial))
        return self._searches[-1]
