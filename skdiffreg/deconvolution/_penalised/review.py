"""Warnings about data that the model cannot explain. Only the caller's thread issues them."""

from dataclasses import replace

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.forward import FramedBlur
from skdiffreg.deconvolution._penalised.model import PenalisedModel
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem, PenalisedSolution
from skdiffreg.deconvolution._penalised.selection import Choice

_SAMPLE = 2**16
_HOT = 20  # A blurred value is not this many times its neighbours, and the typical value too.
_FILL = 1e9  # Beside a value this many times all ordinary ones, they lose their digits.
_STRAIN = 3  # By this factor a wrong boundary raises the objective, or the border's misfit.


def warn_of_outlier(model: PenalisedModel, data: Floats) -> None:
    """Name a hot pixel or a fill value, which the loss would spread over its surroundings."""
    values = model.channels.first(data, model.forward.operator.data_shape)
    if model.weights is not None:
        values = np.where(model.weights > 0, values, np.nan)
    sample = values.flat[:: 1 + values.size // _SAMPLE]
    if not len(sample := sample[~np.isnan(sample)]):
        return
    level = np.median(sample)
    sizes = np.nan_to_num(np.abs(values - level), copy=False)
    place = np.unravel_index(sizes.argmax(), sizes.shape)
    if not len(others := np.abs(sample - level)[sample != level]):
        return
    peak, typical = float(sizes[place]), float(np.median(others))
    if peak <= _HOT * typical:
        return
    alone = peak > _FILL * sizes.max(where=sizes < peak / 2, initial=0) > 0
    if alone or peak > _HOT * _expected_peak(model, sizes, place):
        marks = np.zeros(sizes.shape, bool)
        marks[place] = True
        index = np.argwhere(model.channels.back(marks).reshape(data.shape))[0].tolist()
        warn(
            f"The value {values[place]:g} at index {index} is far beyond those around it, and "
            "spoils the result. If it is a hot pixel or a fill value, replace it with NaN."
        )


def _expected_peak(model: PenalisedModel, sizes: Floats, place: tuple[np.intp, ...]) -> float:
    """Return how large a blurred point can be, given the values next to it."""
    if not isinstance(model.forward, FramedBlur):
        return np.inf
    psf = np.abs(model.forward.operator.psf)
    spill = _second_largest_around(psf, np.unravel_index(psf.argmax(), psf.shape)) / psf.max()
    return _second_largest_around(sizes[place[0]], place[1:]) / spill if spill > 0.01 else np.inf


def _second_largest_around(array: Floats, place: tuple[np.intp, ...]) -> float:
    block = array[tuple(slice(max(at - 1, 0), at + 2) for at in place)]
    return float(np.sort(np.append(block, 0))[-2])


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
        settings=replace(model.settings, solver="fast", tol=None, max_iter=100),
    )
    other = free.problem(data)
    freed = free.solve(other, Choice(beta, None), Run())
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
