"""What a display draws: a function's result, or one signal as an estimator solves it."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skdiffreg._core.input.parameters import check_integer, check_kind, find_feature
from skdiffreg._core.interface.estimator import check_own_estimator
from skdiffreg._core.interface.results import Batch, Result
from skdiffreg._core.interface.transformer import RowTransformer
from skdiffreg._core.typing import Floats


def check_result(result: Any) -> None:
    """Refuse anything but a function's result."""
    remedy = "Pass the whole result of a function, not its values; of a path, pass path.best."
    check_kind(result, "result", Result, remedy)


def find_column(estimator: Any, feature: Any) -> int:
    """Return the number of the signal that is the column ``feature`` of a table."""
    check_is_fitted(estimator)
    if estimator.axis != 0:
        raise ValueError("feature picks a column, but with axis=1 the signals are rows. Pass row.")
    names = list(getattr(estimator, "feature_names_in_", []))
    return find_feature(feature, names, estimator.n_features_in_, "feature")


def solve_row(estimator: Any, X: ArrayLike, row: int) -> tuple[Floats, Batch]:
    """Return one signal or flattened image of ``X``, and its solution."""
    check_own_estimator(estimator)
    check_kind(estimator, "estimator", RowTransformer, "FitDisplay draws a regressor.")
    signals = [(group.estimator, data) for group in estimator._groups(X) for data in group.rows]
    fitted, data = signals[check_integer(row, "row", -len(signals), len(signals) - 1)]
    return data, fitted._solve(data[None])
