"""The loop around every iterative stepper: step, certify, and decide how to go on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.certificate import Certificate, certify
from skdiffreg.denoising._images.flat import best_flat
from skdiffreg.denoising._images.layout import inside, pad
from skdiffreg.denoising._images.problem import ImageProblem, typical_step
from skdiffreg.denoising._images.solvers.bands import Bands, split_slices
from skdiffreg.denoising._images.state import State

# Gaps fall about like this power of the number of steps, which tells when to look again.
_CONVERGENCE_ORDER = 2.5
# An objective counts for the tolerance as if pixels had at most this many typical differences.
_MOST_TYPICAL_STEPS = 10
# Where far values hide the gap of the rest, this many steps settle it.
_PATIENCE = 600
# The proof that a flat image is optimal takes several times a solve's memory. Beyond this many
# values, it waits for this many steps.
_LARGE, _MANY_STEPS = 2**22, 200


class Stepper(Protocol):
    """A way to improve a state in place."""

    first_check: int
    max_iter: int

    def advance(self, n_steps: int) -> None:
        """Take steps, and end with multipliers in their unit balls."""

    def adapt(self, certificate: Certificate, tol: float) -> None:
        """Choose the step lengths and the precision to go on with."""


StepperFactory = Callable[[ImageProblem, State, Bands], Stepper]


@dataclass(frozen=True, eq=False)
class Progress:
    """Where a solver ended; ``flat`` if that is at the best image without a penalty.

    ``unsettled`` tells that ``max_iter`` ended it before the pixels that far values hide had
    settled.
    """

    state: State
    certificate: Certificate
    n_iter: int
    flat: bool = False
    unsettled: bool = False


def iterate(
    make_stepper: StepperFactory,
    problem: ImageProblem,
    state: State,
    tol: float,
    max_iter: int | None,
    run: Run,
) -> Progress:
    """Improve ``state`` until its gap meets ``tol``, rounding hides the rest, or steps run out."""
    with split_slices(problem.data.shape, run.n_threads) as bands:
        step = _typical_step(problem, state.order)
        ceiling = _ceiling(problem, state, step)
        candidate = _FlatCandidate(problem, state, bands, tol, ceiling)
        if flat := candidate.at_start(step):
            return flat
        stepper = make_stepper(problem, state, bands)
        limit = stepper.max_iter if max_iter is None else max_iter
        n_iter, n_steps = 0, stepper.first_check
        with progress_bar(run, None, "step") as bar:
            while True:
                n_steps = min(n_steps, limit - n_iter)
                stepper.advance(n_steps)
                n_iter += n_steps
                certificate = certify(problem, state, bands)
                bar.set_postfix_str(f"gap {certificate.relative_gap:.1e}", refresh=False)
                bar.update(n_steps)
                if flat := candidate.after(certificate, n_iter):
                    return flat
                goal = tol * ceiling / max(certificate.objective, ceiling)
                settled = goal == tol or certificate.meets(goal) or n_iter >= _PATIENCE
                if (_is_final(certificate, tol) and settled) or n_iter == limit:
                    return Progress(state, certificate, n_iter, unsettled=not settled)
                stepper.adapt(certificate, goal)
                growth = min(1e9, certificate.relative_gap / goal) ** (1 / _CONVERGENCE_ORDER)
                n_steps = math.ceil(n_iter * min(max(growth - 0.97, 0.1), _most_growth(n_iter)))
                n_steps = max(n_steps, min(stepper.first_check, 4))


def _most_growth(n_iter: int) -> float:
    """Checks cost several steps each, so they are spaced widely while steps are few."""
    return 1.0 if n_iter < 100 else 0.3


def _is_final(certificate: Certificate, tol: float) -> bool:
    return certificate.meets(tol) or certificate.exhausted


def _typical_step(problem: ImageProblem, order: int) -> float:
    return (
        problem.step
        if order == 1 or problem.loss.has_link
        else typical_step(inside(problem.data), 2)
    )


def _ceiling(problem: ImageProblem, state: State, step: float) -> float:
    """Return the most that the objective would be without far values.

    One far value can make up all of the objective, and a gap relative to that says nothing of
    the other pixels.
    """
    beta = max(part.beta for part in state.parts.values())
    return min(max(_MOST_TYPICAL_STEPS * problem.data.size * beta * max(step, beta), 1e-250), 1e250)


def exact_slope(problem: ImageProblem, alpha: float, image: Floats) -> Floats | None:
    """Return the gradient fit's multiplier that belongs to a padded image."""
    if not alpha:
        return None
    misfit = problem.layout.penalty(1).apply(inside(image - problem.data))
    return pad(alpha * problem.edge_weights * misfit)


@dataclass(eq=False)
class _FlatCandidate:
    """The best flat image, whose penalty is exactly 0 as that of an iterate never is."""

    problem: ImageProblem
    state: State
    bands: Bands
    tol: float
    ceiling: float

    @cached_property
    def best(self) -> tuple[Floats, float]:
        return best_flat(self.problem, self.state.alpha)

    def at_start(self, step: float) -> Progress | None:
        """No step is needed for a flat solution, and none is safe for a vast beta."""
        beta = min(part.beta for part in self.state.parts.values())
        if beta <= (min(1, 1e3 * step) if self.problem.layout.free else 1):
            return None
        if beta <= 1 and self.best[1] > self.ceiling:
            return None
        flat = self._prove(0)
        return flat if _is_final(flat.certificate, self.tol) or beta > 1e30 else None

    def after(self, certificate: Certificate, n_iter: int) -> Progress | None:
        """Return the flat image if it beats an iterate, and is provably within the tolerance."""
        late = n_iter >= _MANY_STEPS
        if not (late or certificate.penalty < 0.1 * certificate.objective):
            return None
        if self.best[1] > min(certificate.objective, self.ceiling):
            return None
        borrowed = certificate.for_objective(self.best[1], certificate.rounding)
        if borrowed.meets(self.tol) and self.problem.plain and not self.problem.layout.free:
            return Progress(self._flatten(self.state, keep_slope=True), borrowed, n_iter, flat=True)
        if not late and self.problem.data.size > _LARGE:
            return None
        flat = self._prove(n_iter)
        return flat if _is_final(flat.certificate, self.tol) else None

    def _prove(self, n_iter: int) -> Progress:
        flat = self._flatten(self.state.copy(np.float64))
        certificate = certify(self.problem, flat, self.bands, level=True)
        if self.problem.layout.free:  # A rounded plane's penalty may be the whole objective.
            certificate = replace(certificate, excused=2 * certificate.rounding)
        return Progress(flat, certificate, n_iter, flat=True)

    def _flatten(self, state: State, *, keep_slope: bool = False) -> State:
        for part in state.parts.values():
            inside(part.image)[...] = self.best[0] if part is state.last else 0
        if not keep_slope:
            state.slope = exact_slope(self.problem, state.alpha, state.last.image)
        return state
