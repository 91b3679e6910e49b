"""The step of a penalty's multipliers, fused so that each value is visited twice at most."""

import math

import numpy as np

from skdiffreg._core.running.jit import vector_kernel
from skdiffreg._core.typing import Floats

_CHUNK = 1024  # Samples whose components stay in the cache between the two visits.


@vector_kernel
def ascend_within(p: Floats, slope: Floats, step: float, radius: float, relax: float) -> None:
    """Move ``p`` by ``relax`` times the way to ``q``, the projection of ``p + step * slope``.

    The arrays are (component, sample), and the projection shortens each column to ``radius``.
    ``slope`` is overwritten with ``2 q - p``. The numbers have the type of the arrays.
    """
    n_components, n = p.shape
    shrink = np.empty(_CHUNK, p.dtype)
    for start in range(0, n, _CHUNK):
        count = min(_CHUNK, n - start)
        for i in range(count):
            shrink[i] = 0
        for k in range(n_components):
            old, new = p[k, start:], slope[k, start:]
            for i in range(count):
                new[i] = old[i] + step * new[i]
                shrink[i] += new[i] * new[i]
        for i in range(count):
            shrink[i] = radius / max(math.sqrt(shrink[i]), radius)
        for k in range(n_components):
            old, new = p[k, start:], slope[k, start:]
            for i in range(count):
                move = shrink[i] * new[i] - old[i]
                new[i] = old[i] + move + move
                old[i] += relax * move
