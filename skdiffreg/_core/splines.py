"""Piecewise polynomials as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from skdiffreg._core.input.clock import as_times
from skdiffreg._core.typing import Floats, Indices


class SplineOfSteps(PPoly):
    """The spline of a fit on dates. It refuses dates, which SciPy would read as their ticks."""

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Floats:
        if as_times(x, "x") is not None:
            raise TypeError(
                "A spline takes no dates: its argument counts their median steps from the "
                "earliest. For dates, call the result's at, or the regressor's predict."
            )
        return np.asarray(super().__call__(x, nu, extrapolate))


@dataclass(frozen=True, eq=False)
class Pieces:
    """A piecewise polynomial, laid out as `scipy.interpolate.PPoly` has it. Pickles hold it."""

    coefficients: Floats
    breaks: Floats
    periodic: bool = False

    def to_ppoly(self, *, is_dated: bool = False) -> PPoly:
        """Return SciPy's form, which shares the arrays."""
        beyond = "periodic" if self.periodic else True
        kind = SplineOfSteps if is_dated else PPoly
        return kind.construct_fast(np.ascontiguousarray(self.coefficients), self.breaks, beyond)


def pieces_through(nodes: Floats, values: Floats, knots: Indices, order: int) -> Pieces:
    """Return the discrete spline through ``values`` at ``nodes``, which ``knots`` index.

    Each piece interpolates nodes from all of its length, so that rounding is not magnified.
    """
    order = min(order, len(nodes))
    first = np.concatenate([[0], knots - (order - 1) // 2])
    last = np.concatenate([knots + order // 2 - 1, [len(nodes) - 1]])
    anchors = np.linspace(first, last, order).round().astype(np.intp)
    breaks = np.concatenate([nodes[:1], nodes[knots], nodes[-1:]])
    x, newton = nodes[anchors] - breaks[:-1], values[anchors].astype(np.float64)
    for span in range(1, order):  # Divided differences.
        newton[span:] = np.diff(newton[span - 1 :], axis=0) / (x[span:] - x[:-span])
    powers = np.zeros_like(newton)
    for level in range(order - 1, -1, -1):  # Horner's rule, on the coefficients.
        powers = np.vstack([powers[1:], newton[level]]) - x[level] * powers
    return Pieces(powers, breaks)


def evaluate_each(curves: Sequence[Pieces], X: Floats) -> Floats:
    """Evaluate each curve at its own column of ``X``; the values of one curve form a row."""
    return np.array([curve.to_ppoly()(x) for curve, x in zip(curves, X.T, strict=True)])
