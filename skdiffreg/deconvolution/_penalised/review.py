"""Warnings about data that the model cannot explain. Only the caller's thread issues them."""

import math
from dataclasses import replace

import numpy as np

from skdiffreg._auto.advice import warn_of_hot_pixels
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.staircase import PiecewiseFit, warn_of_staircase
from skdiffreg.deconvolution._penalised.forward import Forward, FramedBlur
from skdiffreg.deconvolution._penalised.model import PenalisedModel
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem, PenalisedSolution
from skdiffreg.deconvolution._penalised.selection import DeconvolveChoice
from skdiffreg.operators._penalties import make_penalties

_SLOW_FRAME = 2**19  # With so many unknowns, most of them in a margin, a solve takes minutes.
_CLIPPED_SHARE = 0.002
_WORSE = 3  # By this factor a wrong boundary raises the objective, or the border's misfit.
_LINES_BETA = 4  # Order 2 needs about so many times the beta of order 1, or it fits the noise.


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
    squares = _squares(problem, found)
    border, rounding = squares[~inner].mean(), 1e-12 * problem.objective_unit
    misfits = inner.any() and border > max(2 * squares[inner].mean(), rounding)
    if not (misfits or np.ptp(found.z) > _WORSE * np.ptp(problem.misfit.data)):
        return
    free = replace(
        model,
        forward=FramedBlur(replace(blur.operator, boundary="unknown")),
        settings=Settings(max_iter=100),
    )
    other = free.problem(data)
    freed = free.solve(other, DeconvolveChoice(beta), Run())
    before = found.proof.objective * problem.objective_unit
    after = freed.proof.objective * other.objective_unit
    mended = misfits and border > _WORSE * _squares(other, freed)[~inner].mean()
    if mended or before > max(_WORSE * after, rounding):
        warn(
            f"The data contradicts boundary={blur.operator.boundary!r}, which spoils the result. "
            "Use boundary='unknown'."
        )


def _squares(problem: PenalisedProblem, found: PenalisedSolution) -> Floats:
    """Return each sample's squared residual, in the caller's units and those of its noise."""
    u, misfit = problem.expected(found.z) + found.background, problem.misfit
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
                model, penalties=make_penalties((2,), (1.0,)), settings=Settings(tol=1e-6)
            )
            own = lines.problem(data)
            solution = lines.solve(own, DeconvolveChoice(_LINES_BETA * choice.beta), Run())
        assert solution.breaks is not None
        misfit = 2 * solution.proof.misfit * own.objective_unit / problem.objective_unit / variance
        return PiecewiseFit(own.restore(solution.z)[0], misfit, len(solution.breaks[-1]))

    if not model.forward.is_identity and len(data) > 2 and model.background is not None:
        warn_of_staircase(data - np.ravel(model.background), model.forward.psf, fit_at_order)


def review_data(model: PenalisedModel, data: Floats) -> None:
    """Warn of a long wait, of hot pixels, and of a pile of values at the sensor's limit."""
    _warn_of_long_wait(model.forward)
    readings = model.readings(data)
    warn_of_hot_pixels(readings, model.forward.psf, model.channels.axis)
    values = readings.known[:: 1 + len(readings.known) // 2**16]
    rest = values[values < (top := values.max())]
    if model.saturation < math.inf or model.forward.is_identity or len(rest) < 3:
        return
    # Noise spreads a true plateau over several values, and keeps turning the data's curvature.
    bends = np.sign(np.diff(rest / 4, 2))
    pile = max(_CLIPPED_SHARE * len(values), 2 * int(np.sum(rest == rest.max())), 8)
    if len(values) - len(rest) > pile and np.sum(bends[1:] * bends[:-1] < 0) > len(rest) / 4:
        warn(
            f"The data looks clipped at {top:g}, which makes the result ring. Pass "
            f"saturation={top:g}."
        )


def _warn_of_long_wait(blur: Forward) -> None:
    size, measured = math.prod(blur.frame), math.prod(blur.operator.shape)
    if len(blur.frame) > 1 and size > max(_SLOW_FRAME, 3 * measured):
        warn(
            f"The psf reaches far beyond the data, which makes {size / measured:.0f} times as many "
            "unknowns, so this may take minutes. Crop the psf, or pass boundary='periodic' if the "
            "scene is dark at the border. verbose=1 shows the progress."
        )
