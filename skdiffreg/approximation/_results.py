"""What `green_omp` returns."""

from dataclasses import dataclass

import scipy.sparse

from skdiffreg._core.interface.results import SplineResult, check_derivative
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GreenOMPResult(SplineResult):
    """A signal approximated with few knots. `at` evaluates it between its samples.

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
        The number of knots, as given, as chosen, or as a bound on the error needs. An exact fit
        may use fewer.
    order : int
        The order, as given or as chosen.
    params : dict
        The arguments that were decided. Beside the caller's others, they repeat the fit.
    objective : float
        Half the weighted sum of the squared errors.
    n_iter : int
        The steps and sweeps of the search.
    converged : bool
        Whether the fit on these knots is accurate. Other knots may still be better.
    noise : NoiseModel or None
        The noise, if it was given or ``"auto"`` had to estimate it.
    noise_std : float or None
        Its standard deviation.

    Examples
    --------
    >>> from skdiffreg import green_omp
    >>> result = green_omp([3, 2, 1, 0, 2, 4], 1, boundary="free")
    >>> result.knots.tolist(), result.at([2.5, 3.5]).round(6).tolist()
    ([3], [0.5, 1.0])
    """

    knots: Indices
    coef: Floats
    n_knots: int
    order: int | None = None
    noise_std: float | None = None
    _coef_sum: float = 0.0  # Summing ``coef`` would cancel.
    _code: scipy.sparse.csr_array | None = None

    @property
    def code(self) -> scipy.sparse.csr_array:
        """The fit as its values at the knots: a sparse array of one row, with a column per sample.

        It is the row that ``GreenOMP(output="code")`` gives for this signal, and the
        ``inverse_transform`` of such an estimator rebuilds ``values`` from it.

        Examples
        --------
        >>> from skdiffreg import GreenOMP, green_omp
        >>> signal = [1, 1, 2, 3, 4, 4]
        >>> code = green_omp(signal, 2).code
        >>> code.indices.tolist(), code.data.round(6).tolist()
        ([1, 4], [1.0, 4.0])
        >>> GreenOMP(2, output="code").fit([signal]).inverse_transform(code).round(6).tolist()
        [[1.0, 1.0, 2.0, 3.0, 4.0, 4.0]]
        """
        if self._code is None:
            raise ValueError(
                "This result was stored by an earlier release, which kept no code. Call green_omp "
                "again."
            )
        return self._code

    def _check_derivative(self, derivative: int) -> None:
        check_derivative(derivative, len(self._find_pieces().coefficients))

    def _find_pieces(self) -> Pieces:
        if self._pieces is None:
            raise ValueError(
                "A fit with a difference_matrix is no spline, and has no values between its "
                "samples. Use result.values."
            )
        return self._pieces
