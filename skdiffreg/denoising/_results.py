"""What the denoising functions return."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from skdiffreg._core.interface.results import Result, SplineResult, Summary
from skdiffreg._core.objective.losses import check_loss
from skdiffreg._core.splines import Pieces, pieces_through
from skdiffreg._core.typing import Floats, Indices, Mask

N_DEFAULT_BETAS = 50  # The length of a path whose betas are not given.


class Sampling(TypedDict):
    """What turns a signal's values and knots into a spline, which is built only on request."""

    order: int
    nodes: Floats | None  # The distinct positions, increasing; None for the samples' indices.
    samples: Indices | None  # The first sample at each.


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DenoiseResult(SplineResult):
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
    noise : NoiseModel or None
        The noise, if it was given, or ``"auto"`` or Huber's loss had to estimate it.
    noise_std : float or None
        Its ``std``.
    outliers : ndarray of bool, or None
        With ``loss="huber"``, the samples that lie more than ``3 * delta`` from the solution.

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
    outliers: Mask | None = None
    _sampling: Sampling | None = None
    _exponents: Floats | None = None  # The values on the loss's link, before any underflow.
    _loss: str = "poisson"  # Results stored by 0.2 have exponents with this loss alone.

    def _find_pieces(self) -> Pieces:
        if self.knots is None:
            raise ValueError("An image is no spline, so it has only its pixels. Use result.values.")
        if self._sampling is None:
            raise ValueError(
                "This result was stored by skdiffreg 0.1, without its order and positions. Call "
                "denoise again, with beta=result.beta."
            )
        heights = self.values.astype(np.float64) if self._exponents is None else self._exponents
        nodes, samples = self._sampling["nodes"], self._sampling["samples"]
        order, knots = self._sampling["order"], self.knots
        if nodes is None or samples is None:
            nodes = np.arange(float(len(heights)))
        else:
            heights, knots = heights[samples], np.flatnonzero(np.isin(samples, knots))
        if self.beta == 0 and order > 2:  # Gaps were bridged by pieces of their own.
            knots = np.arange((order + 1) // 2, len(nodes) - order // 2)
        return pieces_through(nodes, heights, knots, order)

    def _from_spline(self, heights: Floats) -> Floats:
        return heights if self._exponents is None else check_loss(self._loss).mean(heights)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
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
    noise, noise_std
        As in `DenoiseResult`.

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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DenoisePath(Summary):
    """The solutions of `denoise` for many betas.

    Attributes
    ----------
    betas : ndarray of shape (n_betas,)
        The weights of the penalty.
    values : ndarray of shape (n_betas, ...)
        The solution for each.
    criterion : ndarray of shape (n_betas,)
        An estimate of each one's mean squared error; lower is better. With the quantile and
        Poisson losses, of twice the mean loss on new samples, above that of a perfect fit.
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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ContactProblem(Summary):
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
