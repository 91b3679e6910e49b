"""How work is spread: rows in blocks through joblib, with an optional progress bar."""

import math
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from tqdm import tqdm

from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.interface.warnings import collected, warn
from skdiffreg._core.typing import Floats

_Output = TypeVar("_Output")

# A block is short enough for Ctrl-C and the bar to respond, and long enough to hide dispatch.
_BLOCK_VALUES = 2**16

_serving: ContextVar[uuid.UUID | None] = ContextVar("serving", default=None)
_abandoned: set[uuid.UUID] = set()


@dataclass(frozen=True)
class Run:
    """How to carry out a solve; none of it changes the solution.

    Attributes
    ----------
    n_threads : int
        Threads that one solve may use.
    verbose : bool
        Whether one long solve shows its own progress bar.
    diagnostics : bool
        Whether objectives, gaps and knots are wanted, or only the values.
    """

    n_threads: int = 1
    verbose: bool = False
    diagnostics: bool = True


def make_run(n_jobs: Any, verbose: Any, *, diagnostics: bool = True) -> Run:
    """Check ``n_jobs`` and ``verbose``, which have scikit-learn's meanings."""
    if n_jobs is not None and check_integer(n_jobs, "n_jobs", -(2**31)) == 0:
        raise ValueError("n_jobs must not be 0. Use None for one worker, or -1 for all cores.")
    level = verbose if isinstance(verbose, bool | np.bool_) else check_integer(verbose, "verbose")
    # Inside a worker joblib counts 1, since it may start no process there. It may start threads.
    wanted = 1 if n_jobs is None else n_jobs if n_jobs > 0 else cpu_count() + 1 + n_jobs
    return Run(max(effective_n_jobs(n_jobs), int(wanted)), bool(level), diagnostics)


class _Bar(tqdm):
    """A bar with a lock of its own. That of tqdm would fix multiprocessing's start method."""

    monitor_interval = 0  # A monitor's thread would stay behind, and make a later fork unsafe.


_Bar.set_lock(threading.RLock())


def progress_bar(run: Run, total: int | None, unit: str) -> tqdm:
    """Return a bar to use in a ``with`` block; it is silent unless ``run.verbose``."""
    return _Bar(total=total, unit=unit, disable=not run.verbose)


def map_blocks(solve: Callable[[Floats, Run], _Output], rows: Floats, run: Run) -> list[_Output]:
    """Apply ``solve`` to consecutive blocks of rows. A lone row gets the threads and the bar."""
    if len(rows) == 1:
        return [solve(rows, run)]
    size = min(max(1, _BLOCK_VALUES // rows.shape[1]), math.ceil(len(rows) / run.n_threads))
    if run.verbose:
        size = min(size, math.ceil(len(rows) / 20))
    blocks = [rows[start : start + size] for start in range(0, len(rows), size)]
    inner = replace(run, n_threads=1, verbose=False)
    finished = []
    with progress_bar(run, len(rows), "row") as bar:
        outputs = map_tasks([partial(solve, block, inner) for block in blocks], run.n_threads)
        for output, block in zip(outputs, blocks, strict=True):
            finished.append(output)
            bar.update(len(block))
    return finished


def map_tasks(
    tasks: Sequence[Callable[[], _Output]], n_workers: int, *, threads_only: bool = False
) -> Iterator[_Output]:
    """Yield what each task returns. Its warnings reach the caller, and it stops if that does."""
    if n_workers == 1:
        yield from (task() for task in tasks)
        return
    # Kernels release the GIL, so threads suffice unless the user picks a backend.
    backend = {"prefer": "threads", "require": "sharedmem" if threads_only else None}
    try:
        parallel = Parallel(n_workers, return_as="generator", **backend)
    except ValueError:  # This backend hands over its results only at the end.
        parallel = Parallel(n_workers, **backend)
    call, waiting = uuid.uuid4(), len(tasks)
    try:
        for output, issued in parallel(delayed(_work_for)(call, task) for task in tasks):
            waiting -= 1
            for message, category in issued:
                warn(message, category)
            yield output
    finally:
        if waiting:
            _abandoned.add(call)


def checkpoint() -> None:
    """End this thread's work if its caller has given up. Long loops call it at least each second.

    Only the main thread hears Ctrl-C, so the others have to ask.
    """
    if _abandoned and _serving.get() in _abandoned:
        raise CancelledError


def _work_for(call: uuid.UUID, task: Callable[[], _Output]) -> tuple[_Output, list[Any]]:
    token, other = _serving.set(call), collected.set([])
    try:
        return task(), collected.get() or []
    finally:
        collected.reset(other)
        _serving.reset(token)
