"""Paths over ``k``, and the search for the ``k`` with the lowest criterion."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from skdiffreg._auto.minimise import Range, minimise, stabilise
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg.deconvolution._blur.operators import MAX_VECTOR_ENTRIES
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.criterion import TruncationCriterion
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings, make_solver, make_solvers

MAX_AUTO_SIGNAL_K = 1000

# A solve reads all k vectors many times, so the search takes longer steps on a long signal.
_ENTRIES_PER_STEP = 300_000
# On a long signal the criterion creeps down by chance, each time at a higher cost.
_REAL_GAIN = 0.005
# Singular values fall so steeply that k must be this far past stable before it is lowered.
_K_RATIO, _K_POWER, _FEWEST_K = 1.2, 6, 8
_IMAGE_RATIO = math.sqrt(2)
# Solutions of images are only compared during the search, so they may be rough.
_SEARCH_TOL, _SEARCH_STEPS = 1e-2, 1000


class MeanCriterion:
    """The mean criterion of some problems that share their noise."""

    def __init__(self, problems: Sequence[TruncatedProblem], noise: NoiseModel) -> None:
        self.problems = problems
        self.solutions: dict[
            int, TruncatedSolution
        ] = {}  # Of the first signal, as they were tried.
        self.each = [TruncationCriterion(p.operator, p.data, p.basis, noise) for p in problems]

    def __call__(self, solutions: Iterable[np.ndarray], k: int) -> float:
        """Rate one solution for each problem."""
        return float(np.mean([rate(z, k) for rate, z in zip(self.each, solutions, strict=True)]))


def trace(
    problem: TruncatedProblem, settings: TruncatedSettings, ks: Sequence[int]
) -> Iterator[TruncatedSolution]:
    """Yield the solutions for increasing ``ks``, each started from the one before."""
    solution = None
    for solver in make_solvers(settings, problem.basis, ks):
        solution = solver.solve(problem.expanded, Run(), solution)
        yield solution


def choose_tsvd_k(criterion: MeanCriterion) -> tuple[int, float]:
    """Return the best ``k`` for TSVD and its criterion, from a coarse and then a fine grid."""

    def best_of(low: int, high: int, count: int) -> tuple[list[int], int, float]:
        ks = np.unique(np.geomspace(low, high, count).round().astype(int)).tolist()
        losses = [criterion((each.tsvd(k) for each in criterion.problems), k) for k in ks]
        return ks, int(np.argmin(losses)), float(min(losses))

    top = largest_k(criterion.problems)
    ks, best, _ = best_of(1, top, 2 + round(3 * math.log2(top)))
    ks, best, loss = best_of(ks[max(best - 1, 0)], ks[min(best + 1, len(ks) - 1)], 15)
    return stable_k(criterion.problems[0], ks[best]), loss


def stable_k(problem: TruncatedProblem, best: int) -> int:
    """Lower ``k`` while its last components swamp those before, as behind a wrong psf."""
    solve, gains = cache(problem.tsvd), problem.basis.singular_values
    if gains[problem.basis.kept(best)].min(initial=math.inf) > gains.max(initial=0) / 2:
        return best  # Such components amplify nothing.
    inverse = stabilise(lambda x: solve(round(1 / x)), 1 / best, _K_RATIO, 1 / _FEWEST_K, _K_POWER)
    return round(1 / inverse)


def default_ks(
    truncation: Truncation, problems: Sequence[TruncatedProblem], pilot: int
) -> list[int]:
    """Return the values of ``k`` worth trying, given TSVD's choice, which is rarely smaller."""
    shape, top = problems[0].basis.shape, largest_k(problems)
    if len(shape) == 2:
        ks = pilot * _image_ratio(truncation) ** np.arange(-6, 3)
        return np.unique(np.clip(ks.round(), 1, top).astype(int)).tolist()
    last = min(top, 3 * pilot // 2 + 10, MAX_AUTO_SIGNAL_K, MAX_VECTOR_ENTRIES // shape[0])
    grid = [1]
    while (k := grid[-1]) < last:
        # Every small k counts; a large one costs more, and differs less from its neighbours.
        step = max(min(k * k // 1000, k // 6), min(k * shape[0] // _ENTRIES_PER_STEP, k // 3), 1)
        grid.append(min(last, k + step))
    return grid


def rate_ks(
    truncation: Truncation,
    criterion: MeanCriterion,
    order: int,
    run: Run,
) -> dict[int, float]:
    """Search for the best ``k``; return the mean criterion of PP-TSVD at each that was tried."""
    problems, (pilot, pilot_loss) = criterion.problems, choose_tsvd_k(criterion)
    with progress_bar(run, None, "k") as bar:
        if len(problems[0].basis.shape) == 1:
            ks = default_ks(truncation, problems, pilot)
            losses = _scan_signals(criterion, order, ks, pilot_loss, bar.update)
            # A well-conditioned problem with little noise needs every component, at any size.
            if pilot > ks[-1] and pilot == problems[0].basis.shape[0]:
                losses[pilot] = pilot_loss
        else:
            losses = _search_images(criterion, order, pilot, _image_ratio(truncation), bar.update)
    return losses


def warn_at_end(k: int, largest_tried: int, problems: Sequence[TruncatedProblem]) -> None:
    """Report a choice at the end of the search, unless that is the rank of the operator."""
    if k == largest_tried and not (
        k >= largest_k(problems) and all(problem.basis.complete for problem in problems)
    ):
        warn(
            f"k={k} is the largest value that was tried, so a larger one may be better. Give "
            "k yourself, compare larger values with pptsvd_path, or use deconvolve, which suits "
            "long signals with many features."
        )


def _scan_signals(
    criterion: MeanCriterion,
    order: int,
    ks: Sequence[int],
    pilot_loss: float,
    tick: Callable[[], object],
) -> dict[int, float]:
    """Try each ``k`` in turn, until far past the last real gain of one as good as TSVD."""
    losses: dict[int, float] = {}
    best = gained = ks[0]
    paths = [trace(problem, TruncatedSettings(order), ks) for problem in criterion.problems]
    for k in ks:
        if k > 1.3 * gained + 30 and best < max(losses) and losses[best] <= pilot_loss:
            break
        found = [next(path) for path in paths]
        losses[k] = criterion((each.values for each in found), k)
        criterion.solutions[k] = replace(found[0], warm=None)
        tick()
        if losses[k] < losses[best]:
            best = k
        if losses[k] < (1 - _REAL_GAIN) * losses[gained]:
            gained = k
    return losses


def _search_images(
    criterion: MeanCriterion, order: int, pilot: int, ratio: float, tick: Callable[[], object]
) -> dict[int, float]:
    """Search from TSVD's choice, with each solve started from the last."""
    problems = criterion.problems
    settings = TruncatedSettings(order, "fast", _SEARCH_TOL, _SEARCH_STEPS)
    losses: dict[int, float] = {}
    nearby: list[Any] = [None] * len(problems)

    def risk(count: float) -> float:
        if (k := round(count)) not in losses:
            for i, problem in enumerate(problems):
                solver = make_solver(settings, problem.basis, k)
                nearby[i] = solver.solve(problem.expanded, Run(), nearby[i])
            losses[k] = criterion((solution.values for solution in nearby), k)
            tick()
        return problems[0].data.size * math.log(max(losses[k], TINY)) * 2

    risk(minimise(risk, Range(pilot, ratio, 1, largest_k(problems)), growth=1).best)
    return losses


def _image_ratio(truncation: Truncation) -> float:
    return math.sqrt(_IMAGE_RATIO) if truncation.per_axis else _IMAGE_RATIO


def largest_k(problems: Sequence[TruncatedProblem]) -> int:
    return max(1, *(problem.basis.max_k for problem in problems))
