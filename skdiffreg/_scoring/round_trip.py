"""The way of data through a Pipeline and back, and the steps from which there is no way back."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skdiffreg._core.input.arrays import as_floats
from skdiffreg._core.input.tables import in_memory, index_of, is_table
from skdiffreg._core.interface.transformer import RowTransformer
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._transformer import BlurTransformer
from skdiffreg.denoising import BaselineCorrector, L1GradientFitDenoiser

_REMEDY = "Score the steps before it, or end the Pipeline in a predictor and use its score."


def steps_of(estimator: Any) -> list[Any]:
    """Return the transformers that the data passes, with nested Pipelines opened."""
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in steps for inner in steps_of(step)]
    if not hasattr(estimator, "transform"):
        raise TypeError(
            f"restoration_score rates transformers, but estimator has a {type(estimator).__name__}"
            ", which has no transform. Score the steps before it, or use a predictor's own score."
        )
    return [estimator]


def forward(steps: Sequence[Any], X: Any) -> list[Any]:
    """Return ``X``, and then the output of each step."""
    stages = [X]
    for step in steps:
        stages.append(step.transform(stages[-1]))
    return stages


def backward(steps: Sequence[Any], output: Any, *, reblur: bool = True) -> Floats:
    """Undo the steps in reverse. One without an inverse is taken to estimate its own input."""
    for step in reversed(steps):
        if _has_inverse(step) and (reblur or not isinstance(step, BlurTransformer)):
            output = step.inverse_transform(output)
    return _dense(output)


def check_steps(steps: Sequence[Any], stages: Sequence[Any]) -> None:
    """Refuse a step that neither estimates its input nor can be undone."""
    for step, (X, output) in zip(steps, pairwise(stages), strict=True):
        if reason := _why_no_estimate(step, X, output):
            raise ValueError(
                f"The output of estimator is no estimate of X, since its {type(step).__name__} "
                f"{reason}"
            )


def shaped_like(X: Any, values: Floats) -> Any:
    """Return new values in the container of ``X``, whose names and index a step may need."""
    table = in_memory(X)
    if not is_table(table):
        return values
    native = table.to_native()
    if (index := index_of(table)) is not None:
        return type(native)(values, index=index, columns=native.columns)
    return nw.from_numpy(values, table.columns, backend=table.implementation).to_native()


def _has_inverse(step: Any) -> bool:
    # These have the method even when it undoes nothing.
    if isinstance(step, RowTransformer) and getattr(step, "output", None) == "signal":
        return False
    if isinstance(step, FunctionTransformer):
        return step.inverse_func is not None
    if isinstance(step, SimpleImputer):
        return bool(step.add_indicator)
    return hasattr(step, "inverse_transform")


def _why_no_estimate(step: Any, X: Any, output: Any) -> str | None:
    if isinstance(step, BaselineCorrector):
        return f"gives the data less its baseline. {_REMEDY}"
    if isinstance(step, L1GradientFitDenoiser):
        is_whole = step.output == "signal" or (step.output == "trend" and step.period is None)
        return None if is_whole else f"has output={step.output!r}. Search with output='signal'."
    if isinstance(step, RowTransformer) or _has_inverse(step):
        return None
    if np.shape(output) != np.shape(X):
        return f"turns shape {np.shape(X)} into {np.shape(output)} and has no inverse. {_REMEDY}"
    if not scipy.sparse.issparse(X) and not _follows_offset(step, X, output):
        return (
            "has no inverse, and does not pass on a constant that is added to its input. It may "
            f"take a derivative, remove a baseline or rescale. {_REMEDY} If the step does "
            "estimate its input, give it an inverse that changes nothing."
        )
    return None


def _follows_offset(step: Any, X: Any, output: Any) -> bool:
    """Tell whether raising the input raises the output by about as much, as any smoother does."""
    values = _dense(X)
    offset = float(np.nanstd(values))
    raised = step.transform(shaped_like(X, values + offset))
    rise = np.nanmean(_dense(raised) - _dense(output))
    return offset == 0 or bool(abs(rise - offset) < offset / 2)


def _dense(output: Any) -> Floats:
    array = output.toarray() if scipy.sparse.issparse(output) else output
    return as_floats(array, "The output of estimator")
