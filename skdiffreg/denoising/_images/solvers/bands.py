"""Threads on one image. Each slice sees the same operations as on one, so no bit changes."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats

# Below these, handing a band to a thread takes longer than working through it.
_MIN_BAND_VALUES = 2**16
_MIN_BAND_SLICES = 32
# The most values times sweeps in one call of a kernel, which Ctrl-C has to wait for.
_WORK_PER_CALL = 2**26


@dataclass(frozen=True)
class Bands:
    """Runs of slices, one for each thread."""

    seams: tuple[int, ...]
    slice_size: int
    pool: ThreadPoolExecutor

    def __len__(self) -> int:
        return len(self.seams) - 1

    def each(self, work: Callable[[tuple[int, int]], None]) -> None:
        """Call ``work`` with the first and the past-the-end slice of every band."""
        self._together(work, list(pairwise(self.seams)))

    def sweep(self, work: Callable[[Floats, Any], None], steps: Floats) -> None:
        """Call ``work(steps, region)`` so that every stage of every sweep covers every slice.

        A band gives up a slice at each seam with each stage, and so never needs its neighbour's
        progress. The triangles that this leaves at the seams are filled in afterwards.
        """
        n_slices, height = self.seams[-1], self.seams[1]
        depth = max(1, _WORK_PER_CALL // (height * self.slice_size))
        if len(self) > 1:
            depth = min(depth, height // 8)
        trapezoids = [
            (top, int(top > 0), bottom, -int(bottom < n_slices))
            for top, bottom in pairwise(self.seams)
        ]
        triangles = [(seam, -1, seam, 1) for seam in self.seams[1:-1]]
        for start in range(0, len(steps), depth):
            some = steps[start : start + depth]
            for regions in (trapezoids, triangles):
                self._together(lambda region, some=some: work(some, region), regions)

    def _together(self, work: Callable[..., None], pieces: Sequence[Any]) -> None:
        checkpoint()
        others = [self.pool.submit(work, piece) for piece in pieces[1:]]
        for piece in pieces[:1]:
            work(piece)
        for other in others:
            other.result()


@contextmanager
def split_slices(shape: tuple[int, ...], n_threads: int) -> Iterator[Bands]:
    """Divide an image among at most ``n_threads`` threads, which end with the block."""
    n_slices, slice_size = shape[0], math.prod(shape[1:])
    count = max(
        1, min(n_threads, n_slices // _MIN_BAND_SLICES, n_slices * slice_size // _MIN_BAND_VALUES)
    )
    with ThreadPoolExecutor(count) as pool:
        yield Bands(tuple(n_slices * k // count for k in range(count + 1)), slice_size, pool)
