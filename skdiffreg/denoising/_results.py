"""What the denoising functions return."""

from dataclasses import dataclass

from skdiffreg._result import Result
from skdiffreg._typing import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class DenoiseResult(Result):
    """A denoised signal or image. ``np.asarray(result)`` gives ``values``.

    Attributes
    ----------
    values : ndarray
        The solution, in the shape and order of the data.
    objective : float
        The objective at the solution.
    dual_gap : float
        A bound on ``objective`` minus the optimum.
    n_iter : int
        The steps that the solver took.
    converged : bool
        Whether ``tol`` was reached.
    knots : ndarray of int, or None
        For a signal, the samples at which one polynomial piece ends and the next begins.
    beta : float
        The weight of the penalty, as given or as chosen.
    noise_std : float or None
        The noise level, if it was given or ``"auto"`` had to estimate it.

    Examples
    --------
    >>> from skdiffreg import denoise
    >>> result = denoise([0, 0, 0, 1, 1, 1], beta=0.3, order=1)
    >>> result.knots, round(result.objective, 6), result.converged
    (array([3]), 0.27, True)
    """

    dual_gap: float
    beta: float
    noise_std: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class InfConvolutionResult(Result):
    """Data split into a piecewise constant and a piecewise linear part.

    Attributes
    ----------
    values : ndarray
        The solution, which is the sum of the parts; ``np.asarray(result)`` gives it too.
    parts : tuple of two ndarrays
        ``(u1, u2)``: the jumps, with mean 0, and the smooth rest.
    objective : float
        The objective at the solution.
    dual_gap : float
        A bound on ``objective`` minus the optimum.
    n_iter : int
        The steps that the solver took.
    converged : bool
        Whether ``tol`` was reached.
    knots : ndarray of int, or None
        For a signal, the samples at which ``u1`` jumps or ``u2`` bends.
    beta1, beta2 : float
        The weights of the penalties, as given or as chosen.
    noise_std : float or None
        The noise level, if it was given or ``"auto"`` had to estimate it.

    Examples
    --------
    >>> from skdiffreg import inf_convolution
    >>> result = inf_convolution([0, 1, 2, 9, 10, 11], beta1=0.01, beta2=1)
    >>> result.knots
    array([3])
    """

    parts: tuple[Floats, Floats]
    dual_gap: float
    beta1: float
    beta2: float
    noise_std: float | None = None
