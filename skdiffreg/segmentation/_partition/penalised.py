"""The least cost plus a penalty for each change, in about linear time."""

from dataclasses import dataclass

import numpy as np

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.segmentation._partition.kernels.envelope import FIELDS, advance_envelope
from skdiffreg.segmentation._partition.kernels.growth import (
    MEAN,
    SQUARES,
    WEIGHT,
)
from skdiffreg.segmentation._partition.kernels.pelt import (
    N_FIELDS,
    Candidates,
    Frontier,
    Recursion,
    advance_candidates,
)
from skdiffreg.segmentation._partition.moments import window_moments
from skdiffreg.segmentation._partition.problem import ChangeProblem, ChangeSolution, trace_back

# The values that each kernel takes in before it returns to Python.
_CHUNK, _ENVELOPE_CHUNK = 1024, 4096
_MAX_ARCS = 2**14


@dataclass(frozen=True)
class Effort:
    """How many updates of a candidate a proof may take: so many at once, and more for each node."""

    at_once: int
    per_node: int

    def allows(self, updates: int, n_nodes: int) -> bool:
        """Tell whether ``updates`` are within the allowance of the first ``n_nodes``."""
        return updates <= self.at_once + self.per_node * n_nodes


FULL = Effort(2**24, 1024)  # It proves any series of 5,000 nodes.
QUICK = Effort(2**19, 32)  # For trials, of which only the last needs a proof.


@dataclass(frozen=True, eq=False)
class Sweep:
    """For each ``t``, the least cost of the first ``t`` nodes, and their last piece's start."""

    costs: Floats
    starts: Indices
    exact: bool

    def solution(self) -> ChangeSolution:
        """Return the pieces of the whole series."""
        return ChangeSolution(trace_back(self.starts), self.exact)


def solve_penalised(
    problem: ChangeProblem, penalty: float, effort: Effort = FULL
) -> ChangeSolution:
    """Find the optimum or, if its proof takes more than ``effort``, something close to it."""
    solution = sweep(problem, penalty, effort).solution()
    return problem.polish(solution) if effort is FULL else solution


def sweep(problem: ChangeProblem, penalty: float, effort: Effort) -> Sweep:
    """Solve the problem for every beginning of the series. The penalty may be negative."""
    found = None
    if problem.cost.is_squared and problem.cost.order == 1 and len(problem.nodes.values) == 1:
        found = _sweep_envelope(problem, penalty, effort)
    return found or _sweep_candidates(problem, penalty, effort)


def _sweep_envelope(problem: ChangeProblem, penalty: float, effort: Effort) -> Sweep | None:
    """Prune by functions; None if that fails, as it does on a smooth trend."""
    n, length, share = len(problem), problem.min_length, problem.nodes.shares.item()
    tails: Floats = np.empty((3, 0))
    if length > 1:
        tails = window_moments(problem, length - 1)[[WEIGHT, MEAN, SQUARES], 0]
    costs, starts = np.full(n + 1, np.inf), np.zeros(n + 1, np.intp)
    recursion = Recursion(penalty / share, length, costs, starts)
    given = problem.nodes, tails, recursion, np.empty((2, min(4 * n + 4, _MAX_ARCS), FIELDS))
    n_arcs = updates = 0
    for first in range(0, n - length + 1, _ENVELOPE_CHUNK):
        checkpoint()
        stop = min(first + _ENVELOPE_CHUNK, n - length + 1)
        n_arcs = advance_envelope(*given, n_arcs, first, stop)
        updates += n_arcs * (stop - first)
        if not n_arcs or (stop + length <= n and not effort.allows(updates, stop)):
            return None
    costs *= share
    # A far value that no piece can isolate rounds away the costs that come after it.
    return None if length > 1 and costs[-1] > 1e10 * abs(penalty) else Sweep(costs, starts, True)


def _sweep_candidates(problem: ChangeProblem, penalty: float, effort: Effort) -> Sweep:
    """Prune by costs. That removes nothing within a piece, so long ones call for thinning."""
    n, n_channels = len(problem), len(problem.nodes.values)
    chunk = min(n, max(16, _CHUNK // n_channels))
    costs, starts = np.full(n + 1, np.inf), np.zeros(n + 1, np.intp)
    given = problem.nodes, problem.cost, Recursion(penalty, problem.min_length, costs, starts)
    alive = Candidates(np.empty((n_channels, N_FIELDS, 0)), np.empty(0), *np.empty((2, 0), np.intp))
    frontier, updates, thin = Frontier(0, 0, 0.0, 0.0), 0, False
    for first in range(0, n, chunk):
        checkpoint()
        stop, before = min(first + chunk, n), frontier.n_candidates
        if before + chunk > len(alive.totals):
            alive = Candidates._make(_widened(each, 2 * before + chunk) for each in alive)
        thin = thin or not effort.allows(updates, first)
        frontier = Frontier._make(advance_candidates(*given, alive, frontier, stop, thin))
        updates += (before + frontier.n_candidates) * (stop - first) // 2
    return Sweep(costs, starts, not thin)


def _widened(array: np.ndarray, width: int) -> np.ndarray:
    wider = np.zeros((*array.shape[:-1], width), array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider
