"""The fast method for inf-convolution: primal-dual steps, preconditioned in the cosine basis.

Smooth images can pass from one part to the other almost freely, and local steps take tens of
thousands of sweeps to settle them. Here the primal step instead inverts a bound on
``sum sigma L' L`` that is diagonal in the cosine basis, as the alternating direction method of
multipliers would, so that all frequencies move together. The data term is dualised too, which
keeps the weights out of that system.
"""

import math
from functools import partial

import numpy as np
import scipy.fft

from skdiffreg._core.calculus import laplace_spectrum
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.certificate import Certificate
from skdiffreg.denoising._images.kernels.sweeps import ascend, gather_adjoint
from skdiffreg.denoising._images.layout import inside
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solvers.bands import Bands
from skdiffreg.denoising._images.solvers.precision import suits_single
from skdiffreg.denoising._images.solvers.sweeps import spare_line
from skdiffreg.denoising._images.state import State

_RELAXATION = 1.8
_BEST_LAG = 20.0  # The lag of a certificate at which its gap falls fastest.
_AXES = (-4, -1)  # Of an image, and of the two parts' stack.


class SpectralSteps:
    """Each step takes a cosine transform of both parts, and its inverse."""

    max_iter = 30_000

    def __init__(self, problem: ImageProblem, state: State, bands: Bands) -> None:
        self.problem, self.state, self.bands = problem, state, bands
        self.first_check = 40 if state.step_length is None else 20
        self.n_iter, self.sides = 0, problem.layout.sides(problem.data)
        first, second = state.parts.values()
        # A multiplier crosses its ball in one step if the derivative has about this size.
        size = _roughness(problem) / 2
        self.sigmas = np.array([1, 2 * math.sqrt(min(second.beta / first.beta, 30))]) / size
        self.step_length = state.step_length or 1.0
        self.data_dual = inside(problem.weights * (state.solution() - problem.data))
        self._prepare()

    def _prepare(self) -> None:
        """Invert the 2 x 2 system of every frequency."""
        dtype, shape = self.state.dtype, self.data_dual.shape
        layout, weights = self.problem.layout, inside(self.problem.weights)
        self.penalties = [part.for_kernels(layout, k) for k, part in self.state.parts.items()]
        self.data = inside(self.problem.data).astype(dtype)
        self.data_dual = self.data_dual.astype(dtype)
        sigmas = self.step_length * self.sigmas * [part.beta for part in self.state.parts.values()]
        # The data's step also holds a gap back, so there it must not dwarf the penalties'.
        self.data_sigma = 1.0 if self.problem.loose is None else min(1.0, 0.3 * float(sigmas[0]))
        self.data_share = (weights / (weights + self.data_sigma)).astype(dtype)
        first, second = sigmas[0] * laplace_spectrum(shape, _AXES), sigmas[1] * hessian_bound(shape)
        first.flat[0] = 1e30  # The mean belongs to the second part.
        determinant = first * second + self.data_sigma * (first + second)
        self.own = (np.stack([second, first]) / determinant).astype(dtype)
        self.exchange = (self.data_sigma / determinant).astype(dtype)

    def advance(self, n_steps: int) -> None:
        """Step; the last one is not over-relaxed, so that it ends on a projection."""
        for remaining in range(n_steps, 0, -1):
            self._step(_RELAXATION if remaining > 1 else 1.0)
        self.n_iter += n_steps
        self.state.step_length = self.step_length

    def adapt(self, certificate: Certificate, tol: float) -> None:
        """Lengthen the steps on the side that lags."""
        if not certificate.exhausted:
            factor = min(max((_BEST_LAG / certificate.lag) ** 0.25, 0.7), 2)
            self.step_length = min(max(self.step_length * factor, 0.1), 1e4)
        if not suits_single(self.problem, self.state, certificate, tol, self.n_iter):
            self.state.convert(np.float64)
        self._prepare()

    def _step(self, relaxation: float) -> None:
        """Move the parts, then the data term's multiplier, and then those of the penalties."""
        first, second = self.state.parts.values()
        for part, move in zip((first, second), self._moves(), strict=True):
            np.subtract(inside(part.image), 2 * move, out=inside(part.leading))
            inside(part.image)[...] -= relaxation * move
        misfit = inside(first.leading) + inside(second.leading) - self.data
        target = self.data_share * (self.data_dual + self.data_sigma * misfit)
        self.data_dual += relaxation * (target - self.data_dual)
        self.bands.each(partial(self._ascend, relaxation))

    def _ascend(self, relaxation: float, slices: tuple[int, int]) -> None:
        real, spare = self.data.dtype.type, spare_line(self.state.last.dual)
        for penalty, sigma in zip(self.penalties, self.step_length * self.sigmas, strict=True):
            ascend(penalty, self.sides, real(sigma), real(relaxation), spare, slices)

    def _moves(self) -> Floats:
        """Solve the 2 x 2 systems of `_prepare` for the gradients of the two parts."""
        gradients = np.empty((2, *self.data.shape), self.data.dtype)
        for penalty, gradient in zip(self.penalties, gradients, strict=True):
            self.bands.each(partial(gather_adjoint, penalty, self.sides, gradient))
        gradients += self.data_dual
        options = {"axes": _AXES, "overwrite_x": True, "workers": len(self.bands)}
        spectra = scipy.fft.dctn(gradients, **options)
        exchanged = self.exchange * (spectra[0] - spectra[1])
        spectra *= self.own
        spectra[0] += exchanged
        spectra[1] -= exchanged
        return scipy.fft.idctn(spectra, **options)


def hessian_bound(shape: tuple[int, ...]) -> Floats:
    """Return the spectrum of a matrix that the cosines diagonalise and that bounds ``D2' D2``.

    ``D2' D2`` is at most the squared Laplacian, plus the squared differences along the first and
    the last but one line of pixels in either direction. By the Cauchy-Schwarz inequality, those
    two entries of a vector weigh at most ``sum spectrum * coefficient^2`` times the larger
    eigenvalue of their 2 x 2 block of the inverse of ``spectrum``.
    """
    spectrum = laplace_spectrum(shape, _AXES)
    inverse = 1 / np.where(spectrum > 0, spectrum, np.inf)
    borders = np.zeros_like(spectrum)
    for across in _AXES:
        n = shape[across]
        entries = np.arange(n) == np.array([[0], [n - 2]])
        start, end = scipy.fft.dct(entries.astype(np.float64), norm="ortho")
        lines = np.moveaxis(inverse, across, -1)
        a, b, c = (np.sum(lines * pair, axis=-1) for pair in (start**2, start * end, end**2))
        larger = (a + c) / 2 + np.hypot((a - c) / 2, b)
        borders += spectrum.take([0], across) * np.expand_dims(larger, across)
    return spectrum * (spectrum + borders)


def _roughness(problem: ImageProblem) -> float:
    """Return the mean size of the data's differences, in which far values have little say."""
    data = inside(problem.data)
    down, across = np.abs(np.diff(data, axis=0)).sum(), np.abs(np.diff(data)).sum()
    return min(float(down + across) / (2 * data.size), 10 * problem.step or 1.0)
