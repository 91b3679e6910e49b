"""What `green_omp` returns."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from skdiffreg._core.input.arrays import as_floats
from skdiffreg._core.input.positions import Clock, as_times
from skdiffreg._core.interface.results import Result
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices


@dataclass(frozen=True, eq=False, kw_only=True)
class GreenOMPResult(Result):
    """A signal approximated with few knots. Call it to evaluate it between its samples.

    Attributes
    ----------
    values : ndarray of shape (n,)
        The approximation, in the order of the data; ``np.asarray(result)`` gives it too.
    knots : ndarray of int
        The samples that are knots, in order of position.
    coef : ndarray of shape (n,)
        The paper's ``g``, which is 0 away from the knots: ``L @ values = g - mean(g)``. With
        ``boundary="free"`` it holds the non-zero differences of ``values``.
    n_knots : int
        The number of knots, as given or as chosen. An exact fit may use fewer.
    objective : float
        Half the weighted sum of the squared errors.
    n_iter : int
        The steps and sweeps of the search.
    converged : bool
        Whether the fit on these knots is accurate. Other knots may still be better.
    noise_std : float or None
        The noise level, if it was given or ``"auto"`` had to estimate it.

    Examples
    --------
    >>> from skdiffreg import green_omp
    >>> result = green_omp([3, 2, 1, 0, 2, 4], 1, boundary="free")
    >>> result.knots.tolist(), result([2.5, 3.5]).round(6).tolist()
    ([3], [0.5, 1.0])
    """

    knots: Indices
    coef: Floats
    n_knots: int
    noise_std: float | None = None
    _coef_sum: float = field(default=0.0, repr=False)  # Summing ``coef`` would cancel.
    _pieces: Pieces | None = field(default=None, repr=False)
    _clock: Clock | None = field(default=None, repr=False)

    def __call__(self, positions: Any) -> Floats:
        """Evaluate the approximation anywhere.

        Parameters
        ----------
        positions : array-like
            Where: as the signal's ``positions`` were given, dates included, or else as sample
            indices.

        Returns
        -------
        ndarray
            The values, in the shape of ``positions``.
        """
        if self._clock is not None and (times := as_times(positions)) is not None:
            positions = self._clock.count(times)
        return self.to_spline()(as_floats(positions, "positions")).astype(self.values.dtype)

    def to_spline(self) -> PPoly:
        """Convert to a SciPy spline, to differentiate, integrate or find roots.

        The pieces are the polynomials through ``values``. From order 2 on they meet at the
        knots; for orders 3 and 4 it is their differences that agree there, not their
        derivatives. Beyond the data the outer pieces go on, or the period repeats. A spline
        takes no dates: its argument counts their median steps from the earliest.

        Returns
        -------
        scipy.interpolate.PPoly
            The piecewise polynomial, with a break at each knot.

        Examples
        --------
        >>> from skdiffreg import green_omp
        >>> spline = green_omp([3, 2, 1, 0, 2, 4], 1, boundary="free").to_spline()
        >>> spline.derivative()([1, 4]).round(6).tolist()
        [-1.0, 2.0]
        """
        if self._pieces is None:
            raise ValueError(
                "A fit with a difference_matrix is no spline, and has no values between its "
                "samples. Use result.values."
            )
        if not np.isfinite(self._pieces.coefficients).all():
            raise ValueError("The spline's coefficients overflow. Rescale the data or positions.")
        return copy.deepcopy(self._pieces).to_ppoly()
