"""Blocks of rows that share the calls of a solver."""

from collections.abc import Callable

import numpy as np

from skdiffreg._core.interface.results import Batch
from skdiffreg._core.typing import Floats

_BLOCK_SAMPLES = 2**16  # More of them hide Python's share better, but each takes about 700 bytes.


def rows_in_block(n_samples: int) -> int:
    """Return how many rows of this length an interior-point method should take at once."""
    return max(_BLOCK_SAMPLES // n_samples, 1)


def solve_by_gaps(solve: Callable[[Floats], Batch], rows: Floats, size: int) -> Batch:
    """Apply ``solve`` to blocks of at most ``size`` rows that are NaN at the same samples."""
    missing = np.isnan(rows)
    if not missing.any():
        return Batch.join([solve(rows[i : i + size]) for i in range(0, len(rows), size)])
    groups: dict[bytes, list[int]] = {}
    for index, gaps in enumerate(missing):
        groups.setdefault(gaps.tobytes(), []).append(index)
    blocks = [group[i : i + size] for group in groups.values() for i in range(0, len(group), size)]
    batch = Batch.join([solve(rows[block]) for block in blocks])
    return batch.take(np.argsort(np.concatenate(blocks)))
