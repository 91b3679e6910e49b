"""What the denoising functions return."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skdiffreg._core.input.clock import count_positions
from skdiffreg._core.input.parameters import check_choice, check_integer
from skdiffreg._core.interface.bands import MAX_RESAMPLES, check_coverage, draw_seed
from skdiffreg._core.interface.results import Result, SplineResult, Summary, check_derivative
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.objective.losses import check_loss
from skdiffreg._core.running.parallel import make_run
from skdiffreg._core.splines import Pieces, pieces_through
from skdiffreg._core.typing import Floats, Indices, Mask

N_DEFAULT_BETAS = 50  # The length of a path whose betas are not given.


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
        For a signal, the samples at which one piece of the trend ends and the next begins.
    beta : float
        The weight of the penalty, as given or as chosen; of one for each channel, their mean.
    order : int
        The order, as given or as chosen.
    params : dict
        The arguments that were decided. Beside the caller's others, they repeat the fit.
    defects : ndarray of bool
        The pixels that were set aside as hot or dead, and filled in by the fit.
    noise : NoiseModel or None
        The noise, if it was given, or ``"auto"`` or Huber's loss had to estimate it.
    noise_std : float or None
        Its ``std``.
    trend, season : ndarray
        The two parts of a signal's ``values``, which is their sum. With Poisson's loss it is their
        product, and with the logistic loss the season multiplies the odds.
    period : tuple of float
        The periods, as given or as found, in units of the positions or in steps of the dates.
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
    order: int | None = None
    noise_std: float | None = None
    outliers: Mask | None = None
    # A signal's "order", its distinct positions as "nodes", the first of their "samples", and what
    # poses its "problem" again. The spline and the band are built from them on request.
    _sampling: dict[str, Any] | None = None
    _exponents: Floats | None = None  # The values on the loss's link, before any underflow.
    _factors: Floats | None = None  # The season, with a link.
    _loss: str = "poisson"  # Results stored by 0.2 have exponents with this loss alone.

    @property
    def season(self) -> Floats:
        """What the season adds to the trend; with a link, the factor on the rate or the odds."""
        return (
            self.values - self.trend + (self._exponents is not None)
            if self._factors is None
            else self._factors
        )

    def band(
        self,
        level: float = 0.95,
        *,
        positions: Any = None,
        derivative: int = 0,
        per: Any = None,
        component: str = "values",
        simultaneous: bool = False,
        n_resamples: int = 200,
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> tuple[Floats, Floats]:
        """Return a confidence band for the signal without its noise, or for its slope.

        It refits draws from the noise model, at this ``beta``. It holds the truth at about
        ``level`` of the places, and least often at corners and peaks.

        Parameters
        ----------
        level : float, default=0.95
            The confidence, between 0 and 1.
        positions : array-like, optional
            Where, as for `at`. By default, at the samples.
        derivative, per
            As for `at`.
        component : {"values", "trend"}, default="values"
            Whether the band includes the season.
        simultaneous : bool, default=False
            Whether it is to hold the whole curve at once, and not each place on its own.
        n_resamples : int, default=200
            The number of refits.
        random_state : int or numpy.random.Generator, default=0
            The seed of the draws.
        n_jobs : int, optional
            The number of threads.
        verbose : int, default=0
            If positive, a progress bar is shown.

        Returns
        -------
        low, high : ndarray
            The band, in the shape of ``positions``.

        Examples
        --------
        >>> from skdiffreg import denoise
        >>> from skdiffreg.datasets import make_doppler
        >>> noisy, clean = make_doppler(500, random_state=0)
        >>> low, high = denoise(noisy).band()
        >>> bool(((low <= clean) & (clean <= high)).mean() > 0.9)
        True
        """
        from skdiffreg.denoising._bands import signal_band  # It depends on the solvers.

        if self.knots is None:
            raise ValueError("A band is for signals, but this result is an image. Denoise one row.")
        if "problem" not in (self._sampling or {}):
            raise ValueError(
                "This result was stored before skdiffreg 0.3, without the residuals that a band "
                "needs. Call denoise again, with beta=result.beta."
            )
        coverage = check_coverage(level, simultaneous)
        unit = self._unit_of_derivative(derivative, per)
        x = None if positions is None else count_positions(positions, self._clock)
        part = check_choice(component, "component", ("values", "trend"))
        query = None if x is None else x.ravel(), derivative, part
        resamples = (
            check_integer(n_resamples, "n_resamples", 2, MAX_RESAMPLES),
            draw_seed(random_state),
        )
        band = signal_band(self, query, coverage, resamples, make_run(n_jobs, verbose))
        shape = self.values.shape if x is None else x.shape
        low, high = ((unit * side).reshape(shape).astype(self.values.dtype) for side in band)
        return low, high

    def _check_derivative(self, derivative: int) -> None:
        if self._sampling is not None:
            check_derivative(derivative, self._sampling["order"])

    def _find_pieces(self) -> Pieces:
        if self.knots is None:
            raise ValueError("An image is no spline, so it has only its pixels. Use result.values.")
        if self._sampling is None:
            raise ValueError(
                "This result was stored by skdiffreg 0.1, without its order and positions. Call "
                "denoise again, with beta=result.beta."
            )
        heights = self.trend.astype(np.float64) if self._exponents is None else self._exponents
        nodes, samples = self._sampling["nodes"], self._sampling["samples"]
        order, knots = self._sampling["order"], self.knots
        if nodes is None or samples is None:
            nodes = np.arange(float(len(heights)))
        else:
            heights, knots = heights[samples], np.flatnonzero(np.isin(samples, knots))
        if self.beta == 0 and order > 2:  # Gaps were bridged by pieces of their own.
            knots = np.arange((order + 1) // 2, len(nodes) - order // 2)
        return pieces_through(nodes, heights, knots, order)

    def _evaluate(self, x: Floats, derivative: int = 0, component: str = "values") -> Floats:
        heights, loss = super()._evaluate(x, derivative, component), check_loss(self._loss)
        if self._exponents is None or not isinstance(loss, LikelihoodLoss):
            return heights
        if derivative > 1:
            raise ValueError(
                f"With loss={self._loss!r}, derivative is at most 1. For higher ones on the scale "
                "of the link, use to_spline."
            )
        return (
            heights * loss.variance(self._evaluate(x, 0, component))
            if derivative
            else loss.mean(heights)
        )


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
    params, defects, noise, noise_std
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
