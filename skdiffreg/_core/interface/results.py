"""What solvers hand back: one result to a function's caller, a batch to an estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from skdiffreg._core.typing import Floats, Indices, Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The fields that all results share; ``np.asarray(result)`` gives ``values``."""

    values: Floats
    objective: float
    n_iter: int
    converged: bool
    knots: Indices | None = None

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """The solutions of some rows; every field has one entry for each row.

    ``diagnostics`` maps a name such as ``"objective"`` to an array or a list. `fit` stores
    each as an attribute, with an underscore added.
    """

    values: Floats
    n_iter: Indices
    converged: Mask
    diagnostics: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, results: Sequence[Result]) -> "Batch":
        """Gather single results, flattening images to rows."""
        diagnostics: dict[str, Any] = {"objective": np.array([r.objective for r in results])}
        if any(entry.name == "dual_gap" for entry in fields(results[0])):
            diagnostics["dual_gap"] = np.array([vars(r)["dual_gap"] for r in results])
        if results[0].knots is not None:
            diagnostics["knots"] = [r.knots for r in results]
        return cls(
            values=_join([r.values.reshape(1, -1) for r in results]),
            n_iter=np.array([r.n_iter for r in results]),
            converged=np.array([r.converged for r in results]),
            diagnostics=diagnostics,
        )

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """Put consecutive batches together."""
        return cls(
            values=_join([batch.values for batch in batches]),
            n_iter=_join([batch.n_iter for batch in batches]),
            converged=_join([batch.converged for batch in batches]),
            diagnostics={
                name: _join([batch.diagnostics[name] for batch in batches])
                for name in batches[0].diagnostics
            },
        )


def _join(pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    if isinstance(pieces[0], list):
        return [item for piece in pieces for item in piece]
    return np.concatenate(pieces)
