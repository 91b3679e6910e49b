"""A notice that explains the wait while a kernel compiles."""

import sys
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from numba.core import event

_PATIENCE = 1.0  # In seconds. Compiles that are closer together than this make one wait.
_NOTICE = "skdiffreg is compiling a solver, which takes a few seconds on first use."


class _CompileWatcher(event.Listener):
    """Follow the compiles of this library's kernels, which nest, and which numba serialises."""

    def __init__(self) -> None:
        self.functions: set[Callable[..., Any]] = set()
        self._depth, self._waited, self._last_seen = 0, 0.0, monotonic()
        self._told = False

    def on_start(self, happening: Any) -> None:
        if self._depth:
            self._count_wait()
            self._depth += 1
        elif getattr(happening.data.get("dispatcher"), "py_func", None) in self.functions:
            if monotonic() - self._last_seen > _PATIENCE:
                self._waited, self._told = 0.0, False
            self._depth, self._last_seen = 1, monotonic()

    def on_end(self, happening: Any) -> None:
        if self._depth:
            self._depth -= 1
            self._count_wait()

    def _count_wait(self) -> None:
        now = monotonic()
        self._waited, self._last_seen = self._waited + now - self._last_seen, now
        if self._waited > _PATIENCE and not self._told:
            self._told = True
            with suppress(AttributeError, OSError, ValueError):  # No stderr, or a closed one.
                if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
                    print(_NOTICE, file=sys.stderr, flush=True)


_watcher = _CompileWatcher()
event.register("numba:compile", _watcher)
event.register("numba:run_pass", _watcher)  # So that one large kernel is not heard of too late.


def watch(function: Callable[..., Any]) -> None:
    """Count a function among the library's own. Other users of numba are left alone."""
    _watcher.functions.add(function)
