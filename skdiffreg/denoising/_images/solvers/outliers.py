"""A start for Huber's loss, at which far outliers are already kept or already removed.

On the loss's flanks a pixel moves at a fixed speed, however far it has to go. So the outliers are
first drawn in close to their neighbours, where a solve shows which of them the solution keeps.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import inside, pad
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solvers.iteration import iterate
from skdiffreg.denoising._images.solvers.sweeps import Sweeps
from skdiffreg.denoising._images.state import State

# In units of the larger of delta and the typical difference between neighbours.
_CLOSE, _FAR = 10, 100
_MOST_SWEEPS = 300


def place_outliers(problem: ImageProblem, state: State, tol: float, run: Run) -> None:
    """Move the image of ``state``, if the data has far outliers."""
    unit, data = max(problem.delta, problem.step), inside(problem.data)
    if _FAR * unit > 1:
        return
    window = [3 if axis in problem.layout.axes else 1 for axis in range(4)]
    middle = scipy.ndimage.median_filter(data, window, mode="mirror")
    low, high = middle - _CLOSE * unit, middle + _CLOSE * unit
    far, u = np.abs(data - middle) > _FAR * unit, inside(state.last.image)
    if not far.any():
        return
    near = np.where(far, np.clip(data, low, high), data)
    np.copyto(u, np.clip(u, low, high), where=far, casting="same_kind")
    _solve_near(problem, near, state, tol, run)
    u = inside(state.last.image)
    kept = far & (np.abs(u - near) < _CLOSE / 2 * unit)
    u[kept] = np.clip((u - near + data)[kept], *problem.box)


def _solve_near(problem: ImageProblem, near: Floats, state: State, tol: float, run: Run) -> None:
    """Improve ``state`` for other data, in whose units its gap is not lost in rounding."""
    reach, order, beta = float(np.abs(near).max()), state.order, state.last.beta
    smaller = replace(
        problem,
        data=pad(near / reach),
        loss=problem.loss.in_units(reach),
        scale=problem.scale * reach,
        step=problem.step / reach,
    )
    state.parts[order] = state.last._replace(image=state.last.image / reach, beta=beta / reach)
    iterate(Sweeps, smaller, state, tol, _MOST_SWEEPS, run)
    state.parts[order] = state.last._replace(image=state.last.image * reach, beta=beta)
