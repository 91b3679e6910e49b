"""Steps on the iterates ``z[row, level, node]`` of a block, for the rows that still iterate."""

from skdiffreg._core.running.jit import unsigned, workspace_kernel
from skdiffreg._core.typing import Floats, Indices


@workspace_kernel
def set_descent(
    rows: Indices, level: int, weights: Floats, targets: Floats, z: Floats, right: Floats
) -> None:
    """Set ``right = weights (targets - z)`` at one level: minus the gradient of its squares."""
    for row in rows:
        for i in range(unsigned(len(weights))):
            right[row, level, i] = weights[i] * (targets[row, i] - z[row, level, i])


@workspace_kernel
def advance(lengths: Floats, step: Floats, z: Floats) -> None:
    """Add ``lengths[row] * step`` to ``z``. Where a length is 0, the step need not be finite."""
    for row in range(len(z)):
        length = lengths[row]
        if length > 0:
            for level in range(z.shape[1]):
                for i in range(z.shape[2]):
                    z[row, level, i] += length * step[row, level, i]
