"""The two methods of the paper, as it states them. They stop on the same gap as the fast ones."""

from dataclasses import replace

import numpy as np

from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.calculus import (
    difference,
    divide_spectrum,
    laplace_spectrum,
    transposed_difference,
)
from skdiffreg.denoising._images.certificate import Certificate
from skdiffreg.denoising._images.problem import ImageProblem, inside
from skdiffreg.denoising._images.solvers.bands import Bands
from skdiffreg.denoising._images.solvers.iteration import exact_slope, iterate
from skdiffreg.denoising._images.solvers.sweeps import Sweeps
from skdiffreg.denoising._images.state import State

_Y, _X = 0, -1
# For each component of the Hessian, the axes of its difference and of its transposed difference.
_HESSIAN = [(_Y, _Y), (_X, _X), (_Y, _X), (_X, _Y)]


class Chambolle:
    """Algorithm 3.1, with the longest step that Chambolle's proof allows."""

    first_check = 20
    max_iter = 200_000

    def __init__(self, problem: ImageProblem, state: State, bands: Bands) -> None:
        self.problem, self.state = problem, state
        ((self.order, self.part),) = state.parts.items()
        self.spectrum = 1 + state.alpha * laplace_spectrum(inside(problem.data).shape)

    def advance(self, n_steps: int) -> None:
        """Repeat the algorithm's loop."""
        f, u, beta = inside(self.problem.data), inside(self.part.image), self.part.beta
        tau = 1 / 8**self.order
        v = beta * np.moveaxis(inside(self.part.dual), 1, 0)
        for _ in range(n_steps):
            w = self._apply(u)
            size = np.sqrt(np.sum(w**2, axis=(0, 2), keepdims=True))
            v = (v + tau * w) / (1 + tau / beta * size)
            x = self._apply_transpose(v)
            u = f - (divide_spectrum(x, self.spectrum) if self.state.alpha else x)
        inside(self.part.image)[...] = u
        inside(self.part.dual)[...] = np.moveaxis(v, 0, 1) / beta
        self.state.slope = exact_slope(self.problem, self.state.alpha, self.part.image)

    def adapt(self, certificate: Certificate, tol: float) -> None:
        """Keep the step."""

    def _apply(self, u: Floats) -> Floats:
        slopes = [difference(u, _Y), difference(u, _X)]
        if self.order == 1:
            return np.stack(slopes)
        return np.stack([transposed_difference(slopes[inner], outer) for inner, outer in _HESSIAN])

    def _apply_transpose(self, v: Floats) -> Floats:
        fluxes = v
        if self.order == 2:
            fluxes = np.zeros_like(v[:2])
            for component, (inner, outer) in zip(v, _HESSIAN, strict=True):
                fluxes[inner] += difference(component, outer)
        return transposed_difference(fluxes[_Y], _Y) + transposed_difference(fluxes[_X], _X)


class Alternation:
    """Each step minimises (35) over ``u2`` and then over ``u1``, by warm-started sweeps."""

    first_check = 1
    max_iter = 5_000

    def __init__(self, problem: ImageProblem, state: State, bands: Bands) -> None:
        self.problem, self.run = problem, Run(len(bands))
        self.halves = {
            order: State(0.0, {order: part}, None) for order, part in state.parts.items()
        }
        self.inner_tol = 1e-4

    def advance(self, n_steps: int) -> None:
        """Alternate."""
        for _ in range(n_steps):
            for order, other in ((2, 1), (1, 2)):
                half = self.halves[order]
                rest = replace(self.problem, data=self.problem.data - self.halves[other].last.image)
                found = iterate(Sweeps, rest, half, self.inner_tol, None, self.run)
                half.last.image[...] = found.state.last.image
                half.last.dual[...] = found.state.last.dual

    def adapt(self, certificate: Certificate, tol: float) -> None:
        """Solve the halves well enough for their errors not to hide the progress."""
        self.inner_tol = min(self.inner_tol, max(certificate.relative_gap, tol) * 1e-2)
