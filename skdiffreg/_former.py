"""The modules that stored pickles name, and where their classes live."""

import importlib
import sys
from types import ModuleType

_FORMER_NAMES = {
    "skdiffreg._compare": ("SolverComparison", "skdiffreg._core.interface.compare"),
    "skdiffreg._grid": ("Clock", "skdiffreg._core.input.clock"),
    "skdiffreg.approximation._problem": ("Pieces", "skdiffreg._core.splines"),
}


def register_former_names() -> None:
    """Let `pickle` find each class that has moved."""
    for former, (name, home) in _FORMER_NAMES.items():
        sys.modules[former] = module = ModuleType(former)
        setattr(module, name, getattr(importlib.import_module(home), name))
