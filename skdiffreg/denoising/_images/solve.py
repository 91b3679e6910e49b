"""One solve from end to end: simplify, pick a method, and certify the values as returned."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.certificate import Certificate, certify, evaluate
from skdiffreg.denoising._images.layout import SPACE, inside
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solvers.bands import split_slices
from skdiffreg.denoising._images.solvers.iteration import Progress, StepperFactory, iterate
from skdiffreg.denoising._images.solvers.outliers import place_outliers
from skdiffreg.denoising._images.solvers.paper import Alternation, Chambolle
from skdiffreg.denoising._images.solvers.precision import starting_precision
from skdiffreg.denoising._images.solvers.reference import solve_with_cvxpy
from skdiffreg.denoising._images.solvers.spectral import SpectralSteps
from skdiffreg.denoising._images.solvers.sweeps import Sweeps
from skdiffreg.denoising._images.state import Betas, State

DEFAULT_TOL = 1e-4

# A smaller beta changes no known value by more than rounding; it still decides the gaps.
_NEGLIGIBLE_BETA = 1e-12
# Where rounding the result breaks the tolerance, these shares of it are tried in turn.
_TOL_SHARES = (1.0, 0.3, 0.03)
_EPS, _TINY = float(np.finfo(np.float64).eps), float(np.finfo(np.float64).tiny)
# Rounding this fine is covered by the allowance in every certificate.
_FINE_RESOLUTION = 4 * _EPS


@dataclass(frozen=True, eq=False)
class ImageSolution:
    """A solution in the caller's units. With two parts, the first has mean 0."""

    parts: list[Floats]
    objective: float
    dual_gap: float
    n_iter: int
    converged: bool
    state: State


def solve(
    problem: ImageProblem,
    settings: Settings,
    betas: Betas,
    run: Run,
    start: State | None = None,
) -> ImageSolution:
    """Solve for betas in the caller's units. A state given as ``start`` is used up."""
    tol, n_iter = settings.tol or DEFAULT_TOL, 0
    for share in _TOL_SHARES:
        steps_left = settings.max_iter and settings.max_iter - n_iter
        attempt = settings._replace(tol=settings.tol if share == 1 else share * tol)
        progress = solve_reduced(problem, attempt._replace(max_iter=steps_left), betas, run, start)
        n_iter, start = n_iter + progress.n_iter, progress.state
        parts, certificate = _round(problem, progress, betas, run)
        spoilt = progress.certificate.meets(share * tol) and not certificate.meets(tol)
        if not spoilt or progress.flat or n_iter == settings.max_iter:
            break
    objective, gap = map(problem.restore_objective, (certificate.objective, certificate.gap))
    converged, perfect = certificate.meets(tol) and not progress.unsettled, problem.perfect_fit
    gap += 8 * _EPS * abs(perfect)
    return ImageSolution(parts, objective + perfect, gap, n_iter, converged, progress.state)


def solve_path(
    problem: ImageProblem, settings: Settings, order: int, betas: Sequence[float], run: Run
) -> Iterator[ImageSolution]:
    """Solve for each beta in turn, starting on the line through the two solutions before."""
    older = newer = None
    for k, beta in enumerate(betas):
        start = newer and newer.state.copy(newer.state.dtype)
        if older and newer and start and _are_close(betas[k - 2 : k + 1]):
            # Errors are carried along too, so stop short of the line's own point.
            step, last_step = math.log(beta / betas[k - 1]), math.log(betas[k - 1] / betas[k - 2])
            start.move_from(older.state, 0.8 * min(step / last_step, 1))
            start.expected_steps = int(0.7 * min(older.n_iter, newer.n_iter))
        older, newer = newer, solve(problem, settings, {order: beta}, run, start)
        yield newer


def _are_close(betas: Sequence[float]) -> bool:
    """Tell whether three betas move one way, in steps short enough to extrapolate."""
    low, middle, high = sorted(betas)
    return low < middle < high < 4 * low and middle == betas[1]


def solve_reduced(
    problem: ImageProblem,
    settings: Settings,
    betas: Betas,
    run: Run,
    start: State | None = None,
) -> Progress:
    """Do the work of `solve`, and leave the solution in the problem's units."""
    reduced = {order: problem.reduce_beta(beta, order) for order, beta in betas.items()}
    if settings.solver != "cvxpy" or min(reduced.values()) == 0:
        reduced = _without_idle_part(reduced, inside(problem.data).shape)
    largest, alpha = max(reduced.values()), problem.alpha / problem.layout.finest**2
    if largest == 0 or problem.constant:
        state = State.at_data(problem, alpha, reduced)
        if problem.loss.has_link:
            inside(state.last.image)[...] = np.log(np.maximum(inside(problem.data), _TINY))
        return Progress(state, Certificate(0.0), 0)
    if (floor := _negligible_beta(problem)) > largest:
        reduced = {order: beta / largest * floor for order, beta in reduced.items()}
    if settings.solver == "cvxpy":
        state, n_iter = solve_with_cvxpy(problem, alpha, reduced, settings.tol, settings.max_iter)
        with split_slices(problem.data.shape, run.n_threads) as bands:
            return Progress(state, certify(problem, state, bands), n_iter)

    tol = settings.tol or DEFAULT_TOL
    stepper: StepperFactory = Sweeps if len(reduced) == 1 else SpectralSteps
    dtype = starting_precision(problem, alpha, reduced, tol)
    if settings.solver == "chambolle":
        stepper, dtype = Chambolle, np.float64
    elif settings.solver == "alternating" and len(reduced) == 2:
        stepper, dtype = Alternation, np.float64
    if start is None or start.parts.keys() != reduced.keys():
        start = State.at_data(problem, alpha, reduced, dtype)
    start.convert(dtype)
    start.set_betas(reduced)
    if problem.loss.is_lipschitz and largest <= 1:
        place_outliers(problem, start, tol, run)
    return iterate(stepper, problem, start, tol, settings.max_iter, run)


