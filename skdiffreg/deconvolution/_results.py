"""What the deconvolution functions return."""

from dataclasses import dataclass

from skdiffreg._core.interface.results import Result, Summary
from skdiffreg._core.typing import Floats, Indices


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PPTSVDResult(Result):
    """A signal or image restored from ``k`` components. ``np.asarray(result)`` gives ``values``.

    Attributes
    ----------
    values : ndarray
        The solution.
    objective : float
        What was minimised: ``|L z|_1`` for `pptsvd`, and ``|z|_2`` for `tsvd`. If the data had
        to be extended, it includes the margin.
    dual_gap : float
        A bound on ``objective`` minus the optimum.
    n_iter : int
        The pivots or steps that the solver took.
    converged : bool
        Whether ``tol`` was reached.
    knots : ndarray of int, or None
        For `pptsvd` of a signal, the samples at which one polynomial piece ends and the next
        begins; at order 0, the non-zero samples.
    k : int or pair of int
        The number of singular values kept: as given, capped or chosen.
    order : int or None
        The order of `pptsvd`, as given or as chosen.
    params : dict
        The arguments that were decided. Beside the caller's others, they repeat the fit.
    defects : ndarray of bool
        The values of the data that were replaced, since they are clipped, or sharper than the blur
        allows.
    noise : NoiseModel or None
        The noise, if it was given or had to be estimated.
    noise_std : float or None
        Its ``std``.
    boundary : str or None
        The boundary that was used: as given or as chosen. None for an ``operator``.

    Examples
    --------
    >>> from skdiffreg import pptsvd
    >>> result = pptsvd([0, 0, 0, 1, 3, 4, 4, 4], psf=[0.25, 0.5, 0.25], k=4)
    >>> result.knots.tolist(), round(result.objective, 6), result.converged
    ([4], 4.0, True)
    """

    dual_gap: float
    k: int | tuple[int, int]
    order: int | None = None
    noise_std: float | None = None
    boundary: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PPTSVDPath(Summary):
    """PP-TSVD solutions for many values of ``k``, each with its criterion.

    Attributes
    ----------
    ks : ndarray of shape (n_ks,)
        The values of ``k``, in the order given, capped at the numerical rank.
    values : ndarray of shape (n_ks, ...)
        The solutions.
    objectives : ndarray of shape (n_ks,)
        Their penalties ``|L z|_1``.
    criterion : ndarray of shape (n_ks,)
        Mallows's criterion with a margin against chance, in the units of the data.
    best_index : int
        Where the criterion is lowest.
    best : PPTSVDResult
        The full result there.
    boundary : str or None
        The boundary that was used, as in `PPTSVDResult`.

    Examples
    --------
    >>> from skdiffreg import pptsvd_path
    >>> path = pptsvd_path([0, 0, 0, 1, 3, 4, 4, 4], psf=[0.25, 0.5, 0.25], ks=[1, 4, 6])
    >>> path.values.shape, path.best.k
    ((3, 8), 4)
    """

    ks: Indices
    values: Floats
    objectives: Floats
    criterion: Floats
    best_index: int
    best: PPTSVDResult

    @property
    def boundary(self) -> str | None:
        """The boundary that was used."""
        return self.best.boundary


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TikhonovResult(Result):
    """A Tikhonov solution. ``np.asarray(result)`` gives ``values``.

    Attributes
    ----------
    values : ndarray
        The solution.
    objective : float
        ``|A z - b|^2 + lam^2 |z|^2``.
    n_iter : int
        The steps of LSQR for a sparse matrix or ``LinearOperator``, and otherwise 0.
    converged : bool
        Whether LSQR, if it was needed, converged.
    knots : None
        The solution is smooth.
    lam : float
        The regularisation parameter, as given or as chosen.
    params, defects, noise, noise_std
        As in `PPTSVDResult`.
    boundary : str or None
        The boundary that was used: as given or as chosen. None for an ``operator``.

    Examples
    --------
    >>> from skdiffreg import tikhonov
    >>> result = tikhonov([2.0, 4.0], lam=1)
    >>> result.values.round(6).tolist(), round(result.objective, 6)
    ([1.0, 2.0], 10.0)
    """

    lam: float
    noise_std: float | None = None
    boundary: str | None = None
