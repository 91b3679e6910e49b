"""The operators ``D`` of the penalties ``sum |D z|``, applied without forming their matrices.

``D z`` has its components on a new first axis. A new penalty of images is a class here.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from skdiffreg._core.calculus import periodic_laplacian, solve_poisson
from skdiffreg._core.typing import Floats
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.operators._images import gradient_matrix, hessian_axes, hessian_matrix

_BORDER = 0.75  # For each axis: the first differences that a Hessian has at the border.


@dataclass(frozen=True)
class Differences(ABC):
    """The differences of one order along some ``axes`` of an array, with these ``steps``.

    In the caller's spacing they are ``factor`` times as large.
    """

    order: int
    axes: tuple[int, ...]
    steps: tuple[float, ...]
    factor: float = 1.0

    @abstractmethod
    def apply(self, z: Floats) -> Floats:
        """Return ``D z``."""

    @abstractmethod
    def adjoint(self, p: Floats) -> Floats:
        """Return ``D' p``."""

    @abstractmethod
    def preimage(self, source: Floats) -> Floats:
        """Return a short ``p`` with ``D' p = source``, which is orthogonal to `null_space`."""

    @abstractmethod
    def matrix(self, shape: tuple[int, ...]) -> Any:
        """Return ``D`` for one channel, with one block of rows for each component."""

    def null_space(self, shape: tuple[int, ...]) -> Floats:
        """Return a basis of what has no penalty, stacked like channels."""
        return np.broadcast_to(1.0, (min(self.order, 1), *shape))

    def bound(self, frame: tuple[int, ...]) -> Floats:
        """Return the real FFT of a circulant matrix that is no smaller than ``D' D``."""
        return periodic_laplacian(frame, self.steps) ** self.order


class SignalDifferences(Differences):
    """Forward differences along the last axis, which leave ``order`` fewer than the samples."""

    def apply(self, z: Floats) -> Floats:
        return np.diff(z, self.order)[None]

    def adjoint(self, p: Floats) -> Floats:
        total = p[0]
        for _ in range(self.order):
            total = -np.diff(total, prepend=0, append=0)
        return total

    def preimage(self, source: Floats) -> Floats:
        for _ in range(self.order):
            source = -np.cumsum(source, axis=-1)[:, :-1]
        return source[None].copy()

    def matrix(self, shape: tuple[int, ...]) -> Any:
        return difference_matrix(shape[0], self.order)

    def null_space(self, shape: tuple[int, ...]) -> Floats:
        return np.linspace(-1, 1, shape[0]) ** np.arange(self.order)[:, None]


class Identity(Differences):
    """Order 0: the values themselves."""

    def apply(self, z: Floats) -> Floats:
        return z[None].copy()

    def adjoint(self, p: Floats) -> Floats:
        return p[0]

    def preimage(self, source: Floats) -> Floats:
        return self.apply(source)

    def matrix(self, shape: tuple[int, ...]) -> Any:
        return scipy.sparse.eye_array(math.prod(shape), format="csr")


class Gradient(Differences):
    """Order 1: `gradient_matrix`."""

    def apply(self, z: Floats) -> Floats:
        gradient = np.empty((len(self.axes), *z.shape), z.dtype)
        for k, component in enumerate(gradient):
            self._difference(z, k, component)
        return gradient

    def adjoint(self, p: Floats) -> Floats:
        total = np.zeros(p.shape[1:], p.dtype)
        for k, component in enumerate(p):
            self._add_transposed(component, k, total)
        return total

    def preimage(self, source: Floats) -> Floats:
        return self.apply(solve_poisson(source, self.axes, self.steps))

    def matrix(self, shape: tuple[int, ...]) -> Any:
        return gradient_matrix(shape, spacing=self.steps)

    def _difference(self, z: Floats, k: int, out: Floats) -> Floats:
        """Write the differences along the ``k``-th of the axes, and a last zero."""
        head, tail, last = self._parts(k)
        np.subtract(z[tail], z[head], out=out[head])
        out[last] = 0
        if self.steps[k] != 1:
            out /= self.steps[k]
        return out

    def _add_transposed(self, v: Floats, k: int, out: Floats) -> None:
        head, tail, _ = self._parts(k)
        flux = v[head] if self.steps[k] == 1 else v[head] / self.steps[k]
        out[head] -= flux
        out[tail] += flux

    def _parts(self, k: int) -> list[tuple[slice, ...]]:
        """Index all but the last sample along an axis, all but the first, and the last."""
        cuts = slice(-1), slice(1, None), slice(-1, None)
        return [(slice(None),) * self.axes[k] + (cut,) for cut in cuts]


class Hessian(Gradient):
    """Order 2: `hessian_matrix`, the transposed differences of the gradient's components."""

    def apply(self, z: Floats) -> Floats:
        gradient, pairs = super().apply(z), hessian_axes(len(self.axes))
        hessian = np.zeros((len(pairs), *z.shape), z.dtype)
        for (first, second), component in zip(pairs, hessian, strict=True):
            self._add_transposed(gradient[first], second, component)
        return hessian

    def adjoint(self, p: Floats) -> Floats:
        gradient, scratch = np.zeros_like(p[: len(self.axes)]), np.empty_like(p[0])
        for (first, second), component in zip(hessian_axes(len(self.axes)), p, strict=True):
            gradient[first] += self._difference(component, second, scratch)
        return super().adjoint(gradient)

    def preimage(self, source: Floats) -> Floats:
        # With v in each diagonal component and 0 in the others, D' p is the Laplacian of v.
        p = np.zeros((len(self.axes) ** 2, *source.shape))
        p[: len(self.axes)] = solve_poisson(source, self.axes, self.steps)
        return p

    def matrix(self, shape: tuple[int, ...]) -> Any:
        return hessian_matrix(shape, spacing=self.steps)

    def bound(self, frame: tuple[int, ...]) -> Floats:
        laplacian = periodic_laplacian(frame, self.steps)
        return laplacian * (laplacian + _BORDER * len(frame))


IMAGE_PENALTIES: tuple[type[Differences], ...] = Identity, Gradient, Hessian  # By their order.


def make_penalties(orders: tuple[int, ...], spacing: tuple[float, ...]) -> list[Differences]:
    """Return one for each order, for channels first and a shortest step that counts as 1."""
    unit, axes = min(spacing), tuple(range(1, len(spacing) + 1))
    steps = tuple(step / unit for step in spacing)
    kinds = IMAGE_PENALTIES if len(spacing) > 1 else (SignalDifferences,) * 3
    return [kinds[order](order, axes, steps, unit**-order) for order in orders]


def lengths(components: Floats) -> Floats:
    """Return the length at each sample, over all components and channels."""
    return np.sqrt(np.einsum("kc...,kc...->...", components, components))
