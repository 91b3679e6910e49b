"""The checked settings of a segmentation, and the choice of solver that they make."""

from dataclasses import dataclass
from typing import Any

from skdiffreg._core.input.clock import Clock
from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.model import NoiseModel, is_white
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.counted import solve_counted
from skdiffreg.segmentation._partition.kernels.costs import SegmentCost
from skdiffreg.segmentation._partition.penalised import FULL, Effort, solve_penalised
from skdiffreg.segmentation._partition.problem import ChangeProblem, ChangeSolution
from skdiffreg.segmentation._partition.series import Series
from skdiffreg.segmentation._partition.tables import dense_counted, dense_penalised


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeModel:
    """What to solve. With neither ``n_changes`` nor ``penalty``, the default rule chooses."""

    n_changes: int | None
    penalty: float | None
    costs: tuple[SegmentCost, ...]  # Those among which the default rule chooses; else one.
    finds_counts: bool  # Whether it may turn to a likelihood, if the data are counts.
    weighs_as_stored: bool = False  # Whether counts get the weights of pickle format 2.
    min_length: int | None
    noise: str | NoiseModel
    period: Any
    harmonics: Any
    robust: bool
    dense: bool
    positions: Any
    grid: Grid | None
    clock: Clock | None

    @property
    def automatic(self) -> bool:
        """Whether the default rule sets the penalty."""
        return self.n_changes is None and self.penalty is None

    @property
    def correlated(self) -> bool:
        """Whether the noise may be correlated."""
        return (
            self.noise == "correlated" if isinstance(self.noise, str) else not is_white(self.noise)
        )

    def problem(self, series: Series, shares: Floats, cost: SegmentCost) -> ChangeProblem:
        """Pose the problem, unless the known samples cannot hold the pieces asked for."""
        length, n = self.min_length or cost.n_coefficients, series.n_nodes
        known = f"the data has {n} known sample(s) at distinct positions"
        if self.min_length is not None and length > n:
            raise ValueError(f"min_length is {length}, but {known}. Pass at most {n}.")
        if self.n_changes and (self.n_changes + 1) * length > n:
            raise ValueError(
                f"n_changes={self.n_changes} needs {self.n_changes + 1} pieces of min_length="
                f"{length}, but {known}. Pass at most {max(n // length - 1, 0)}."
            )
        return series.problem(shares, cost, length)

    def solve(
        self, problem: ChangeProblem, penalty: float, effort: Effort = FULL
    ) -> ChangeSolution:
        """Solve for ``n_changes`` if that is given, and otherwise for ``penalty``."""
        if self.n_changes is not None:
            return (dense_counted if self.dense else solve_counted)(problem, self.n_changes)
        if self.dense:
            return dense_penalised(problem, penalty)
        return solve_penalised(problem, penalty, effort)
