"""What the denoising functions return."""

from dataclasses import dataclass

from skdiffreg._core.interface.results import Result
from skdiffreg._core.typing import Floats, Indices

N_DEFAULT_BETAS = 50  # The length of a path whose betas are not given.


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


@dataclass(frozen=True, eq=False, kw_only=True)
class DenoisePath:
    """The solutions of `denoise` for many betas.

    Attributes
    ----------
    betas : ndarray of shape (n_betas,)
        The weights of the penalty.
    values : ndarray of shape (n_betas, ...)
        The solution for each.
    criterion : ndarray of shape (n_betas,)
        Stein's unbiased estimate of each one's mean squared error; lower is better.
    best_index : int
        Where the criterion is lowest.
    best : DenoiseResult
        The result there.

    Examples
    --------
    >>> from skdiffreg import denoise_path
    >>> from skdiffreg.datasets import make_doppler
    >>> path = denoise_path(make_doppler(random_state=0)[0])
    >>> bool(path.betas[path.best_index] == path.best.beta)
    True
    """

    betas: Floats
    values: Floats
    criterion: Floats
    best_index: int
    best: DenoiseResult


@dataclass(frozen=True, eq=False, kw_only=True)
class ContactProblem:
    """A string pulled taut through a tube, which is eq. (4) summed ``order`` times.

    Entry ``j`` of each array belongs to entry ``j`` of ``np.diff(u, order)``.

    Attributes
    ----------
    F : ndarray of shape (n - order,)
        The centre of the tube, eq. (12).
    U : ndarray of shape (n - order,)
        The string, within ``beta`` of ``F``.
    c : ndarray of shape (n - order,)
        The coefficients in ``U = K c``, eq. (13), which are the differences of the solution.
    contact_points : ndarray of int
        Where ``c`` is not 0, eq. (15). The string touches the lower wall where ``c`` is
        positive, and the upper where it is negative.
    knots : ndarray of int
        The same points as samples of the solution: ``contact_points + ceil(order / 2)``.
    beta : float
        The radius of the tube.

    Examples
    --------
    >>> from skdiffreg import contact_problem
    >>> tube = contact_problem([0, 0, 0, 1, 1, 1], beta=0.3, order=1)
    >>> (tube.F - tube.U).round(6)
    array([0.1, 0.2, 0.3, 0.2, 0.1])
    """

    F: Floats
    U: Floats
    c: Floats
    contact_points: Indices
    knots: Indices
    beta: float
