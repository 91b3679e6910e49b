"""One large kernel, written in several files.

numba's cache notices a change only to a kernel's own file. So the parts are never cached
alone, and the name under which the whole is cached includes a checksum of their files.
"""

import zlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from skdiffreg._jit import workspace_kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def part(function: _Function) -> _Function:
    """Let kernels call a function, which allocates nothing."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def kernel_with_parts(*modules: ModuleType) -> Callable[[_Function], _Function]:
    """Compile like `workspace_kernel`, and again whenever one of ``modules`` changes."""
    files = [module.__loader__.get_data(module.__file__) for module in modules]  # type: ignore[union-attr]

    def decorate(function: _Function) -> _Function:
        function.__qualname__ += f"_{zlib.crc32(b''.join(files)):x}"
        return workspace_kernel(function)

    return decorate
