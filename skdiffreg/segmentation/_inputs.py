"""Checks of what `segment` and `Segmenter` are given."""

from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import as_floats, check_array, check_values, check_weights
from skdiffreg._core.input.clock import make_clock
from skdiffreg._core.input.parameters import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_size,
    is_auto,
)
from skdiffreg._core.input.positions import make_grid
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.memory import check_noise
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.series import Series, make_series

MAX_DENSE_SAMPLES = 5_000
_FEW_SAMPLES = 10  # A wide table with fewer is likely to hold its channels in its rows.


def check_series(data: Any) -> Floats:
    """Require one channel, or one in each column."""
    values = check_array(data, "data")
    if values.ndim > 2:
        raise ValueError(
            f"data must have shape (n,) or (n, channels), got {values.shape}. Reshape it, with "
            "the samples along the first axis."
        )
    if values.ndim == 2:
        check_values(values.T, "data", batch=True, part="column")
        if len(values) < min(values.shape[1], _FEW_SAMPLES):
            warn(
                f"data is read as {values.shape[1]} channels of only {len(values)} sample(s). If "
                "its rows are the channels, pass data.T."
            )
    return values


def read_series(data: Floats, weights: Any, model: ChangeModel) -> Series:
    """Check ``weights``, one for each sample or each value, and prepare ``data``."""
    if weights is not None:
        weights = as_floats(weights, "weights")
        if data.ndim == 2 and weights.shape == data.shape[:1]:
            weights = np.broadcast_to(weights[:, None], data.shape)
    if (weights := check_weights(weights, data)) is not None:
        weights = weights.reshape(len(data), -1).T
        if not (weighed := weights.any(axis=1)).all():
            raise ValueError(
                f"weights is 0 at every known sample of column {weighed.argmin()}. Drop it."
            )
    return make_series(data.reshape(len(data), -1).T, weights, model.grid)


def make_model(
    n_samples: int,
    *,
    n_changes: Any,
    order: Any,
    penalty: Any,
    min_length: Any,
    noise: Any,
    robust: Any,
    positions: Any,
    solver: Any,
) -> ChangeModel:
    """Check the settings, and resolve those whose ``"auto"`` depends on no data."""
    count = None if is_auto(n_changes, "n_changes") else check_integer(n_changes, "n_changes")
    price = None if penalty is None else check_number(penalty, "penalty")
    if count is not None and price is not None:
        raise ValueError(
            "n_changes and penalty are both given, but each decides the number of changes. Pass "
            "only one."
        )
    automatic = count is None and price is None
    if is_auto(order, "order"):
        orders = (1, 2) if automatic else (1,)
    else:
        orders = (check_integer(order, "order", 1, 2),)
    if isinstance(robust, str) and robust != "auto":
        raise ValueError(f"robust must be True, False or 'auto', got {robust!r}.")
    if dense := check_choice(solver, "solver", ("fast", "dense")) == "dense":
        what = "The number of samples for solver='dense'"
        check_size(n_samples, MAX_DENSE_SAMPLES, what, "Use solver='fast'.")
    return ChangeModel(
        n_changes=count,
        penalty=price,
        orders=orders,
        min_length=None if min_length is None else check_integer(min_length, "min_length", 1),
        correlated=check_noise(noise) == "correlated",
        robust=automatic if isinstance(robust, str) else check_flag(robust, "robust"),
        dense=dense,
        positions=positions,
        grid=make_grid(positions, n_samples),
        clock=make_clock(positions),
    )
