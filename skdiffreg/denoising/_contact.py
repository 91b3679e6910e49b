"""The dual view of eq. (4): the tube of section 2.2, and the beta at which it stops binding."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.arrays import check_signal
from skdiffreg._core.input.parameters import check_integer, check_number
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg.denoising._options import check_denoise_options
from skdiffreg.denoising._results import ContactProblem
from skdiffreg.denoising._settle import make_method, settle, settled_model
from skdiffreg.denoising._signals.large_numbers import describe_far_sample
from skdiffreg.denoising._signals.model import SignalModel, make_signal_model
from skdiffreg.denoising._signals.solvers.active_set import ActiveSet


def beta_max(
    signal: ArrayLike,
    *,
    alpha: float = 0.0,
    order: int = 2,
    loss: str = "squared",
    quantile: float = 0.5,
    constraint: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    noise: str | NoiseModel = "white",
    weights: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    noise_std: float | None = None,
) -> float:
    """Find the smallest beta at which `denoise` leaves no knot.

    From there on the solution is the polynomial of degree ``order - 1`` that fits best. It is
    the largest ``|V|`` in the dual (19) of that fit. With quantiles, shapes or bounds V need not be
    unique, and the beta is searched for, to six digits.

    Parameters
    ----------
    signal : array-like of shape (n,)
        The signal, which may have gaps.
    alpha, order, loss, quantile, constraint, bounds, weights, positions
        As for `denoise`.
    noise, noise_std
        As for `denoise`. They matter only to Huber's loss, whose ``delta`` they set.

    Returns
    -------
    float
        The beta.

    Examples
    --------
    >>> from skdiffreg import beta_max
    >>> round(beta_max([0, 0, 0, 1, 1, 1], order=1), 9)
    1.5
    """
    options = check_denoise_options(
        alpha=alpha,
        loss=loss,
        quantile=quantile,
        constraint=constraint,
        bounds=bounds,
        noise=noise,
        noise_std=noise_std,
        weights=weights,
        positions=positions,
        order=check_integer(order, "order", 1),
        beta=0.0,
    )
    values = check_signal(signal, "signal")
    options.loss.check_data(values, "signal")
    method = make_method(options, values, Run())
    model = settled_model(method, settle(method, [values], needs_noise=False), values)
    assert isinstance(model, SignalModel)
    return model.beta_max(values)


def contact_problem(
    signal: ArrayLike, *, alpha: float = 0.0, beta: float, order: int = 2
) -> ContactProblem:
    """Solve eq. (4) as a contact problem: the string ``U`` with ``|F - U| <= beta``.

    With ``K`` of eq. (22), the tube's centre is ``F = K D f`` and the string is ``U = K D u``.
    Both take linear time, since ``K`` is never formed.

    Parameters
    ----------
    signal : array-like of shape (n,)
        The signal, with more than ``order`` samples and no gaps.
    alpha : float, default=0.0
        The weight of the gradient fit.
    beta : float
        The weight of the penalty, above 0, which is the tube's radius.
    order : int, default=2
        The number of differences.

    Returns
    -------
    ContactProblem
        The tube, the string and where they touch.

    Examples
    --------
    >>> from skdiffreg import contact_problem
    >>> tube = contact_problem([0, 0, 0, 1, 1, 1], beta=0.3, order=1)
    >>> tube.contact_points, tube.knots
    (array([2]), array([3]))
    """
    values = check_signal(signal, "signal", gaps="Fill the gaps with denoise first.")
    model = make_signal_model(values, Settings(), alpha=alpha, order=order)
    beta = check_number(beta, "beta", positive=True)
    if len(values) <= model.order:
        raise ValueError(
            f"signal has {len(values)} samples, but a tube needs more than order={order}. "
            "Lower the order."
        )
    problem = model.problem(values[None])
    solver = ActiveSet(problem)
    # V = F - U by eq. (11), and the polynomial fit has U = 0.
    solver.solve(math.inf)
    centre = solver.dual()
    solution = solver.solve(beta)
    blurred = np.spacing(np.abs(centre).max()) > 1e-6 * beta  # F - U has then lost the tube.
    if blurred and (advice := describe_far_sample(values, None)):
        warn(advice, ConvergenceWarning)
    elif not solution.converged[0]:
        warn("Rounding leaves the string inexact. Lower the order.", ConvergenceWarning)
    return ContactProblem(
        F=centre,
        U=centre - solver.dual(),
        c=solver.differences(),
        contact_points=np.flatnonzero(solution.is_knot[0]),
        knots=problem.knots(solution.is_knot[0]),
        beta=beta,
    )
