"""The choice of a strength that needs no model of the noise."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats


def most_stable(path: Iterable[tuple[float, Floats]]) -> tuple[float, float]:
    """Return the parameter of a path around which the solution changes least, and the last but one.

    The parameters fall in equal ratios. This is quasi-optimality in its global form: bias makes
    the solution move at large parameters, and noise at small ones.
    """
    parameters, changes, window = [], [], deque[Floats](maxlen=3)
    for parameter, solution in path:
        parameters.append(parameter)
        window.append(solution)
        if len(window) > 1:
            changes.append(norm(window[-1] - window[0]) / (len(window) - 1))
    return float(parameters[np.argmin(changes)]), float(parameters[-2])
