"""How much evidence the repeated rows of a table hold."""

import numpy as np

from skdiffreg._core.typing import Floats


def count_draws(X: Floats, weights: Floats) -> float:
    """Count the draws of the noise in distinct rows, whose weights count repetitions.

    Where one ``X`` has several ``y``, as counts and labels do, a repeat is a draw like any other.
    Elsewhere it is a copy, which pulls the fit but is no further evidence for a knot.
    """
    if weights.max() <= 1:
        return len(weights)
    _, group, sizes = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    return float(np.where(sizes[group.ravel()] > 1, np.maximum(weights, 1), 1).sum())
