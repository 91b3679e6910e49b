"""Paths over ``k``, and the search for the ``k`` with the lowest criterion."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg.deconvolution._blur.operators import MAX_VECTOR_ENTRIES
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.criterion import criterion
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings, make_solver, make_solvers

MAX_AUTO_SIGNAL_K = 1000

# A solve reads all k vectors many times, so the search takes longer steps on a long signal.
_ENTRIES_PER_STEP = 300_000
# On a long signal the criterion creeps down by chance, each time at a higher cost.
_REAL_GAIN = 0.005
_IMAGE_RATIO = math.sqrt(2)
# Solutions of images are only compared during the search, so they may be rough.
_SEARCH_TOL, _SEARCH_STEPS = 1e-2, 1000


def rate(problem: TruncatedProblem, k: int, values: np.ndarray, noise_std: float) -> float:
    """Return the criterion of a solution with ``k`` components."""
    return criterion(problem.operator, problem.data, values, problem.basis.freedom(k), noise_std)


def mean_rating(
    problems: Sequence[TruncatedProblem], k: int, solutions: Iterable[np.ndarray], noise_std: float
) -> float:
    """Return the mean criterion of one solution for each problem."""
    pairs = zip(problems, solutions, strict=True)
    return float(np.mean([rate(problem, k, values, noise_std) for problem, values in pairs]))


def trace(
    problem: TruncatedProblem, settings: TruncatedSettings, ks: Sequence[int]
) -> Iterator[TruncatedSolution]:
    """Yield the solutions for increasing ``ks``, each started from the one before."""
    solution = None
    for solver in make_solvers(settings, problem.basis, ks):
        solution = solver.solve(problem.expanded, Run(), solution)
        yield solution


def choose_tsvd_k(problems: Sequence[TruncatedProblem], noise_std: float) -> tuple[int, float]:
    """Return the best ``k`` for TSVD and its criterion, from a coarse and then a fine grid."""

    def best_of(low: int, high: int, count: int) -> tuple[list[int], int, float]:
        ks = np.unique(np.geomspace(low, high, count).round().astype(int)).tolist()
        losses = [
            mean_rating(problems, k, (each.tsvd(k) for each in problems), noise_std) for k in ks
        ]
        return ks, int(np.argmin(losses)), float(min(losses))

    top = largest_k(problems)
    ks, best, _ = best_of(1, top, 2 + round(3 * math.log2(top)))
    ks, best, loss = best_of(ks[max(best - 1, 0)], ks[min(best + 1, len(ks) - 1)], 15)
    return ks[best], loss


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
    problems: Sequence[TruncatedProblem],
    order: int,
    noise_std: float,
    run: Run,
) -> dict[int, float]:
    """Search for the best ``k``; return the mean criterion of PP-TSVD at each that was tried."""
    pilot, pilot_loss = choose_tsvd_k(problems, noise_std)
    with progress_bar(run, None, "k") as bar:
        if len(problems[0].basis.shape) == 1:
            ks = default_ks(truncation, problems, pilot)
            losses = _scan_signals(problems, order, ks, noise_std, pilot_loss, bar.update)
            # A well-conditioned problem with little noise needs every component, at any size.
            if pilot > ks[-1] and pilot == problems[0].basis.shape[0]:
                losses[pilot] = pilot_loss
        else:
            settings = TruncatedSettings(order, tol=_SEARCH_TOL, max_iter=_SEARCH_STEPS)
            losses = _walk_images(
                problems, settings, pilot, _image_ratio(truncation), noise_std, bar.update
            )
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
    problems: Sequence[TruncatedProblem],
    order: int,
    ks: Sequence[int],
    noise_std: float,
    pilot_loss: float,
    tick: Callable[[], object],
) -> dict[int, float]:
    """Try each ``k`` in turn, until far past the last real gain of one as good as TSVD."""
    losses: dict[int, float] = {}
    best = gained = ks[0]
    paths = [trace(problem, TruncatedSettings(order), ks) for problem in problems]
    for k in ks:
        if k > 2 * gained + 21 and best < max(losses) and losses[best] <= pilot_loss:
            break
        losses[k] = mean_rating(problems, k, (next(path).values for path in paths), noise_std)
        tick()
        if losses[k] < losses[best]:
            best = k
        if losses[k] < (1 - _REAL_GAIN) * losses[gained]:
            gained = k
    return losses


def _walk_images(
    problems: Sequence[TruncatedProblem],
    settings: TruncatedSettings,
    pilot: int,
    ratio: float,
    noise_std: float,
    tick: Callable[[], object],
) -> dict[int, float]:
    """Step away from TSVD's choice while the criterion falls, and then try half a step."""
    losses: dict[int, float] = {}
    nearby: list[TruncatedSolution | None] = [None] * len(problems)

    def improves(k: int) -> bool:
        if k in losses or not 1 <= k <= largest_k(problems):
            return False
        ratings = []
        for i, problem in enumerate(problems):
            solver = make_solver(settings, problem.basis, k)
            nearby[i] = solution = solver.solve(problem.expanded, Run(), nearby[i])
            ratings.append(rate(problem, k, solution.values, noise_std))
        losses[k] = float(np.mean(ratings))
        tick()
        return losses[k] == min(losses.values())

    best = pilot
    improves(best)
    for factor in (1 / ratio, ratio, ratio**-0.5, ratio**0.5):
        rounded = math.floor if factor < 1 else math.ceil
        while improves(k := min(rounded(best * factor), largest_k(problems))):
            best = k
    return losses


def _image_ratio(truncation: Truncation) -> float:
    return math.sqrt(_IMAGE_RATIO) if truncation.per_axis else _IMAGE_RATIO


def largest_k(problems: Sequence[TruncatedProblem]) -> int:
    return max(1, *(problem.basis.max_k for problem in problems))
