"""Change points of one series."""

from collections.abc import Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from skdiffreg._core.input.positions import positions_of
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg.segmentation._inputs import check_series, make_model, read_series, review
from skdiffreg.segmentation._report import make_result
from skdiffreg.segmentation._results import SegmentResult
from skdiffreg.segmentation._tuning.seasons import find_seasonal_cuts


def segment(
    data: ArrayLike,
    n_changes: int | Literal["auto"] = "auto",
    *,
    order: int | Literal["auto"] = "auto",
    loss: str = "auto",
    penalty: float | None = None,
    min_length: int | None = None,
    period: Any = None,
    harmonics: int | Sequence[int] | Literal["auto"] = "auto",
    noise: str | NoiseModel = "correlated",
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
    loss : {"auto", "squared", "poisson", "logistic", "variance"}, default="auto"
        The cost of a piece: its squared error, the deviance of counts or of 0 and 1, or minus
        twice the normal log-likelihood with a mean and a variance of its own. ``"auto"`` finds
        counts and 0/1 data; with ``penalty`` or ``n_changes`` it is ``"squared"``.
    penalty : float, optional
        The penalty of a change, in the units of the cost. Higher gives fewer changes.
    min_length : int, optional
        The fewest known samples in a piece; ties count once. By default, as many as it has
        parameters.
    period, harmonics
        A season that is added to the pieces, as for `denoise`. The changes are then not proved.
        Without ``period``, the default call warns of a plain cycle, and does not trace it.
    noise : {"correlated", "white"} or NoiseModel, default="correlated"
        The noise that the automatic penalty and the intervals allow for. ``"white"`` finds
        weaker changes, but takes any slow swing for some.
    robust : bool or "auto", default="auto"
        Whether to set isolated outliers aside first, as gaps. ``"auto"`` does so unless
        ``penalty`` or ``n_changes`` is given.
    weights : array-like of shape (n,) or (n, channels), optional
        The inverse variance of each sample, up to a factor; 0 leaves it out.
    positions : array-like of shape (n,), optional
        Where the samples lie: numbers or dates, in any order, with ties allowed.
        ``"index"`` reads them from a pandas Series or DataFrame.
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
    arguments, values = dict(locals(), positions=positions_of(data, positions)), check_series(data)
    model = make_model(len(values), arguments)
    cuts = find_seasonal_cuts(model, read_series(values, weights, model))
    if advice := review(cuts):
        warn(advice)
    return make_result(model, cuts, values)
