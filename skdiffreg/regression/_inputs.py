"""Checks of ``y``, ``sample_weight`` and the shapes, and warnings about a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d

from skdiffreg._auto.noise.autoregression import lag_one
from skdiffreg._core.input.arrays import as_floats, check_values, check_weight_ratio
from skdiffreg._core.input.parameters import check_choice, check_number, find_feature, is_auto
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.outliers import GROSS
from skdiffreg._core.norms import robust_std
from skdiffreg._core.objective.bounds import SHAPES
from skdiffreg._core.typing import Floats
from skdiffreg.regression._rows import Rows

_EXACT = 1e-8  # Residuals of this share of the fit's range are rounding.
_CORRELATED, _MISFIT = 0.25, 0.97  # Above the second, a smooth curve is missing from the fit.
_STRETCHED = 30  # A feature's span, over that of the middle 90% of its distinct values.


def check_targets(y: Any, n_rows: int) -> Floats:
    """Return one finite float64 target for each row."""
    if y is None:
        raise ValueError("A regressor requires y to be passed, but the target y is None.")
    targets = column_or_1d(as_floats(y, "y").astype(np.float64), warn=True)
    if len(targets) != n_rows:
        raise ValueError(
            f"y has {len(targets)} values, but X has {n_rows} rows. Give one for each."
        )
    check_values(targets, "y", gaps="Drop those rows.")
    return targets


def check_repetitions(sample_weight: Any, n_rows: int) -> Floats:
    """Return how often each row counts."""
    weights = as_floats(1 if sample_weight is None else sample_weight, "sample_weight")
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows} rows. Give one weight "
            "for each row."
        )
    check_values(weights, "sample_weight", gaps="Use 0 to leave a row out.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight is negative somewhere, or zero everywhere. Pass counts.")
    weights = np.broadcast_to(weights.astype(np.float64), n_rows)
    check_weight_ratio(weights, "sample_weight")
    return weights


def check_ridge(ridge: Any) -> float | None:
    """Return the ridge, or None if it is to be chosen."""
    return None if is_auto(ridge, "ridge") else check_number(ridge, "ridge")


def warn_of_far_values(X: Floats, names: Sequence[str]) -> None:
    """Report features whose span, which sets their share of the penalty, is that of a few rows."""
    stretched = []
    for feature, column in enumerate(X.T):
        places = np.unique(column)
        low, high = np.quantile(places, [0.05, 0.95], method="nearest")
        if np.ptp(places) > _STRETCHED * (high - low):
            stretched.append(names[feature] if names else feature)
    if stretched:
        warn(
            f"A few far values stretch the features {stretched}, so their curves will be too "
            "stiff where most rows lie. Drop those rows, or transform the features, for example "
            "with a logarithm or QuantileTransformer."
        )


def check_constraints(constraint: Any, names: Sequence[str], n_features: int) -> list[str | None]:
    """Return the shape of each curve, from one for all, one for each, or a dict of some."""
    if isinstance(constraint, Mapping):
        some = {find_feature(k, names, n_features, "constraint"): v for k, v in constraint.items()}
        constraint = [some.get(feature) for feature in range(n_features)]
    elif np.ndim(constraint) == 0:
        constraint = [constraint] * n_features
    if len(constraint) != n_features:
        raise ValueError(
            f"constraint has {len(constraint)} entries, but X has {n_features} features. Give one "
            "for each, with None for a free curve."
        )
    return [check_choice(each, "constraint", (None, *SHAPES)) for each in constraint]


def warn_of_timed_rows(rows: Rows, fit: Floats, n_parameters: float) -> None:
    """Report residuals that were taken as independent, and are plainly correlated in time."""
    residuals = (rows.targets[0] - fit)[rows.by_time]
    if (std := robust_std(residuals)) <= _EXACT * np.ptp(fit):
        return
    correlation = lag_one(residuals.clip(-GROSS * std, GROSS * std), None, n_parameters)
    if rows.is_timed and max(_CORRELATED, 4 / np.sqrt(len(fit))) < correlation < _MISFIT:
        warn(
            f"The rows are in order of time, and their residuals are correlated ({correlation:.2f} "
            "between neighbours), so the curves may follow the noise, and their errors are too "
            "small. Pass noise='correlated'."
        )
