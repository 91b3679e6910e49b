"""Piecewise polynomials as plain data."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly

from skdiffreg._core.typing import Floats


@dataclass(frozen=True, eq=False)
class Pieces:
    """A piecewise polynomial, laid out as `scipy.interpolate.PPoly` has it. Pickles hold it."""

    coefficients: Floats
    breaks: Floats
    periodic: bool = False

    def to_ppoly(self) -> PPoly:
        """Return SciPy's form, which shares the arrays."""
        beyond = "periodic" if self.periodic else True
        return PPoly.construct_fast(np.ascontiguousarray(self.coefficients), self.breaks, beyond)
