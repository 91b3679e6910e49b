"""When the steps may be taken in single precision, which is twice as fast.

The choice costs time at worst: gaps are always measured in double precision, on the true data.
"""

import numpy as np
from numpy.typing import DTypeLike

from skdiffreg.denoising._images.certificate import Certificate
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.state import Betas, State

_EPS = float(np.finfo(np.float32).eps)
_SMALLEST_TOL = 1e-5
# Betas, alpha and weights within this factor of 1 keep every product far from overflow.
_RANGE = 1e5
# By now the steps are so short that rounding would swallow them.
_MOST_STEPS = 2000


def starting_precision(problem: ImageProblem, alpha: float, betas: Betas, tol: float) -> DTypeLike:
    """Return the type in which to begin."""
    moderate = all(1 / _RANGE < size < _RANGE for size in [*betas.values(), alpha or 1.0])
    single = tol >= _SMALLEST_TOL and moderate and problem.weights.max() < _RANGE
    return np.float32 if single else np.float64


def suits_single(
    problem: ImageProblem, state: State, certificate: Certificate, tol: float, n_iter: int
) -> bool:
    """Tell whether rounding the image adds much less than ``tol`` to its penalty."""
    jitter = _EPS * problem.data.size * sum(part.beta for part in state.parts.values())
    return n_iter < _MOST_STEPS and jitter < tol * certificate.objective
