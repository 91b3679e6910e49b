"""What `segment` returns."""

from dataclasses import dataclass
from typing import Any

from skdiffreg._core.interface.results import SplineResult
from skdiffreg._core.typing import Floats, Indices, Mask


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SegmentResult(SplineResult):
    """A series cut into levels or lines. `at` evaluates it anywhere, with channels last.

    Attributes
    ----------
    values : ndarray
        The fit, in the shape and order of the data; ``np.asarray(result)`` gives it too.
    knots : ndarray of int
        The first sample of each new piece, in order of position.
    order : int
        1 if the pieces are levels, and 2 if they are lines.
    loss : str
        The cost of a piece, as given or as chosen.
    exact : bool
        Whether the knots are proved to be optimal for the penalty or the count.
    trend, season, period
        As for `DenoiseResult`. The pieces, the table and the spline are the trend's.
    intervals : ndarray of int, of shape (n_knots, 2)
        The first and the last sample, inclusive, that each knot may be, at 95%. They take the
        other knots as given.
    outliers : ndarray of bool
        The samples that were set aside, in the shape of the data.
    segments : dict
        The columns of a table with a row for each piece; pass it to ``pandas.DataFrame``.
        ``start`` and ``end`` are the positions of its first and its last sample, and ``level``
        is its value at ``start``. ``slope`` is the rise in one unit of position or, for dates,
        in their median step. With ``loss="variance"`` there is ``std`` too. With channels,
        each of these is an array.
    penalty : float, ndarray or None
        The penalty of a change, as given or as chosen; None if ``n_changes`` was given. For
        several channels one is chosen for each, by which its cost is divided.
    noise : NoiseModel or tuple
        The noise as given, or as the residual shows it; one for each of several channels.
    noise_std : float or ndarray
        The standard deviation of the residual at a weight of 1; one for each of several channels.
    objective : float
        The cost of the pieces, less the outliers, plus ``penalty`` for each change. With a
        penalty for each channel, the divided costs plus the number of changes.
    n_iter : int
        The number of segmentations that were tried.
    converged : bool
        Always True: the search has no tolerance. See ``exact``.

    Examples
    --------
    >>> from skdiffreg import segment
    >>> result = segment([1, 1, 1, 5, 5, 5, 5], positions=range(2001, 2008))
    >>> {name: column.tolist() for name, column in result.segments.items()}
    {'start': [2001, 2004], 'end': [2003, 2007], 'level': [1.0, 5.0], 'slope': [0.0, 0.0]}
    """

    knots: Indices
    order: int
    loss: str = "squared"
    exact: bool
    intervals: Indices
    outliers: Mask
    segments: dict[str, Any]
    penalty: float | Floats | None
    noise_std: float | Floats
