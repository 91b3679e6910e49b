"""The plain recursions over a table of costs. On all the nodes, they are the reference."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Indices
from skdiffreg.segmentation._partition.moments import cost_table
from skdiffreg.segmentation._partition.problem import ChangeProblem, ChangeSolution, trace_back


def dense_penalised(problem: ChangeProblem, penalty: float) -> ChangeSolution:
    """Solve ``least[t] = min over s of least[s] + cost(s, t) + penalty``."""
    n = len(problem)
    table = cost_table(problem, np.arange(n + 1), n)
    entries, starts = np.zeros(n + 1), np.zeros(n + 1, np.intp)
    for end in range(1, n + 1):
        costs = entries[:end] + table[end, end - 1 :: -1]
        starts[end] = costs.argmin()
        entries[end] = costs[starts[end]] + penalty
    return ChangeSolution(trace_back(starts), exact=True)


def dense_counted(problem: ChangeProblem, n_changes: int) -> ChangeSolution:
    """Choose ``n_changes`` among all the nodes."""
    edges = best_among(problem, np.arange(len(problem) + 1), n_changes)
    return ChangeSolution(edges, exact=True)


def best_among(problem: ChangeProblem, places: Indices, n_changes: int) -> Indices:
    """Return the best edges among ``places``, which include both ends.

    It solves ``least[k, t] = min over s of least[k - 1, s] + cost(s, t)``. The states count the
    places that were passed over, so that it is quick when few are to spare.
    """
    width = len(places) - n_changes - 1
    table = cost_table(problem, places, width)
    padded = np.full(2 * width - 1, np.inf)
    costs, earlier = padded[width - 1 :], sliding_window_view(padded, width)[:, ::-1]
    costs[0] = 0.0
    skips = np.empty((n_changes + 1, width), np.intp)
    for piece in range(n_changes + 1):
        checkpoint()
        totals = earlier + table[piece + 1 : piece + 1 + width]
        skips[piece] = totals.argmin(axis=1)
        costs[:] = totals[np.arange(width), skips[piece]]
    chosen = [len(places) - 1]
    for piece in range(n_changes, -1, -1):
        chosen.append(chosen[-1] - 1 - skips[piece, chosen[-1] - 1 - piece])
    return places[chosen[::-1]]
