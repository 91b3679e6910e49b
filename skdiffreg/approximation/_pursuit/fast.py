"""The fast solver: fits as piecewise polynomials, with no dictionary."""

import math

import numpy as np

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.kernels.atoms import MAX_SITES
from skdiffreg.approximation._pursuit.kernels.chain import (
    AFTER,
    BEFORE,
    DATA,
    INNER,
    LEFT,
    RIGHT,
    STALE,
    WEIGHT,
    Form,
    X,
)
from skdiffreg.approximation._pursuit.kernels.moves import (
    MERGE,
    PURSUE,
    RESIZE,
    SLIDE,
    Plan,
    Work,
    advance,
)
from skdiffreg.approximation._pursuit.problem import KnotProblem, KnotSolution
from skdiffreg.approximation._pursuit.rules import RESOLVED, Fit, Sliding

_BINDING = 1e150  # The weight that makes an equation a constraint.
_INACCURATE = 1e-6  # An error of this share of the ordinary values is reported.
_SLIGHT = 1e-3  # Beside far values, so is one of this share of the residual.
_CALL_SIZE = 2**20  # About how many values a kernel visits before Ctrl-C gets its turn.
_KNOT_SIZE = 64  # A knot costs a step as much as this many values.


class FastSpace:
    """The splines of a problem; ``n_iter`` counts the steps taken among them.

    Without ``sum(g) = 0`` the pieces share one more power, since ``L u = g - mean(g)``. Then
    ``g_sum`` may fix that sum.
    """

    def __init__(self, problem: KnotProblem, g_sum: float | None = None) -> None:
        self.problem, self.n_iter, order = problem, 0, problem.order
        self._samples, self._period, self._walls = _lay_out(problem)
        self._sign = -1 if order == 4 and problem.model.boundary != "free" else 1
        n_terms = order + (problem.model.has_sum or g_sum is not None)
        ends = _boundary_factors(problem, n_terms, self._walls)
        if g_sum is not None:
            ends[LEFT, order, order], ends[LEFT, order, -1] = 1, _BINDING
            ends[LEFT, order, -2] = -self._sign * g_sum / self._period / math.factorial(order)
        self._chain = _Chain(problem, self._samples, n_terms, ends, None)

    def fit(self, knots: Indices) -> Fit:
        """Return ``knots`` with their misfit."""
        return self._run(self._chain, knots, RESIZE, len(knots))

    def pursue(self, n_steps: int) -> Indices:
        """Return the picks of Algorithm 3.1 in order. As in the paper, it ignores (4.19)."""
        problem = self.problem
        n_terms = problem.order + (problem.model.boundary != "free")
        ends = _boundary_factors(problem, n_terms, self._walls)
        sites = np.arange(problem.sites.start, problem.sites.stop, dtype=np.intp)
        chain = _Chain(problem, self._samples, n_terms, ends, sites)
        count = len(self._run(chain, sites[:0], PURSUE, n_steps).knots)
        return chain.work.picks[:count].copy()

    def resize(self, knots: Indices, n_knots: int) -> Fit:
        """Add the knots that gain most, or remove those that cost least."""
        return self._run(self._chain, knots, RESIZE, n_knots)

    def slide(self, knots: Indices, how: Sliding) -> Fit:
        """Move each run of knots in turn to its best place between its neighbours."""
        return self._run(self._chain, knots, SLIDE, how.width, how.rounds, how.stalled)

    def removals(self, knots: Indices) -> Floats:
        """Return the misfit without each knot."""
        return self._chain.joints(knots, 2)[0][:, -1, -1]

    def solution(self, knots: Indices) -> KnotSolution:
        """Return the best fit on ``knots``."""
        (pieces, misfit), order = self.pieces(knots), self.problem.order
        drift = order * pieces.coefficients[0, 0] if self._chain.form.n_terms > order else 0.0
        tops, starts = pieces.coefficients[-order], pieces.breaks[:-1]
        jumps = tops[1:] - tops[:-1] - drift * (starts[1:] - starts[:-1])
        values = pieces.to_ppoly()(self.problem.model.nodes())
        factor = self._sign * math.factorial(order - 1)
        # The pieces are solved one by one, so a loss of digits shows in the misfit of the whole.
        errors, weights = values[self.problem.known] - self._samples[DATA], self._samples[WEIGHT]
        errors[np.abs(errors, out=errors) <= RESOLVED * np.abs(self._samples[DATA])] = 0
        slip = math.sqrt(weights @ np.square(errors, out=errors)) - math.sqrt(misfit)
        allowed = _INACCURATE * self.problem.ordinary_norm
        accurate = abs(slip) <= allowed + _SLIGHT * math.sqrt(misfit) * (self.problem.blur > 0)
        return KnotSolution(
            values, factor * jumps, -factor * drift * self._period, pieces, accurate
        )

    def pieces(self, knots: Indices) -> tuple[Pieces, float]:
        """Return the best fit on ``knots`` as a function of position, and its misfit."""
        (joints, misfit), form, x = self._chain.joints(knots, 1), self._chain.form, self._samples[X]
        unknowns = joints[:, : form.size, form.size]
        for i in range(form.size - 1, 0, -1):
            unknowns[:, :i] -= joints[:, :i, i] * unknowns[:, i, None]
        periodic = self.problem.model.boundary == "periodic"
        breaks = np.concatenate([x[:1], x[knots], [x[0] + self._period if periodic else x[-1]]])
        return Pieces(unknowns.T[form.n_terms - 1 :: -1].copy(), breaks, periodic), misfit

    def _run(
        self,
        chain: "_Chain",
        knots: Indices,
        task: int,
        goal: int,
        budget: int = 2**62,
        stalled: float = 0.0,
    ) -> Fit:
        room = len(knots) if task == SLIDE else max(len(knots), goal)
        chain.load(knots, room)
        per_call, done = 1 + _CALL_SIZE // (self.problem.data.size + _KNOT_SIZE * room), False
        while budget and not done:
            checkpoint()
            plan = Plan(task, goal, min(per_call, budget), self.problem.exact, stalled)
            misfit, taken, done = chain.advance(plan)
            budget, self.n_iter = budget - taken, self.n_iter + taken
        return Fit(chain.knots, misfit)


