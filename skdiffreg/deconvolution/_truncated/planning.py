"""All that is settled before the solve: the limits, the boundary, the noise level and ``k``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skdiffreg._auto.advice import warn_of_hot_pixels
from skdiffreg._auto.noise.fitting import given_noise
from skdiffreg._core.interface.transformer import learning_sample
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import norm
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import Count, Shape
from skdiffreg.deconvolution._blur.operators import (
    AUTO_VECTORS,
    MAX_VECTOR_ENTRIES,
    ImplicitMatrix,
    Matrix,
)
from skdiffreg.deconvolution._blur.staircase import PiecewiseFit, warn_of_staircase
from skdiffreg.deconvolution._truncated.boundary import pose_problems
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.criterion import settle_truncated_noise, without_trend
from skdiffreg.deconvolution._truncated.harm import warn_if_k_harms
from skdiffreg.deconvolution._truncated.primal_dual import DEFAULT_TOL
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._truncated.selection import (
    MeanCriterion,
    choose_tsvd_k,
    default_ks,
    largest_k,
    rate_ks,
    stable_k,
    warn_at_end,
)
from skdiffreg.deconvolution._truncated.simplex import MAX_SIMPLEX_K
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings, check_count, make_solver

# A signal of few pieces needs few vectors of a partial SVD, so this many are tried first. They
# suffice if the best k leaves some to spare, and comes within this factor of the noise.
_FIRST_VECTORS, _TO_SPARE, _NEAR_NOISE = 100, 25, 1.2
_LONG_WAIT = 900  # In seconds.


def plan_solve(
    truncation: Truncation,
    settings: TruncatedSettings,
    rows: Floats,
    k: Count | None,
    arguments: Mapping[str, Any],
    run: Run,
) -> tuple[list[TruncatedProblem], Count, NoiseModel | None]:
    """Return the problems of a sample of ``rows``, with ``k`` and the noise, if that is known."""
    _check_work(truncation, settings, k, len(rows) / run.n_threads)
    sample, blur, order = learning_sample(rows), truncation.operator, settings.order
    if k is not None:
        problems = pose_problems(truncation, sample, k, automatic=False)
        return problems, truncation.cap(k, problems[0].basis), given_noise(arguments, blurred=True)

    is_long = isinstance(blur, ImplicitMatrix) and blur.is_partial(AUTO_VECTORS)
    affordable = _FIRST_VECTORS * max(*blur.shape, rows.shape[1]) <= MAX_VECTOR_ENTRIES
    in_stages = is_long and affordable and len(blur.shape) == 1 and not truncation.lanczos
    for count in (_FIRST_VECTORS, None) if in_stages else (None,):
        problems = pose_problems(truncation, sample, count, automatic=True)
        level = [without_trend(problem, order) for problem in problems]
        noise = noise_for_choice(level, arguments)
        if _has_no_differences(blur.shape, order):
            return problems, largest_k(problems), noise
        losses = rate_ks(truncation, criterion := MeanCriterion(level, noise), order, run)
        best = min(sorted(losses), key=losses.__getitem__)
        if best + _TO_SPARE <= largest_k(problems) and losses[best] <= _NEAR_NOISE * noise.std:
            break
    if np.ptp(problems[0].data):
        warn_at_end(best, max(losses), problems)
    stable = max(stable_k(level[0], best), min(losses))
    best = min(sorted(each for each in losses if each <= stable), key=losses.__getitem__)
    if best in criterion.solutions and noise.std:
        _review_signal(level[0], criterion.solutions[best], best, order, noise)
    return problems, truncation.cap(best, problems[0].basis), noise


def _review_signal(
    problem: TruncatedProblem, found: TruncatedSolution, k: int, order: int, noise: NoiseModel
) -> None:
    """Warn if the solution at an automatic ``k`` may be worse than the data."""
    basis, window = problem.basis, problem.basis.window()

    def fit_at_order(wanted: int) -> PiecewiseFit:
        own = found
        if wanted != order:
            own = make_solver(TruncatedSettings(wanted), basis, k).solve(problem.expanded, Run())
        residual = norm(problem.operator.apply(own.values) - problem.data) / noise.std
        n_knots = 0 if own.knots is None else len(own.knots)
        return PiecewiseFit(own.values[window], residual * residual, n_knots)

    harms = warn_if_k_harms(problem, k, noise, values=found.values[window])
    if order == 1 and not harms:
        warn_of_staircase(problem.data, problem.operator.kernel(), fit_at_order)


def plan_path(
    truncation: Truncation,
    settings: TruncatedSettings,
    data: Floats,
    ks: Sequence[int] | None,
    arguments: Mapping[str, Any],
) -> tuple[TruncatedProblem, Indices, NoiseModel]:
    """Return the problem, the values of ``k`` as capped or chosen, and the noise."""
    top = None if ks is None else max(ks)
    _check_work(truncation, settings, top, 1 if ks is None else math.sqrt(len(ks)))
    [problem] = pose_problems(truncation, data[None], top, automatic=ks is None)
    level = [without_trend(problem, settings.order)]
    noise = noise_for_choice(level, arguments)
    if ks is None and _has_no_differences(truncation.operator.shape, settings.order):
        ks = [largest_k(level)]
    elif ks is None:
        ks = default_ks(truncation, level, choose_tsvd_k(MeanCriterion(level, noise))[0])
    return problem, np.minimum(ks, truncation.cap(max(ks), problem.basis)), noise


def noise_for_choice(
    problems: Sequence[TruncatedProblem], arguments: Mapping[str, Any]
) -> NoiseModel:
    """Return the noise that the ``arguments`` give, or estimate it and report a far value."""
    if arguments["noise_std"] is None:
        warn_of_hot_pixels(Readings(problems[0].data[None]), problems[0].operator.kernel(), None)
    return settle_truncated_noise(problems, arguments["noise"], arguments["noise_std"])


def _has_no_differences(shape: Shape, order: int) -> bool:
    """Tell whether the penalty sees nothing, so that no component is worth dropping."""
    return max(shape) <= order


def _check_work(
    truncation: Truncation, settings: TruncatedSettings, k: Count | None, n_solves: float
) -> None:
    """Refuse a ``k`` past the limits before a costly basis is found, and announce a long wait."""
    blur = truncation.operator
    count = 0
    if isinstance(k, int) and not truncation.per_axis:
        count = min(k, math.prod(blur.shape), math.prod(blur.data_shape))
    # A psf's basis is quick, and its numerical rank may yet bring k within the limits.
    if isinstance(blur, Matrix) or truncation.lanczos:
        check_count(settings, blur.shape, count)
    seconds = n_solves * _estimate_seconds(blur.shape, settings, count)
    if seconds > _LONG_WAIT and settings.solver == "fast":
        remedy = "Lower k" if len(blur.shape) == 1 else "Raise tol to 1e-2, restore in tiles"
        warn(
            f"PP-TSVD may take hours on this much data (a rough guess is {seconds / 60:,.0f} "
            f"minutes). {remedy}, or use deconvolve, which is much faster at this size."
        )


def _estimate_seconds(shape: Shape, settings: TruncatedSettings, count: int) -> float:
    """Guess the time of one solve on one core, to within a factor of a few."""
    size = math.prod(shape)
    if len(shape) == 1:
        if count == size or count > MAX_SIMPLEX_K or count * size > MAX_VECTOR_ENTRIES:
            return 0.0  # No pivot is needed, or none is allowed.
        pivots = min(settings.max_iter or math.inf, 20 * count)
        return 1e-9 * pivots * count * (2 * count + size / 50)
    steps = 20 * 4 ** max(settings.order - 1, 0) / math.sqrt(settings.tol or DEFAULT_TOL)
    return 3e-8 * size * min(settings.max_iter or 20_000, steps)
