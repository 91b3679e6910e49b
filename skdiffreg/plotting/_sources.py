"""What a display draws: a function's result, or one signal as an estimator solves it."""

from typing import Any

from numpy.typing import ArrayLike

from skdiffreg._core.input.parameters import check_integer, check_kind
from skdiffreg._core.interface.estimator import check_own_estimator
from skdiffreg._core.interface.results import Batch, Result
from skdiffreg._core.interface.transformer import RowTransformer
from skdiffreg._core.typing import Floats


def check_result(result: Any) -> None:
    """Refuse anything but a function's result."""
    remedy = "Pass the whole result of a function, not its values; of a path, pass path.best."
    check_kind(result, "result", Result, remedy)


def solve_row(estimator: Any, X: ArrayLike, row: int) -> tuple[Floats, Batch]:
    """Return one signal or flattened image of ``X``, and its solution."""
    check_own_estimator(estimator)
    check_kind(estimator, "estimator", RowTransformer, "FitDisplay draws a regressor.")
    signals = [(group.estimator, data) for group in estimator._groups(X) for data in group.rows]
    fitted, data = signals[check_integer(row, "row", -len(signals), len(signals) - 1)]
    return data, fitted._solve(data[None])
