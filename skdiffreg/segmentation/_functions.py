"""Change points of one series."""

from typing import Any, Literal

from numpy.typing import ArrayLike

from skdiffreg.segmentation._inputs import check_series, make_model, read_series
from skdiffreg.segmentation._partition.report import make_result
from skdiffreg.segmentation._partition.solve import find_cuts
from skdiffreg.segmentation._results import SegmentResult


def segment(
    data: ArrayLike,
    n_changes: int | Literal["auto"] = "auto",
    *,
    order: int | Literal["auto"] = "auto",
    penalty: float | None = None,
    min_length: int | None = None,
    noise: str = "correlated",
    robust: bool | Literal["auto"] = "auto",
    weights: ArrayLike | None = None,
    positions: Any = None,
    solver: str = "fast",
) -> SegmentResult:
    """Find the change points of a series: cut it into levels, or into lines that may jump.

    It minimises ``sum(weights * (data - values) ** 2) + penalty * changes`` or, given
    ``n_changes``, the squared error alone. Given neither, it chooses the penalty and the order,
    sets outliers aside, and scales each channel by its own noise.

    Parameters
    ----------
    data : array-like of shape (n,) or (n, channels)
        The series. Channels share their changes. Missing values are filled by the fit.
    n_changes : int or "auto", default="auto"
        The number of changes. ``"auto"`` keeps those that stand out from the noise.
    order : {"auto", 1, 2}, default="auto"
        1 fits levels, and 2 fits lines. With ``penalty`` or ``n_changes``, ``"auto"`` is 1.
    penalty : float, optional
        The price of a change, in squared units of the data. Higher gives fewer changes.
    min_length : int, optional
        The fewest known samples in a piece; ties count once. By default it is the order.
    noise : {"correlated", "white"}, default="correlated"
        Whether the automatic penalty and the intervals allow for noise with memory. ``"white"``
        finds weaker changes, but takes any slow swing for some.
    robust : bool or "auto", default="auto"
        Whether to set isolated outliers aside first, as gaps. ``"auto"`` does so unless
        ``penalty`` or ``n_changes`` is given.
    weights : array-like of shape (n,) or (n, channels), optional
        The inverse variance of each sample, up to a factor; 0 leaves it out.
    positions : array-like of shape (n,), optional
        Where the samples lie: numbers or dates, in any order, with ties allowed.
    solver : {"fast", "dense"}, default="fast"
        ``"fast"`` takes about linear time: where a proof would take longer, it thins the
        candidates and reports ``exact=False``. ``"dense"`` is the reference, the plain quadratic
        recursion, for at most 5,000 samples.

    Returns
    -------
    SegmentResult
        The fit, its ``knots`` with their ``intervals``, and the table of ``segments``.

    See Also
    --------
    Segmenter : The same for many signals.
    green_omp : Pieces that join.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import segment
    >>> data = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(0, 0.5, 150)
    >>> data[20] = 30
    >>> result = segment(data)
    >>> result.knots.tolist(), np.flatnonzero(result.outliers).tolist()
    ([50, 100], [20])
    >>> segment(data, penalty=10).knots.tolist()
    [20, 21, 50, 100]
    """
    values = check_series(data)
    model = make_model(
        len(values),
        n_changes=n_changes,
        order=order,
        penalty=penalty,
        min_length=min_length,
        noise=noise,
        robust=robust,
        positions=positions,
        solver=solver,
    )
    series = read_series(values, weights, model)
    return make_result(model, series, find_cuts(model, series), values)
