"""The one loop of the additive solver that grows with the rows times the features squared."""

from skdiffreg._core.running.jit import kernel
from skdiffreg._core.typing import Floats, Indices


@kernel
def add_upper_gram(
    starts: Indices, columns: Indices, entries: Floats, weights: Floats, gram: Floats
) -> None:
    """Add the upper triangle of ``R' diag(weights) R``, for ``R`` in sorted CSR form."""
    for row in range(len(weights)):
        for a in range(starts[row], starts[row + 1]):
            weighted = weights[row] * entries[a]
            for b in range(a, starts[row + 1]):
                gram[columns[a], columns[b]] += weighted * entries[b]