class _Chain:
    """The arrays on which the kernels work. They keep the last fit, to refit only what changes."""

    def __init__(
        self,
        problem: KnotProblem,
        samples: Floats,
        n_terms: int,
        ends: Floats,
        all_sites: Indices | None,
    ) -> None:
        size, n_signals = len(ends[LEFT]) - 1, problem.data.shape[1]
        self.form = Form(problem.order, n_terms, size, problem.sites.start, problem.sites.stop)
        sites = np.zeros(MAX_SITES, np.intp) if all_sites is None else all_sites
        wide, self._all_sites = size + 2 * problem.order, all_sites is not None
        self.work = Work(
            sites=sites,
            rates=np.empty((len(sites), 1 + n_signals)),
            table=np.empty((MAX_SITES + 1, 2, max(2 * wide, 8))),
            joint=np.empty((wide + 1, wide + n_signals + 1)),
            trial=np.array([ends] * 4),
            merged=ends[:0],
            scores=np.empty(len(sites)),
            offers=sites,
            maxima=np.empty(4 * len(sites)),
            picks=sites[:0],
        )
        self.knots: Indices = sites[:0]
        self._samples, self._edges, self._factors = samples, sites[:0], self.work.trial[:0]

    def load(self, knots: Indices, room: int) -> None:
        """Start from ``knots``, with space for ``room`` of them."""
        if room >= len(self._factors):
            self._edges = np.empty(room + 2, np.intp)
            self._factors = np.empty((room + 1, *self.work.trial.shape[1:]))
            picks, merged = np.empty(room + 1, np.intp), np.empty_like(self._factors[:, INNER])
            self.work = self.work._replace(picks=picks, merged=merged)
            if not self._all_sites:
                self.work = self.work._replace(
                    scores=np.empty(room + 1),
                    offers=np.empty_like(picks),
                    maxima=np.empty(4 * (room + 1)),
                )
        elif knots is self.knots:
            return
        edges, self.knots = self._edges[: len(knots) + 2], knots
        edges[0], edges[1:-1], edges[-1] = -1, knots, self._samples.shape[1]
        self._factors[:, INNER, -1, -1] = STALE

    def advance(self, plan: Plan) -> tuple[float, int, bool]:
        """Return the new misfit, the steps taken, and whether the plan is carried out."""
        count, misfit, taken, done = advance(
            self._samples, self.form, self._edges, self._factors, self.work, len(self.knots), plan
        )
        if taken:
            self.knots = self._edges[1 : count + 1].copy()
        return misfit, taken, done

    def joints(self, knots: Indices, n_merged: int) -> tuple[Floats, float]:
        """Return the joint of each run of ``n_merged`` pieces between ``knots``, and the misfit."""
        self.load(knots, len(knots))
        misfit = self.advance(Plan(MERGE, n_merged, 0, 0.0, 0.0))[0]
        return self.work.merged[: len(knots) + 2 - n_merged].copy(), misfit


