"""Checks of what `segment` and `Segmenter` are given."""

from collections.abc import Mapping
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
from skdiffreg._core.noise.options import check_noise
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._partition.kernels.costs import (
    COSTS,
    LEVELS,
    LINES,
    SegmentCost,
    SquaredCost,
)
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._partition.series import Series, make_series
from skdiffreg.segmentation._tuning.cuts import Cuts

MAX_DENSE_SAMPLES = 5_000
_COMMON_SHARE = 0.1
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


def review(cuts: Cuts) -> str | None:
    """Return a warning about a cycle, or about a fit that leaves out too much of the data."""
    outliers = cuts.outliers
    if np.count_nonzero(outliers) > max(_COMMON_SHARE * outliers.size, _FEW_SAMPLES):
        return (
            f"{outliers.mean():.0%} of the samples were set aside as outliers, so the levels are "
            "not the data's means. If those samples belong to it, pass robust=False."
        )
    return cuts.advice


def read_series(data: Floats, weights: Any, model: ChangeModel) -> Series:
    """Check ``weights``, one for each sample or each value, and prepare ``data``."""
    model.costs[0].loss.check_data(data, "data")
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


def make_model(n_samples: int, arguments: Mapping[str, Any]) -> ChangeModel:
    """Check the settings, and resolve those whose ``"auto"`` depends on no data."""
    n_changes, penalty, length = (
        arguments[name] for name in ("n_changes", "penalty", "min_length")
    )
    count = None if is_auto(n_changes, "n_changes") else check_integer(n_changes, "n_changes")
    if count is not None and penalty is not None:
        raise ValueError(
            "n_changes and penalty are both given, but each decides the number of changes. Pass "
            "only one."
        )
    automatic, robust = count is None and penalty is None, arguments["robust"]
    costs = _check_costs(arguments["loss"], arguments["order"], automatic=automatic)
    if arguments["period"] is not None and costs[0].loss.has_link:
        raise ValueError(
            f"period adds a season to the levels, which loss={costs[0].name!r} cannot take. Pass "
            "loss='squared', or use denoise for a smooth trend of the rate."
        )
    if isinstance(robust, str) and robust != "auto":
        raise ValueError(f"robust must be True, False or 'auto', got {robust!r}.")
    if isinstance(robust, str):  # Far values are what a change of variance looks like.
        robust = automatic and not costs[0].fits_spread
    if dense := check_choice(arguments["solver"], "solver", ("fast", "dense")) == "dense":
        what = "The number of samples for solver='dense'"
        check_size(n_samples, MAX_DENSE_SAMPLES, what, "Use solver='fast'.")
    noise = check_noise(arguments["noise"])
    return ChangeModel(
        n_changes=count,
        penalty=None if penalty is None else check_number(penalty, "penalty"),
        costs=costs,
        finds_counts=automatic and arguments["loss"] == "auto" and costs[0].order == 1,
        min_length=None if length is None else check_integer(length, "min_length", 1),
        noise=noise.given or ("correlated" if noise.kind == "auto" else noise.kind),
        period=arguments["period"],
        harmonics=arguments["harmonics"],
        robust=check_flag(robust, "robust"),
        dense=dense,
        positions=arguments["positions"],
        grid=make_grid(arguments["positions"], n_samples),
        clock=make_clock(arguments["positions"]),
    )


def _check_costs(loss: Any, order: Any, *, automatic: bool) -> tuple[SegmentCost, ...]:
    by_name = {kind.name: kind for kind in COSTS}
    kind = by_name.get(check_choice(loss, "loss", ("auto", *by_name)), SquaredCost)
    given = None if is_auto(order, "order") else check_integer(order, "order", 1, 2)
    if kind is SquaredCost:
        return (LINES,) if given == 2 else (LEVELS,) if given or not automatic else (LEVELS, LINES)
    if given == 2:
        raise ValueError(f"loss={loss!r} fits levels, not lines. Pass order=1, or loss='squared'.")
    return (kind(),)