def _without_idle_part(betas: Betas, shape: tuple[int, ...]) -> Betas:
    """Drop a part that is constant at the optimum, whatever the data.

    That is so when its multipliers can match every ``L' V`` of the other. ``D2' V`` is ``D1'`` of a
    flux no longer than ``(2 + sqrt 2) max |V|``. ``D1' V`` is ``D2' (z, z, 0, 0)``, where the
    energy of the grid's Green's function gives ``|z| <= sqrt(n m (n + m)) max |V|``.
    """
    if len(betas) == 1:
        return betas
    n, _, _, m = shape
    if betas[1] >= (2 + math.sqrt(2)) * betas[2]:
        return {2: betas[2]}
    return {1: betas[1]} if betas[2] >= math.sqrt(2 * n * m * (n + m)) * betas[1] else betas


def _negligible_beta(problem: ImageProblem) -> float:
    lightest = float(problem.weights.min(where=problem.weights > 0, initial=1.0))
    return _NEGLIGIBLE_BETA * min(problem.grain, problem.delta) * lightest


def _round(
    problem: ImageProblem, progress: Progress, betas: Betas, run: Run
) -> tuple[list[Floats], Certificate]:
    """Return the parts as the caller gets them, and the certificate of exactly those values."""
    state, certificate = progress.state, progress.certificate
    parts = _restore_parts(problem, state, len(betas))
    true_betas = {order: problem.reduce_beta(betas[order], order) for order in state.parts}
    largest = max(true_betas.values())
    idle = largest == 0 or problem.constant
    # A zero count has no logarithm, so there even the least beta matters.
    negligible = idle or (largest < _negligible_beta(problem) and not problem.loss.has_link)
    if negligible and not (problem.constant and problem.plain):
        _pass_through_data(problem, parts if 2 in state.parts else parts[::-1])
    if problem.constant or (problem.resolution < _FINE_RESOLUTION and not negligible):
        return parts, certificate
    images = [problem.reduce(part, centred=part is not parts[-1]) for part in parts]
    if problem.loss.has_link:  # A rate that underflows stands for the one that was found.
        lost = problem.layout.arrange(parts[0]) < np.finfo(parts[0].dtype).tiny
        np.copyto(inside(images[0]), inside(state.last.image), where=lost)
    if len(images) > len(state.parts):  # One part is a constant, and has no penalty.
        images = [images[0] + images[1]]
    rounded = {
        order: part._replace(image=image, beta=true_betas[order])
        for (order, part), image in zip(state.parts.items(), images, strict=True)
    }
    state = replace(state, parts=rounded)
    with split_slices(problem.data.shape, run.n_threads) as bands:
        if not negligible:
            certificate = certificate.for_objective(*evaluate(problem, state, bands))
        elif idle and not problem.plain:
            certificate = Certificate(evaluate(problem, state, bands)[0])
        else:  # The gradient fit is now 0, and leaving it out can only lower the optimum.
            certificate = certify(problem, State(0.0, rounded, None), bands)
    if negligible and len(parts) == 2:
        # Two parts cannot add up to the data exactly, and that misfit may be all there is.
        certificate = replace(certificate, excused=problem.total_weight * problem.resolution**2)
    if progress.flat and problem.layout.free and progress.certificate.meets(DEFAULT_TOL):
        certificate = replace(
            certificate, excused=certificate.gap
        )  # A rounded plane has a penalty.
    return parts, certificate


def _pass_through_data(problem: ImageProblem, parts: list[Floats]) -> None:
    """Change the last part so that the sum keeps every known value, as far as bounds allow."""
    *others, last = (problem.layout.arrange(part) for part in parts)
    rest = problem.layout.arrange(problem.image) - sum(others)
    np.copyto(last, rest, where=inside(problem.weights) > 0)
    problem.keep_bounds(last)


def _restore_parts(problem: ImageProblem, state: State, n_parts: int) -> list[Floats]:
    if n_parts == 1:
        return [problem.restore(state.last.image)]
    jumps, rest = (
        state.parts[order].image.astype(np.float64) if order in state.parts else 0 * problem.data
        for order in (1, 2)
    )
    # Measured from one pixel, the mean of a constant is that constant exactly.
    corner = jumps[:1, :, :, 1:2]
    mean = corner + inside(jumps - corner).mean(axis=SPACE, keepdims=True)
    return [problem.restore(jumps - mean, centred=True), problem.restore(rest + mean)]
