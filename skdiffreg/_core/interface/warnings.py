"""Warnings that point at the user's line, however deep they arise."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from sklearn.exceptions import ConvergenceWarning

_INNER_PACKAGES = {"skdiffreg", "sklearn", "joblib"}
# On a worker, the warnings that wait to be issued by its caller.
collected: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("warnings", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning, attributed to the nearest caller outside the library."""
    if (waiting := collected.get()) is not None:
        waiting.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def muted() -> Iterator[None]:
    """Drop this thread's warnings of the library."""
    token = collected.set([])
    try:
        yield
    finally:
        collected.reset(token)


def warn_stopped_short(subject: str, result: Any, advice: str) -> None:
    """Warn of a ``result`` that missed ``tol``, and give its steps, objective and gap."""
    warn(
        f"{subject} stopped short of the optimum after {result.n_iter} steps, with objective "
        f"{result.objective:.6g} and duality gap {result.dual_gap:.2g}. {advice}",
        ConvergenceWarning,
    )
