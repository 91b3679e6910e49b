"""All that is settled before the solve: the limits, the boundary, the noise level and ``k``."""

import math
from collections.abc import Sequence

import numpy as np

from skdiffreg._core.interface.transformer import learning_sample
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import Count, Shape
from skdiffreg.deconvolution._blur.operators import (
    AUTO_VECTORS,
    MAX_VECTOR_ENTRIES,
    ImplicitMatrix,
    Matrix,
)
from skdiffreg.deconvolution._truncated.boundary import pose_problems
from skdiffreg.deconvolution._truncated.criterion import estimate_noise, without_trend
from skdiffreg.deconvolution._truncated.harm import warn_if_k_harms
from skdiffreg.deconvolution._truncated.primal_dual import DEFAULT_TOL
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._truncated.selection import (
    choose_tsvd_k,
    default_ks,
    largest_k,
    rate_ks,
    warn_at_end,
)
from skdiffreg.deconvolution._truncated.simplex import MAX_SIMPLEX_K
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings, check_count

# A signal of few pieces needs few vectors of a partial SVD, so this many are tried first. They
# suffice if the best k leaves some to spare, and comes within this factor of the noise.
_FIRST_VECTORS, _TO_SPARE, _NEAR_NOISE = 100, 25, 1.2
_LONG_WAIT = 900  # In seconds.


def plan_solve(
    truncation: Truncation,
    settings: TruncatedSettings,
    rows: Floats,
    k: Count | None,
    noise_std: float | None,
    run: Run,
) -> tuple[list[TruncatedProblem], Count, float | None]:
    """Return the problems of a sample of ``rows``, with ``k`` and any noise level that chose it."""
    _check_work(truncation, settings, k, len(rows) / run.n_threads)
    sample, blur, order = learning_sample(rows), truncation.operator, settings.order
    if k is not None:
        problems = pose_problems(truncation, sample, k, automatic=False)
        return problems, truncation.cap(k, problems[0].basis), noise_std

    is_long = isinstance(blur, ImplicitMatrix) and blur.is_partial(AUTO_VECTORS)
    affordable = _FIRST_VECTORS * max(*blur.shape, rows.shape[1]) <= MAX_VECTOR_ENTRIES
    in_stages = is_long and affordable and len(blur.shape) == 1 and not truncation.lanczos
    for count in (_FIRST_VECTORS, None) if in_stages else (None,):
        problems = pose_problems(truncation, sample, count, automatic=True)
        level = [without_trend(problem, order) for problem in problems]
        noise = noise_for_choice(level, noise_std)
        if _has_no_differences(blur.shape, order):
            return problems, largest_k(problems), noise
        losses = rate_ks(truncation, level, order, noise, run)
        best = min(sorted(losses), key=losses.__getitem__)
        if best + _TO_SPARE <= largest_k(problems) and losses[best] <= _NEAR_NOISE * noise:
            break
    warn_at_end(best, max(losses), problems)
    if truncation.per_axis:
        warn_if_k_harms(level[0], best, noise, square=True)
    return problems, truncation.cap(best, problems[0].basis), noise


def plan_path(
    truncation: Truncation,
    settings: TruncatedSettings,
    data: Floats,
    ks: Sequence[int] | None,
    noise_std: float | None,
) -> tuple[TruncatedProblem, Indices, float]:
    """Return the problem, the values of ``k`` as capped or chosen, and the noise level."""
    top = None if ks is None else max(ks)
    _check_work(truncation, settings, top, 1 if ks is None else math.sqrt(len(ks)))
    [problem] = pose_problems(truncation, data[None], top, automatic=ks is None)
    level = [without_trend(problem, settings.order)]
    noise_std = noise_for_choice(level, noise_std)
    if ks is None and _has_no_differences(truncation.operator.shape, settings.order):
        ks = [largest_k(level)]
    elif ks is None:
        ks = default_ks(truncation, level, choose_tsvd_k(level, noise_std)[0])
    return problem, np.minimum(ks, truncation.cap(max(ks), problem.basis)), noise_std


def noise_for_choice(problems: Sequence[TruncatedProblem], noise_std: float | None) -> float:
    """Return the noise level as given, or estimate it and report a far value that spoils that."""
    if noise_std is not None:
        return noise_std
    noise_std = estimate_noise(problems)
    for problem in problems:
        ordered = np.sort(problem.data, axis=None)
        spare = 1 + len(ordered) // 50
        # Noise itself spreads over four deviations or more.
        if len(ordered) >= 20 and 0 < ordered[-1 - spare] - ordered[spare] < 1.5 * noise_std:
            far = np.abs(problem.data - np.median(ordered)).argmax()
            place = ", ".join(map(str, np.unravel_index(far, problem.data.shape)))
            warn(
                f"The value at index {place} lies so far from the others that the noise is put at "
                f"{noise_std:.3g}, which hides all else. If it is a fault or a fill value, replace "
                "it; otherwise give noise_std."
            )
            break
    return noise_std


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
