"""The two methods of the paper, as it states them. They stop on the same gap as the fast ones."""

from dataclasses import replace

import numpy as np

from skdiffreg._core.calculus import divide_spectrum, laplace_spectrum
from skdiffreg._core.running.parallel import Run, checkpoint
from skdiffreg.denoising._images.certificate import Certificate
from skdiffreg.denoising._images.layout import CHANNEL, inside
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solvers.bands import Bands
from skdiffreg.denoising._images.solvers.iteration import exact_slope, iterate
from skdiffreg.denoising._images.solvers.sweeps import Sweeps
from skdiffreg.denoising._images.state import State


class Chambolle:
    """Algorithm 3.1, with the longest step that Chambolle's proof allows."""

    first_check = 20
    max_iter = 200_000

    def __init__(self, problem: ImageProblem, state: State, bands: Bands) -> None:
        self.problem, self.state = problem, state
        ((self.order, self.part),) = state.parts.items()
        layout, shape = problem.layout, inside(problem.data).shape
        self.spectrum = 1 + state.alpha * laplace_spectrum(shape, layout.axes, layout.steps)

    def advance(self, n_steps: int) -> None:
        """Repeat the algorithm's loop."""
        f, u, beta = inside(self.problem.data), inside(self.part.image), self.part.beta
        layout, v = self.problem.layout, beta * inside(self.part.dual)
        tau = 1 / layout.norm(self.order)
        for _ in range(n_steps):
            checkpoint()
            w = layout.penalty(self.order).apply(u)
            size = np.sqrt(np.sum(w**2, axis=(0, 1 + CHANNEL), keepdims=True))
            v = (v + tau * w) / (1 + tau / beta * size)
            x = layout.penalty(self.order).adjoint(v)
            u = f - (divide_spectrum(x, self.spectrum, layout.axes) if self.state.alpha else x)
        inside(self.part.image)[...] = u
        inside(self.part.dual)[...] = v / beta
        self.state.slope = exact_slope(self.problem, self.state.alpha, self.part.image)

    def adapt(self, certificate: Certificate, tol: float) -> None:
        """Keep the step."""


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
