"""The loop around every iterative stepper: step, certify, and decide how to go on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.calculus import AXES, difference, gradient
from skdiffreg.denoising._images.certificate import Certificate, certify
from skdiffreg.denoising._images.problem import ImageProblem, inside, pad
from skdiffreg.denoising._images.solvers.bands import Bands, split_rows
from skdiffreg.denoising._images.state import State

# Gaps fall about like this power of the number of steps, which tells when to look again.
_CONVERGENCE_ORDER = 2.5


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
    """Where a solver ended; ``constant`` if that is at the best constant image."""

    state: State
    certificate: Certificate
    n_iter: int
    constant: bool = False


def iterate(
    make_stepper: StepperFactory,
    problem: ImageProblem,
    state: State,
    tol: float,
    max_iter: int | None,
    run: Run,
) -> Progress:
    """Improve ``state`` until its gap meets ``tol``, rounding hides the rest, or steps run out."""
    with split_rows(problem.data.shape, run.n_threads) as bands:
        # No step is needed for a constant solution, and none is safe for a vast beta.
        if min(part.beta for part in state.parts.values()) > 1:
            flat = _try_constant(problem, state, bands, 0)
            if _is_final(flat.certificate, tol):
                return flat
        stepper = make_stepper(problem, state, bands)
        limit = stepper.max_iter if max_iter is None else max_iter
        n_iter, n_steps, constant_objective = 0, stepper.first_check, None
        with progress_bar(run, None, "step") as bar:
            while True:
                n_steps = min(n_steps, limit - n_iter)
                stepper.advance(n_steps)
                n_iter += n_steps
                certificate = certify(problem, state, bands)
                bar.set_postfix_str(f"gap {certificate.relative_gap:.1e}", refresh=False)
                bar.update(n_steps)
                if constant_objective is None:
                    constant_objective = _constant_objective(problem, state.alpha)
                if constant_objective <= certificate.objective:
                    flat = _try_constant(problem, state, bands, n_iter)
                    if _is_final(flat.certificate, tol):
                        return flat
                if _is_final(certificate, tol) or n_iter == limit:
                    return Progress(state, certificate, n_iter)
                stepper.adapt(certificate, tol)
                growth = min(certificate.relative_gap / tol, 1e9) ** (1 / _CONVERGENCE_ORDER)
                n_steps = math.ceil(n_iter * min(max(growth - 0.97, 0.1), _most_growth(n_iter)))
                n_steps = max(n_steps, min(stepper.first_check, 4))


def _most_growth(n_iter: int) -> float:
    """Checks cost several steps each, so they are spaced widely while steps are few."""
    return 1.0 if n_iter < 100 else 0.3


def _is_final(certificate: Certificate, tol: float) -> bool:
    return certificate.meets(tol) or certificate.gap <= 2 * certificate.rounding


def _constant_objective(problem: ImageProblem, alpha: float) -> float:
    """Return the objective of the zero image, which the centring makes the best constant."""
    data, weights = problem.data, problem.weights
    if weights.shape != data.shape:
        squares = np.einsum("ijk,ijk", data, data)
    else:
        squares = np.einsum("ijk,ijk,ijk", weights, data, data)
    if alpha:
        squares += alpha * np.sum(_edge_weights(problem) * gradient(inside(data)) ** 2)
    return float(squares) / 2


def _edge_weights(problem: ImageProblem) -> Floats:
    """Return ``min(w, w')`` for each component of the gradient."""
    weights = inside(problem.weights)
    return np.stack([weights + np.minimum(difference(weights, axis), 0) for axis in AXES], axis=1)


def exact_slope(problem: ImageProblem, alpha: float, image: Floats) -> Floats | None:
    """Return the gradient fit's multiplier that belongs to a padded image."""
    if not alpha:
        return None
    return pad(alpha * _edge_weights(problem) * gradient(inside(image - problem.data)))


def _try_constant(problem: ImageProblem, state: State, bands: Bands, n_iter: int) -> Progress:
    """Certify the best constant, whose penalty is exactly 0 as that of an iterate never is."""
    flat = state.copy(np.float64)
    for part in flat.parts.values():
        inside(part.image)[...] = problem.mean if part is flat.last else 0
    flat = replace(flat, slope=exact_slope(problem, flat.alpha, flat.last.image))
    return Progress(flat, certify(problem, flat, bands, level=True), n_iter, constant=True)
