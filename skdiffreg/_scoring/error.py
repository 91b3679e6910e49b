"""The mean squared error of any restoration ``f``, by Monte Carlo SURE.

For data ``x`` whose noise has the covariance ``C``, and the Jacobian ``J`` of ``f`` at ``x``,

    |f(x) - x|^2 - trace(C) + 2 trace(C J)

has the mean of ``|f(x) - clean|^2``. For a probe ``z`` of covariance ``C``, the mean of ``z' J z``
is ``trace(C J)``, and ``J z`` is the change of ``f`` over a step along ``z``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skdiffreg._auto.risk import PROBE_SEED
from skdiffreg._core.input.arrays import as_floats, check_values
from skdiffreg._core.input.tables import in_memory, is_table
from skdiffreg._core.typing import Floats
from skdiffreg._scoring.noise import SampleNoise, find_layout, find_psf
from skdiffreg._scoring.round_trip import backward, check_steps, forward, shaped_like, steps_of

# In deviations of the noise. A shorter step misses the jumps of a search for knots, and a longer
# one rates the estimator on noisier data than it has.
_STEP = 0.3
_MAX_PROBES = 8  # Each costs a transform, so large data gets fewer.
_ENOUGH_PROBED_VALUES = 2**14


def restoration_error(estimator: Any, X: Any, y: Any) -> float:
    """Return the error against the clean data ``y``, or estimate it if there is none."""
    steps = steps_of(estimator)
    values = _check_data(X)
    X = shaped_like(X, values.copy())  # A step with copy=False writes to its input.
    stages = forward(steps, X)
    check_steps(steps, stages)
    if _is_clean_data(y, values.shape):
        return _exact_error(backward(steps, stages[-1], reblur=False), y)

    def restore(data: Floats) -> Floats:
        return backward(steps, forward(steps, shaped_like(X, data.astype(values.dtype)))[-1])

    restored = backward(steps, stages[-1])
    _check_restored(restored, values)
    layout = find_layout(steps, stages, values.shape)
    noise = SampleNoise(values, layout, find_psf(steps, layout))
    return _stein_error(restore, values.astype(np.float64), restored, noise)


def _stein_error(
    restore: Callable[[Floats], Floats], data: Floats, restored: Floats, noise: SampleNoise
) -> float:
    known = ~np.isnan(data)
    misfit = np.mean((restored - noise.mended)[known] ** 2)
    variance = np.mean(noise.variances[known])
    if variance == 0:
        return float(misfit)

    rng = np.random.default_rng(PROBE_SEED)
    sent = 0.0
    passed = 0.0
    for _ in range(min(_MAX_PROBES, math.ceil(_ENOUGH_PROBED_VALUES / known.sum()))):
        probe = noise.probe(rng)
        probed = _keep_range(data + _STEP * probe, data[known], rng)
        sent += np.sum((probe * (probed - data))[known])
        passed += np.sum((probe * (restore(probed) - restored))[known])
    # The ratio is trace(C J) / trace(C). It allows for the clipping, and for the probes' luck.
    return float(misfit - variance + 2 * variance * passed / sent)


def _keep_range(probed: Floats, known: Floats, rng: np.random.Generator) -> Floats:
    """Keep counts from falling below 0 and shares from passing 1, which a step may refuse."""
    if known.min() < 0:
        return probed
    if np.isin(known, (0, 1)).all():
        # Noise flips such a sample, and a fit responds to that far more than to a small change.
        return np.where(np.isnan(probed), np.nan, rng.random(probed.shape) < probed)
    # Halfway to the limits, since a logarithm or a logit refuses the limits themselves.
    low = known.min() / 2
    high = (known.max() + 1) / 2 if known.max() <= 1 else math.inf
    return np.clip(probed, low, high)


def _check_data(X: Any) -> Floats:
    values = as_floats(X, "X", batch=True)
    if values.ndim < 2:
        raise ValueError(
            f"X must have one signal or image in each row, got shape {values.shape}. Pass [X] for "
            "one signal."
        )
    check_values(values, "X")
    return values


def _check_restored(restored: Floats, values: Floats) -> None:
    if restored.shape != values.shape:
        raise ValueError(
            f"The output of estimator is no estimate of X, since it has shape {restored.shape} "
            f"after its steps are undone, and X has {values.shape}. Give each step that changes "
            "the shape an inverse that restores it."
        )
    if not np.isfinite(restored[~np.isnan(values)]).all():
        raise ValueError(
            "estimator gives NaN or infinity where X is known. If a step spreads the gaps of X, "
            "fill them in a step before it."
        )


def _is_clean_data(y: Any, shape: tuple[int, ...]) -> bool:
    """Tell clean data from labels, of which there is one for each row."""
    y = in_memory(y)
    given = y.shape if is_table(y) else np.shape(y)
    return given == shape or (len(given) > 1 and given != (shape[0], 1))


def _exact_error(restored: Floats, y: Any) -> float:
    clean = as_floats(y, "y", batch=True)
    if clean.shape != restored.shape:
        raise ValueError(
            f"y has shape {clean.shape}, but the restored data has shape {restored.shape}. Pass "
            "the clean data as y, or leave y out to score without it."
        )
    check_values(clean, "y")
    return float(np.nanmean(np.subtract(restored, clean, dtype=np.float64) ** 2))
