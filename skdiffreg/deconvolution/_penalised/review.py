"""Warnings about data that the model cannot explain. Only the caller's thread issues them."""

from dataclasses import replace

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.staircase import PiecewiseFit, warn_of_staircase
from skdiffreg.deconvolution._penalised.forward import FramedBlur
from skdiffreg.deconvolution._penalised.model import PenalisedModel
from skdiffreg.deconvolution._penalised.penalty import make_penalties
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem, PenalisedSolution
from skdiffreg.deconvolution._penalised.selection import DeconvolveChoice

_STRAIN = 3  # By this factor a wrong boundary raises the objective, or the border's misfit.


def states_boundary(model: PenalisedModel) -> bool:
    """Tell whether the model claims to know what lies beyond the border."""
    blur = model.forward
    return (
        isinstance(blur, FramedBlur)
        and not blur.is_identity
        and blur.operator.boundary != "unknown"
    )


def warn_of_wrong_boundary(
    model: PenalisedModel,
    data: Floats,
    problem: PenalisedProblem,
    found: PenalisedSolution,
    beta: float,
) -> None:
    """Warn if a solution rings or misfits along the border, which an unknown border mends."""
    blur = model.forward
    assert isinstance(blur, FramedBlur)
    inner = np.zeros(blur.operator.shape, bool)
    widths = [(width + 3) // 4 * (width > 1) for width in blur.operator.psf.shape]
    inner[tuple(slice(w, n - w) for w, n in zip(widths, inner.shape, strict=True))] = True
    squares = _squares(problem, found.z)
    border, rounding = squares[~inner].mean(), 1e-12 * problem.objective_unit
    strained = inner.any() and border > max(2 * squares[inner].mean(), rounding)
    if not (strained or np.ptp(found.z) > _STRAIN * np.ptp(problem.misfit.data)):
        return
    free = replace(
        model,
        forward=FramedBlur(replace(blur.operator, boundary="unknown")),
        settings=Settings(max_iter=100),
    )
    other = free.problem(data)
    freed = free.solve(other, DeconvolveChoice(beta), Run())
    before, after = (
        found.proof.objective * problem.objective_unit,
        freed.proof.objective * other.objective_unit,
    )
    relieved = strained and border > _STRAIN * _squares(other, freed.z)[~inner].mean()
    if relieved or before > max(_STRAIN * after, rounding):
        warn(
            f"The data contradicts boundary={blur.operator.boundary!r}, which spoils the result. "
            "Use boundary='unknown'."
        )


def _squares(problem: PenalisedProblem, z: Floats) -> Floats:
    """Return each sample's squared residual, in the caller's units and those of its noise."""
    u, misfit = problem.forward.apply(z), problem.misfit
    return np.mean(misfit.gradient(u) * (u - misfit.data), axis=0) * problem.objective_unit


def review_order(
    model: PenalisedModel,
    data: Floats,
    problem: PenalisedProblem,
    found: PenalisedSolution,
    choice: DeconvolveChoice,
) -> None:
    """Warn if an automatic solution of order 1 may be a smooth signal, sharpened into steps."""
    orders = [penalty.order for penalty in problem.penalties]
    if orders != [1] or not problem.is_signal or not choice.noise or not choice.noise.std:
        return
    variance = np.square((model.noise_std(data, choice.noise) or 1.0) / problem.noise_unit)

    def fit_at_order(order: int) -> PiecewiseFit:
        own, solution = problem, found
        if order == 2:
            lines = replace(
                model, penalties=make_penalties((2,), (1.0,)), settings=Settings(tol=1e-4)
            )
            own = lines.problem(data)
            solution = lines.solve(own, DeconvolveChoice(choice.beta), Run())
        assert solution.breaks is not None
        misfit = 2 * solution.proof.misfit * own.objective_unit / problem.objective_unit / variance
        return PiecewiseFit(own.restore(solution.z)[0], misfit, len(solution.breaks[-1]))

    if not model.forward.is_identity and len(data) > 2:
        warn_of_staircase(data, model.forward.psf, fit_at_order)
