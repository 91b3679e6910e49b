"""``axis=0``: each column of a table is fitted as the one row of an estimator of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from skdiffreg._core.input.arrays import as_floats, check_values
from skdiffreg._core.input.clock import Clock, count_positions, make_clock
from skdiffreg._core.input.positions import make_grid, positions_of, warn_of_uneven_index
from skdiffreg._core.input.tables import in_memory, is_table
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.running.parallel import make_run, map_tasks, progress_bar
from skdiffreg._core.typing import Floats

_Output = TypeVar("_Output")


@dataclass(frozen=True, eq=False)
class Group:
    """Signals that share one fit, as rows, with the estimator that holds it."""

    estimator: Any
    rows: Floats


def reads_index(estimator: Any) -> bool:
    """Tell whether ``positions="index"``."""
    positions = getattr(estimator, "positions", None)
    return isinstance(positions, str) and positions == "index"


def fit_columns(estimator: Any, X: Any) -> Batch:
    """Fit every column, and give ``estimator`` their attributes, with one entry for each."""
    _refuse_what_needs_rows(estimator)
    X = in_memory(X)
    signals = _check_table(estimator, X, reset=True)
    if reads_index(estimator):
        clock = make_clock(_index(X))
        estimator._clock_ = clock and clock.stored()
    groups = _make_groups(estimator, X, signals)
    singles, batches = zip(*map_groups(estimator, groups, _fit_group), strict=True)
    if len({math.prod(shape) for shape in singles[0]._row_shapes()}) > 1:
        raise ValueError(
            "axis=0 keeps a table's shape, but operator changes the length of a signal. Use "
            "axis=1, and pass X.T."
        )
    states = [single._fitted_state() for single in singles]
    batch = Batch.join(batches)
    vars(estimator).update(_public_attributes(states, batch.diagnostics), _columns_=states)
    if reads_index(estimator) and _shares_knots(estimator):
        estimator._knot_positions_ = groups[0].estimator.positions
    return batch


def _fit_group(group: Group) -> tuple[Any, Batch]:
    return group.estimator, group.estimator._fit(group.rows)


def fitted_groups(estimator: Any, X: Any) -> list[Group]:
    """Return the columns of ``X``, of any length, each with the fit of its column in `fit`."""
    X = in_memory(X)
    groups = _make_groups(estimator, X, _check_table(estimator, X, reset=False))
    for group, state in zip(groups, estimator._columns_, strict=True):
        single, length = group.estimator, group.rows.shape[1]
        if _shares_knots(estimator) and length != state["n_features_in_"]:
            raise ValueError(
                f"X has {length} rows, but the shared knots belong to the "
                f"{state['n_features_in_']} of fit. Call fit_transform, or use shared_knots=False."
            )
        fitted_at = getattr(estimator, "_knot_positions_", None)
        if fitted_at is not None and not np.array_equal(fitted_at, single.positions):
            raise ValueError(
                "The index of X is not that of fit, to which the shared knots belong. Call "
                "fit_transform, or use shared_knots=False."
            )
        vars(single).update(state, n_features_in_=length)
        count, is_tied = single._count_parameter, single._row_shapes()[0] != (-1,)
        if length != state["n_features_in_"] and (count or is_tied):
            # A count suits one length only, so an automatic one is chosen anew.
            kept = {name: each for name, each in single._learned_params().items() if name != count}
            single.set_params(**kept | {"noise": single.noise_, "noise_std": None})._fit(group.rows)
    return groups


def map_groups(estimator: Any, groups: list[Group], work: Callable[..., _Output]) -> list[_Output]:
    """Apply ``work`` to each group."""
    if len(groups) == 1:
        return [work(groups[0])]
    run, outputs = make_run(estimator.n_jobs, estimator.verbose), []
    tasks = [partial(work, group) for group in groups]
    with progress_bar(run, len(groups), "column") as bar:
        for output in map_tasks(tasks, run.n_threads):
            outputs.append(output)
            bar.update()
    return outputs


def _refuse_what_needs_rows(estimator: Any) -> None:
    if getattr(estimator, "image_shape", None) is not None:
        raise ValueError(
            "axis=0 is for signals, not images. Use axis=1, with an image in each row."
        )
    if isinstance(output := getattr(estimator, "output", None), str) and output == "code":
        raise ValueError(
            "axis=0 keeps a table's shape, which output='code' does not. Use axis=1, and pass X.T."
        )


def _shares_knots(estimator: Any) -> bool:
    return bool(getattr(estimator, "shared_knots", False))


def _check_table(estimator: Any, X: Any, *, reset: bool) -> Floats:
    """Return the columns as rows."""
    table = as_floats(X, "X", batch=True)
    if table.ndim != 2:
        raise ValueError(
            f"X must be 2-D, with one signal in each column, got shape {table.shape}. Reshape "
            "your data: pass series.to_frame() or signal.reshape(-1, 1)."
        )
    estimator._check_features(X if is_table(X) else table, reset=reset)
    if reset and getattr(estimator, "positions", "") is None:
        warn_of_uneven_index(X)
    check_values(table.T, "X", gaps=estimator._gap_remedy, batch=True, part="column")
    return table.T


def _index(X: Any) -> Any:
    index = positions_of(X, "index")
    make_grid(index, len(index))
    return index


def _make_groups(estimator: Any, X: Any, signals: Floats) -> list[Group]:
    """Pair the signals with unfitted estimators that take rows."""
    params = estimator.get_params(deep=False) | {"axis": 1}
    clock = None
    if reads_index(estimator):
        # The clock of `fit` counts every table, so that beta keeps its unit.
        clock = None if estimator._clock_ is None else Clock(*estimator._clock_)
        params["positions"] = count_positions(_index(X), clock, "The index of X")
    together = _shares_knots(estimator) or len(signals) == 1
    if not together:
        params |= {"n_jobs": 1, "verbose": 0}
    blocks = [signals] if together else np.split(signals, len(signals))
    groups = [Group(type(estimator)(**params), np.ascontiguousarray(rows)) for rows in blocks]
    for first, group in enumerate(groups):
        group.estimator._first_column, group.estimator._table_clock = first, clock
    return groups


def _public_attributes(states: list[dict[str, Any]], diagnostics: dict[str, Any]) -> dict[str, Any]:
    found = {f"{name}_": per_column for name, per_column in diagnostics.items()}
    found["n_iter_"] = max(state["n_iter_"] for state in states)
    for name in states[0].keys() - {*found, "n_features_in_"}:
        if not name.startswith("_"):
            found[name] = _gather([state[name] for state in states])
    return found


def _gather(values: Collection[Any]) -> Any:
    """Return an array of each column's value; what is no single value belongs to all of them."""
    if all(isinstance(value, tuple) for value in values):
        return list(values)
    return np.array(values) if all(map(np.isscalar, values)) else next(iter(values))
