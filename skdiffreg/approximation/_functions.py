"""Sparse approximation and inpainting of one signal."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._auto.decide import Decision, decide
from skdiffreg._auto.findings import report
from skdiffreg._core.input.arrays import as_floats, check_signal, check_weights
from skdiffreg._core.input.clock import make_clock
from skdiffreg._core.input.positions import positions_of
from skdiffreg._core.interface.results import noise_fields
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.approximation._options import check_knot_options
from skdiffreg.approximation._pursuit.bound import BoundedSignal, ErrorBound
from skdiffreg.approximation._pursuit.bounded import approximate_within
from skdiffreg.approximation._pursuit.codes import code_size, encode, interpolate
from skdiffreg.approximation._pursuit.problem import ADVICE, make_model
from skdiffreg.approximation._pursuit.solve import approximate
from skdiffreg.approximation._results import GreenOMPResult
from skdiffreg.approximation._tuning import KnotMethod


def green_omp(
    signal: ArrayLike,
    n_knots: int | Literal["auto"] = "auto",
    *,
    max_error: float | None = None,
    rms_error: float | None = None,
    order: int | Literal["auto"] = 2,
    boundary: str = "auto",
    zero_sum: bool = True,
    refine: str | None = "exchange",
    weights: ArrayLike | None = None,
    positions: Any = None,
    difference_matrix: Any = None,
    noise: str | NoiseModel = "auto",
    noise_std: float | None = None,
    solver: str = "fast",
) -> GreenOMPResult:
    """Approximate a signal by a few Green's functions: a spline with well-placed knots.

    It seeks the ``g`` with ``n_knots`` non-zero entries and the constant ``c`` that minimise
    ``|L+ g + c - f|``, where ``L`` is a difference matrix (Plonka, Hoffmann and Weickert). The
    fit on the chosen knots is exact; their choice is a deterministic heuristic. With
    ``max_error`` or ``rms_error``, it seeks few knots that keep the error within that bound.

    Parameters
    ----------
    signal : array-like of shape (n,)
        The data. Missing values are filled by the model, and are never knots.
    n_knots : int or "auto", default="auto"
        The number of knots. Fewer are used if they fit exactly. ``"auto"`` keeps those that
        stand out from the noise, or those that ``max_error`` and ``rms_error`` need.
    max_error : float, optional
        The largest error that any known sample may have, whatever its weight. The fit takes few
        knots that keep this bound, and need not be one of least squares. It needs
        ``n_knots="auto"``.
    rms_error : float, optional
        A bound on the root of the weighted mean of the squared errors. It needs
        ``n_knots="auto"``, and may be given with ``max_error``.
    order : int or "auto", default=2
        1 gives constant pieces, 2 linear (the Laplacian), 3 quadratic and 4 cubic ones (the
        biharmonic operator). ``"auto"`` chooses it with ``n_knots``; beside a given number it is
        2, and beside a bound on the error it is the order with the smallest code.
    boundary : {"auto", "neumann", "periodic", "free"}, default="auto"
        At orders 2 and 4, a signal may be mirrored at its ends or repeated, as in the paper.
        ``"free"`` gives an ordinary spline, in which a polynomial costs no knot. ``"auto"`` is
        ``"neumann"`` at orders 2 and 4, and ``"free"`` at 1 and 3.
    zero_sum : bool, default=True
        Impose the solvability condition ``sum(g) = 0``. Without it, the pieces have one degree
        more. It has no effect with ``boundary="free"``.
    refine : {"exchange", "prune", None}, default="exchange"
        None is the paper's Algorithm 4.1. ``"prune"`` takes twice the steps and drops the least
        useful knots. ``"exchange"`` then also moves knots; for more than 256, it starts from an
        even spread of them.
    weights : array-like of shape (n,), optional
        The weight of each squared error.
    positions : array-like of shape (n,), optional
        Where the samples lie: numbers or dates, in any order, with ties allowed.
    difference_matrix : array-like or sparse matrix of shape (n, n), optional
        An ``L`` in place of ``order`` and ``boundary``, such as the Laplacian of a connected
        graph. Either solver stores its pseudo-inverse, so ``n`` is at most 5,000.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        The noise that ``"auto"`` allows for; see `estimate_noise`.
    noise_std : float, optional
        The noise level at a sample of weight 1, for ``"auto"``. By default it is estimated.
    solver : {"fast", "dense"}, default="fast"
        ``"dense"`` is the reference, which stores ``L+`` and takes at most 5,000 samples.

    Returns
    -------
    GreenOMPResult
        The approximation, its knots, its code and ``g``.

    See Also
    --------
    GreenOMP : The same for many signals, as a transformer.
    inpaint : Rebuild a signal from its values at the knots.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import green_omp
    >>> signal = np.interp(np.arange(100), [0, 30, 70, 99], [0, 3, -1, 2])
    >>> green_omp(signal, 2, boundary="free").knots.tolist()
    [30, 70]

    Compress a sine to a stated error:

    >>> sine = np.sin(np.arange(1000) / 50)
    >>> result = green_omp(sine, max_error=0.01)
    >>> result.n_knots < 50, bool(np.abs(result.values - sine).max() <= 0.01)
    (True, True)
    """
    options = check_knot_options(
        n_knots=n_knots,
        max_error=max_error,
        rms_error=rms_error,
        order=order,
        boundary=boundary,
        zero_sum=zero_sum,
        refine=refine,
        solver=solver,
        difference_matrix=difference_matrix,
        noise=noise,
        noise_std=noise_std,
        positions=positions_of(signal, positions),
    )
    values = check_signal(signal, "signal")
    weights = None if weights is None else check_weights(weights, values)
    method = KnotMethod(options, options.model(len(values)), weights)
    if options.bound is None:
        result, decision = _fit_count(method, values)
    else:
        result, decision = _fit_bound(method, values, options.bound)
    if not result.converged:
        warn(ADVICE, ConvergenceWarning)
    model = method.model_at(decision.params)
    sums = np.array([result._coef_sum])
    return replace(
        result,
        params=decision.params,
        defects=np.zeros(len(values), bool),
        _code=encode(model, result.values[None], [result.knots], sums, shared=False),
        _clock=make_clock(options.positions),
        **noise_fields(decision.noise),
    )


def _fit_count(method: KnotMethod, values: Floats) -> tuple[GreenOMPResult, Decision]:
    """Fit a signal on a number of knots that is given, or that its noise decides."""
    options = method.options
    decision = Decision(options.noise.given)
    if options.counts_by_noise:
        decision = decide(method, [values], Run())
        report(decision.findings)
    count = decision.value("n_knots", options.n_knots)
    return approximate(method.model_at(decision.params), method.signal(values), count), decision


def _fit_bound(
    method: KnotMethod, values: Floats, bound: ErrorBound
) -> tuple[GreenOMPResult, Decision]:
    """Fit a signal within a bound, at the order with the smallest code."""
    noise = method.options.noise
    if noise.given is not None or noise.kind == "correlated":
        raise ValueError(
            "noise and noise_std serve to count the knots, but max_error or rms_error decides "
            "their number. Leave out either the noise or the bound."
        )
    signal = method.signal(values)
    fits = {
        each: approximate_within(BoundedSignal(each, signal, bound)) for each in method.models()
    }
    model = min(fits, key=lambda each: code_size(each, fits[each].knots))
    return fits[model], Decision(None, {"order": model.order} if method.options.orders else {})


def inpaint(
    values: ArrayLike, known: ArrayLike, *, order: int = 2, boundary: str = "neumann"
) -> Floats:
    """Fill a signal by diffusion: ``u = values`` where it is known, and ``L u = 0`` elsewhere.

    This is eq. (3.14) of Plonka, Hoffmann and Weickert, solved in linear time.

    Parameters
    ----------
    values : array-like of shape (n,)
        The signal. Its entries outside ``known`` are ignored, and may be NaN.
    known : array-like of bool, of shape (n,)
        True at the samples to keep.
    order : int, default=2
        2 joins them by lines, and 4 by cubics. ``boundary="free"`` also takes 1 and 3.
    boundary : {"neumann", "periodic", "free"}, default="neumann"
        The signal is mirrored at its ends, or repeated. With ``"free"`` the outer pieces go on:
        the first ``ceil(order / 2)`` and the last ``floor(order / 2)`` known samples are no knots.

    Returns
    -------
    ndarray of shape (n,)
        The filled signal.

    Examples
    --------
    >>> from skdiffreg import inpaint
    >>> inpaint([0, 1, 0, 0, 4, 0], [False, True, False, False, True, False]).round(6).tolist()
    [1.0, 1.0, 2.0, 3.0, 4.0, 4.0]
    """
    signal, mask = as_floats(values, "values"), np.asarray(known)
    if mask.dtype != bool:
        raise TypeError(
            f"known must be a boolean mask, got {mask.dtype}. From indices, make one with "
            "np.isin(np.arange(n), indices)."
        )
    if signal.ndim != 1 or mask.shape != signal.shape:
        raise ValueError(
            f"values and known must be 1-D and of one length, got shapes {signal.shape} and "
            f"{mask.shape}."
        )
    if not mask.any():
        raise ValueError("known is False everywhere. Mark at least one sample.")
    kept = check_signal(signal[mask], "values", gaps="Set known to False there.")
    model = make_model(len(signal), order=order, boundary=boundary)
    filled = interpolate(model, np.flatnonzero(mask), kept)
    if not filled.is_accurate:
        warn(ADVICE, ConvergenceWarning)
    return filled.values.astype(signal.dtype, copy=False)
