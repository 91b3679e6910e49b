"""Compiled kernels on disk: never stale, and never a reason for a call to fail.

numba's own cache raises if its files cannot be written or read, notices a change only to a
kernel's own file, and trusts its index. It has no public hook for any of these.
A numba that lacks the private ones used here compiles anew in each process.
"""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from numbers import Number
from typing import Any

_sources: dict[int, tuple[Callable[..., Any], list[int | None]]] = {}  # By the function's id.


def record_source(function: Callable[..., Any], also: tuple[str, ...]) -> None:
    """Note how a function's module and the modules ``also`` read now, at their import."""
    _sources[id(function)] = function, [_checksum(name) for name in (function.__module__, *also)]


def attach_cache(dispatcher: Any) -> None:
    """Give a kernel that was declared without a cache a `KernelCache`."""
    # Besides a numba that has changed, this fails if no directory is writable.
    with suppress(Exception):
        from numba.core.caching import FunctionCache

        if hasattr(dispatcher._cache, "load_overload"):
            files: Any = FunctionCache(dispatcher.py_func)
            files._cache_file = _LabelledFiles(files._cache_file)
            dispatcher._cache = KernelCache(files, dispatcher.py_func)


class _LabelledFiles:
    """numba's files, with each kernel's key stored beside its code.

    numba writes its index first, and reuses the names of files. After an interrupted save, the
    index therefore points at the code of another kernel.
    """

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: Any, code: Any) -> None:
        self._files.save(key, (key, code))

    def load(self, key: Any) -> Any:
        stored_key, code = self._files.load(key) or (None, None)
        return code if stored_key == key else None


class KernelCache:
    """numba's cache of one kernel, keyed also by everything that the kernel may call."""

    def __init__(self, files: Any, function: Callable[..., Any]) -> None:
        self._files, self._function = files, function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load_overload(self, signature: Any, *arguments: Any) -> Any:
        """Return the stored code, or None if it has to be compiled."""
        try:
            return self._files.load_overload((signature, self._fingerprint), *arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            self.flush()
            return None

    def save_overload(self, signature: Any, *arguments: Any) -> None:
        """Store the code, if that is possible."""
        with suppress(Exception):
            self._files.save_overload((signature, self._fingerprint), *arguments)

    def flush(self) -> None:
        """Forget what is stored, if that is possible."""
        with suppress(Exception):
            self._files.flush()

    @cached_property
    def _fingerprint(self) -> int:
        """Sum up the modules of all the steps within reach, and the numbers that they import."""
        modules, waiting = {}, [self._function]
        while waiting:
            function = waiting.pop()
            if function.__module__ not in modules:
                names = dict(function.__globals__)
                numbers = {
                    name: value
                    for name, value in names.items()
                    if isinstance(value, Number) and name.isupper()
                }
                modules[function.__module__] = _sources[id(function)][1], numbers
                steps = (getattr(value, "py_func", value) for value in names.values())
                waiting += [step for step in steps if id(step) in _sources]
        return zlib.crc32(repr(sorted(modules.items())).encode())


@cache
def _checksum(module_name: str) -> int | None:
    """Return the checksum of a module's file, or None if it has none, as in a frozen program."""
    try:
        module: Any = sys.modules[module_name]
        return zlib.crc32(module.__loader__.get_data(module.__file__))
    except (KeyError, AttributeError, OSError):
        return None
