"""The differences ``D`` whose lengths are summed. They put their components on a new first axis."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from skdiffreg._core.calculus import solve_poisson
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.operators._images import gradient_matrix, hessian_matrix


def make_penalties(orders: tuple[int, ...], spacing: tuple[float, ...]) -> list["Differences"]:
    """Return one operator for each order, on a grid whose shortest step counts as 1."""
    unit = min(spacing)
    kind = SignalDifferences if len(spacing) == 1 else ImageDifferences
    return [kind(order, tuple(step / unit for step in spacing), unit**-order) for order in orders]


def lengths(components: Floats) -> Floats:
    """Return the length at each sample, over all components and channels."""
    return np.sqrt(np.einsum("kc...,kc...->...", components, components))


def periodic_laplacian(shape: Shape, steps: tuple[float, ...]) -> Any:
    """Return the real FFT of ``D1' D1`` on a periodic grid."""
    frequencies = np.ix_(*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1]))
    pairs = zip(frequencies, steps, strict=True)
    return sum((2 * np.sin(np.pi * f) / step) ** 2 for f, step in pairs)


@dataclass(frozen=True)
class Differences(ABC):
    """The differences of one order. In the caller's spacing they are ``factor`` times as large."""

    order: int
    steps: tuple[float, ...]
    factor: float

    @abstractmethod
    def apply(self, z: Floats) -> Floats:
        """Return ``D z``."""

    @abstractmethod
    def adjoint(self, p: Floats) -> Floats:
        """Return ``D' p``."""

    @abstractmethod
    def preimage(self, force: Floats) -> Floats:
        """Return a short ``p`` with ``D' p = force``, which is orthogonal to `null_space`."""

    @abstractmethod
    def null_space(self, shape: Shape) -> Floats:
        """Return a basis of what has no penalty, stacked like channels."""

    @abstractmethod
    def matrix(self, shape: Shape) -> Any:
        """Return ``D`` for one channel, with one block of rows for each component."""


class SignalDifferences(Differences):
    """Forward differences, of which a signal has ``order`` fewer than samples."""

    def apply(self, z: Floats) -> Floats:
        return np.diff(z, self.order)[None]

    def adjoint(self, p: Floats) -> Floats:
        force = p[0]
        for _ in range(self.order):
            force = -np.diff(force, prepend=0, append=0)
        return force

    def preimage(self, force: Floats) -> Floats:
        for _ in range(self.order):
            force = -np.cumsum(force, axis=-1)[:, :-1]
        return force[None].copy()

    def null_space(self, shape: Shape) -> Floats:
        return np.linspace(-1, 1, shape[0]) ** np.arange(self.order)[:, None]

    def matrix(self, shape: Shape) -> Any:
        return difference_matrix(shape[0], self.order)


class ImageDifferences(Differences):
    """The identity, `gradient_matrix` or `hessian_matrix`, applied without forming them."""

    def apply(self, z: Floats) -> Floats:
        if self.order == 0:
            return z[None].copy()
        gradient = np.empty((len(self.steps), *z.shape), z.dtype)
        for axis, component in enumerate(gradient):
            self._forward(z, axis, component)
        if self.order == 1:
            return gradient
        hessian = np.zeros((len(_HESSIAN), *z.shape), z.dtype)
        for (first, second), component in zip(_HESSIAN, hessian, strict=True):
            self._add_transposed(gradient[first], second, component)
        return hessian

    def adjoint(self, p: Floats) -> Floats:
        if self.order == 0:
            return p[0]
        force = np.zeros_like(p[0])
        if self.order == 2:
            gradient = np.zeros_like(p[:2])
            for (first, second), component in zip(_HESSIAN, p, strict=True):
                gradient[first] += self._forward(component, second, force)
            p, force[...] = gradient, 0
        for axis, component in enumerate(p):
            self._add_transposed(component, axis, force)
        return force

    def preimage(self, force: Floats) -> Floats:
        if self.order == 0:
            return self.apply(force)
        # Both D1' (D1 v) and D2' (v, v, 0, 0) are the Laplacian of v.
        potential = solve_poisson(force, tuple(range(1, force.ndim)), self.steps)
        if self.order == 1:
            return self.apply(potential)
        return np.multiply.outer([1.0, 1.0, 0.0, 0.0], potential)

    def null_space(self, shape: Shape) -> Floats:
        return np.broadcast_to(1.0, (min(self.order, 1), *shape))

    def matrix(self, shape: Shape) -> Any:
        if self.order == 0:
            return scipy.sparse.eye_array(math.prod(shape), format="csr")
        build = gradient_matrix if self.order == 1 else hessian_matrix
        return build(shape, spacing=self.steps)

    def bound(self, frame: Shape) -> Floats:
        """Return the real FFT of a circulant matrix that is no smaller than ``D' D``."""
        laplacian = periodic_laplacian(frame, self.steps)
        # At the border the Hessian holds first differences, which a periodic one lacks.
        return laplacian * (laplacian + _BORDER) if self.order == 2 else laplacian**self.order

    def _forward(self, z: Floats, axis: int, out: Floats) -> Floats:
        """Write the differences along a spatial axis, and a last zero."""
        head, tail, last = _parts(axis)
        np.subtract(z[tail], z[head], out=out[head])
        out[last] = 0
        if self.steps[axis] != 1:
            out /= self.steps[axis]
        return out

    def _add_transposed(self, v: Floats, axis: int, out: Floats) -> None:
        head, tail, _ = _parts(axis)
        flow = v[head] if self.steps[axis] == 1 else v[head] / self.steps[axis]
        out[head] -= flow
        out[tail] += flow


# The axes of the difference and of the transposed difference in yy, xx, yx and xy.
_HESSIAN = ((0, 0), (1, 1), (0, 1), (1, 0))
_BORDER = 1.5


def _parts(axis: int) -> list[tuple[slice, ...]]:
    """Index all but the last sample along a spatial axis, all but the first, and the last."""
    cuts = slice(-1), slice(1, None), slice(-1, None)
    return [(slice(None),) * (axis + 1) + (cut,) for cut in cuts]