def _lay_out(problem: KnotProblem) -> tuple[Floats, float, tuple[float, float]]:
    """Return the kernels' ``samples``, the period, and how far the boundaries lie beyond them."""
    nodes, known, boundary = problem.model.nodes(), problem.known, problem.model.boundary
    steps = _padded_steps(nodes, boundary)
    samples = np.empty((DATA + problem.data.shape[1], len(known)))
    which = slice(None) if len(known) == len(nodes) else known
    samples[X], samples[WEIGHT], samples[DATA:] = nodes[which], problem.weights, problem.data.T
    samples[BEFORE], samples[AFTER] = steps[:-1][which], steps[1:][which]
    first, last = samples[X, 0], samples[X, -1]
    period = nodes[-1] - nodes[0] + (steps[0] + steps[-1]) / 2
    if boundary == "periodic":
        return samples, period, (0.0, first - last + period)
    return samples, period, (nodes[0] - first - steps[0] / 2, nodes[-1] - last + steps[-1] / 2)


def _padded_steps(nodes: Floats, boundary: str) -> Floats:
    """Return the steps between nodes, with one more beyond each end."""
    steps = np.ones(len(nodes) + 1)
    if len(nodes) > 1:
        np.subtract(nodes[1:], nodes[:-1], out=steps[1:-1])
        seam = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
        steps[0], steps[-1] = (seam, seam) if boundary == "periodic" else (steps[1], steps[-2])
    return steps


def _boundary_factors(problem: KnotProblem, n_terms: int, borders: tuple[float, float]) -> Floats:
    """State the boundary conditions at ``borders``, which count from the outermost samples.

    A reflecting border makes the odd derivatives vanish. Periodic borders make all of them equal
    to further unknowns, which both ends share.
    """
    boundary, order = problem.model.boundary, problem.order
    periodic = boundary == "periodic"
    size = n_terms + order * periodic
    ends = np.zeros((3, size + 1, size + problem.data.shape[1] + 1))
    derivatives = {"free": range(0), "neumann": range(1, order, 2), "periodic": range(order)}
    for factor, border in zip((ends[LEFT], ends[RIGHT]), borders, strict=True):
        for i in derivatives[boundary]:
            factor[i, i:n_terms] = [math.comb(j, i) * border ** (j - i) for j in range(i, n_terms)]
            factor[i, -1] = _BINDING
            if periodic:
                factor[i, n_terms + i] = -1
    return ends
