"""The unknowns of a solve, which the next solve can start from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.kernels.stencils import SlopeFit, Unknowns
from skdiffreg.denoising._images.layout import Layout
from skdiffreg.denoising._images.problem import ImageProblem

Betas = dict[int, float]
"""The weight of the penalty of each order, increasing: one entry, or two for inf-convolution."""


class Part(NamedTuple):
    """An unknown image, its extrapolation, and its penalty's multiplier in units of beta."""

    image: Floats
    leading: Floats
    dual: Floats
    beta: float

    def for_kernels(self, layout: Layout, order: int) -> Unknowns:
        """Return flat views, with numbers in the image's precision."""
        real: Any = self.image.dtype.type
        dual = self.dual.reshape(len(self.dual), -1)
        image, leading = self.image.reshape(-1), self.leading.reshape(-1)
        return Unknowns(image, leading, dual, real(self.beta), layout.scales(order, real))


@dataclass(eq=False)
class State:
    """The parts by their order, and with ``alpha`` the gradient fit's multiplier ``slope``.

    ``step_length`` is the last step length, in a method's own terms; it is None before the first
    step. ``expected_steps`` is a number of steps that are not worth interrupting with a check.
    """

    alpha: float
    parts: dict[int, Part]
    slope: Floats | None
    step_length: float | None = None
    expected_steps: int = 0

    @classmethod
    def at_data(
        cls, problem: ImageProblem, alpha: float, betas: Betas, dtype: DTypeLike = np.float64
    ) -> "State":
        """Start with all of the data in the last part, and with multipliers of zero."""
        shape, n_axes = problem.data.shape, len(problem.layout.axes)
        parts = {
            order: Part(
                problem.start().astype(dtype) if order == max(betas) else np.zeros(shape, dtype),
                np.zeros(shape, dtype),
                np.zeros((n_axes**order, *shape), dtype),
                beta,
            )
            for order, beta in betas.items()
        }
        return cls(alpha, parts, np.zeros((n_axes, *shape), dtype) if alpha else None)

    @property
    def order(self) -> int:
        """The highest order."""
        return max(self.parts)

    @property
    def last(self) -> Part:
        """The part of the highest order."""
        return self.parts[self.order]

    @property
    def dtype(self) -> np.dtype:
        """The precision of the unknowns."""
        return self.last.dual.dtype

    def slope_fit(self, layout: Layout) -> SlopeFit | None:
        """Return the gradient fit as the kernels take it."""
        if self.slope is None:
            return None
        real: Any = self.last.image.dtype.type
        dual = self.slope.reshape(len(self.slope), -1)
        return SlopeFit(dual, real(self.alpha), layout.scales(1, real))

    def solution(self) -> Floats:
        """Return the sum of the parts, padded and in double precision."""
        first, *others = (part.image for part in self.parts.values())
        return sum(others, first.astype(np.float64))

    def move_from(self, other: "State", reach: float) -> None:
        """Go on along the line from another state, by ``reach`` times the distance from it."""
        for own, others in zip(self._unknowns(), other._unknowns(), strict=True):
            own += reach * (own - others)

    def _unknowns(self) -> list[Floats]:
        arrays = [array for part in self.parts.values() for array in (part.image, part.dual)]
        return arrays if self.slope is None else [*arrays, self.slope]

    def set_betas(self, betas: Betas) -> None:
        """Change the weights of the penalties; after a leap, the last step length is no guide."""
        if not all(beta / 3 < self.parts[order].beta < 3 * beta for order, beta in betas.items()):
            self.step_length = None
        self.parts = {order: part._replace(beta=betas[order]) for order, part in self.parts.items()}

    def copy(self, dtype: DTypeLike) -> "State":
        """Return a state that shares no array with this one."""
        parts = {
            order: Part(u.astype(dtype), np.zeros(u.shape, dtype), dual.astype(dtype), beta)
            for order, (u, _, dual, beta) in self.parts.items()
        }
        slope = None if self.slope is None else self.slope.astype(dtype)
        return State(self.alpha, parts, slope, self.step_length)

    def convert(self, dtype: DTypeLike) -> None:
        """Change the precision."""
        if self.dtype != dtype:
            converted = self.copy(dtype)
            self.parts, self.slope = converted.parts, converted.slope
