"""The penalty ``|L z|_1`` of eq. (15), and the polynomials that it does not see."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdiffreg._core.calculus import divide_spectrum, laplace_spectrum
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.deconvolution._blur.trends import polynomials

MAX_ORDER = 3
MAX_HIGH_ORDER_SIDE = 4096  # Orders 2 and 3 factorise the difference matrix of each image axis.

_KNOT_SIZE = 1e-9


@dataclass(frozen=True, eq=False)
class Penalty:
    """``L``: the differences of one order along each axis, or the identity for order 0."""

    shape: Shape
    order: int

    @property
    def axes(self) -> list[int]:
        """The axes that are long enough to have a difference."""
        if self.order == 0:
            return [0]
        return [axis for axis, side in enumerate(self.shape) if side > self.order]

    def apply(self, z: Floats) -> list[Floats]:
        """Return ``L z``, as one array for each of `axes`."""
        return [np.diff(z, self.order, axis) for axis in self.axes]

    def value(self, z: Floats) -> float:
        """Return ``|L z|_1``."""
        return float(sum(np.abs(part).sum() for part in self.apply(z)))

    def adjoint(self, dual: Sequence[Floats]) -> Floats:
        """Return ``L' dual``."""
        total = np.zeros(self.shape)
        for axis, part in zip(self.axes, dual, strict=True):
            target, length = total.swapaxes(0, axis), part.shape[axis]
            for shift, tap in enumerate(self.taps):
                target[shift : shift + length] += tap * part.swapaxes(0, axis)
        return total

    @cached_property
    def taps(self) -> tuple[float, ...]:
        """The weights of one difference."""
        p = self.order
        return tuple(float((-1) ** (p - j) * math.comb(p, j)) for j in range(p + 1))

    @cached_property
    def polynomials(self) -> Floats:
        """An orthonormal basis of the null space of ``L``, flattened into rows."""
        return polynomials(self.shape, self.order)

    def solve_adjoint(self, source: Floats) -> list[Floats]:
        """Return the smallest ``y`` with ``L' y = source``, which is free of `polynomials`."""
        if len(self.axes) < 2:
            return [undo_adjoint(source, self.order, axis) for axis in self.axes]
        if self.order == 1:
            return self.apply(divide_spectrum(source, self._laplacian, (0, 1)))
        # With D = U S V' on each axis, y is formed from U: differencing a potential would
        # square the condition number.
        (u0, s0, v0), (u1, s1, v1) = self._axis_svds
        squares = np.add.outer(np.pad(s0, (0, self.order)) ** 2, np.pad(s1, (0, self.order)) ** 2)
        potential = (v0 @ source @ v1.T) / np.where(squares > 0, squares, np.inf)
        return [(u0 * s0) @ potential[: len(s0)] @ v1, v0.T @ potential[:, : len(s1)] @ (u1 * s1).T]

    def knots(
        self, places: Indices, differences: Floats, rounding: Floats | float = math.inf
    ) -> Indices:
        """Return the knots of a signal from its differences, leaving out rounding errors.

        However large the other differences are, one that exceeds its ``rounding`` counts.
        """
        sizes = np.abs(differences)
        real = sizes > np.minimum(_KNOT_SIZE * sizes.max(initial=0), rounding)
        return np.sort(places[real]) + (self.order + 1) // 2

    @cached_property
    def _laplacian(self) -> Floats:
        spectrum = laplace_spectrum(self.shape, (0, 1))
        spectrum[0, 0] = np.inf
        return spectrum

    @cached_property
    def _axis_svds(self) -> list[tuple[Floats, Floats, Floats]]:
        svds = {n: np.linalg.svd(np.diff(np.eye(n), self.order, 0)) for n in set(self.shape)}
        return [svds[n] for n in self.shape]


def undo_adjoint(source: Floats, order: int, axis: int) -> Floats:
    """Solve ``D_order' y = source`` along one axis, by running sums."""
    y = source.swapaxes(0, axis)
    for _ in range(order):
        y = -np.cumsum(y[:-1], axis=0)
    return y.swapaxes(0, axis)
