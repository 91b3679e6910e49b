"""The interior-point method for eq. (35): the steps and the bends are its box terms."""

import numpy as np

from skdiffreg._core.solving.interior_point import InteriorPoint, join_terms, make_terms
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.kernels import split_riccati
from skdiffreg.denoising._signals.kernels.split_riccati import BEND, SLOPE, STEP, VALUE
from skdiffreg.denoising._signals.scaling import Scaled
from skdiffreg.denoising._signals.solvers.level_system import LevelSystem
from skdiffreg.denoising._signals.solvers.sparse_form import Candidate, SparseForm

_MAX_STEPS = 100
_SMALLEST_GAP = 1e-18  # Below the rounding of the objective, steps still settle knots and values.


class SplitSystem(LevelSystem):
    """The unknowns of `split_riccati`, from the data as all steps.

    With duals of 0 that start is stationary, so the complementarity is always the duality gap.
    """

    def __init__(self, data: Floats, weights: Floats, spacing: Floats) -> None:
        n_rows, n = data.shape
        z = np.zeros((n_rows, 4, n))
        z[:, VALUE] = data
        z[:, STEP, :-1] = np.diff(data)
        super().__init__(z, {VALUE: (weights, data)})
        self._spacing = spacing
        self._factors = np.empty((n_rows, n, split_riccati.N_FACTORS))

    def factorise(self, curvatures: Floats) -> None:
        hessian = curvatures.reshape(self.z.shape)
        split_riccati.factorise(self.running, self._spacing, hessian, self._factors)

    def solve(self, right: Floats) -> Floats:
        step = right.reshape(self.z.shape)
        split_riccati.substitute(self.running, self._spacing, self._factors, step)
        return right


def split_barrier(
    scaled: Scaled, form: SparseForm, tol: float | None, max_iter: int | None
) -> Candidate:
    """Step each row of a form until its gap is within ``tol``, or as small as rounding allows."""
    weights = scaled.weights
    n = len(scaled.weights)
    data = np.ascontiguousarray(form.f[:, :n])
    system = SplitSystem(data, weights, np.diff(scaled.nodes[:n]))
    z = system.z
    places = np.arange(system.z.size).reshape(system.z.shape)
    at = np.hstack([places[:, STEP, :-1], places[:, BEND, :-2]])
    terms = join_terms([make_terms(at, -form.betas, form.betas)])

    def objective() -> Floats:
        misfit = (weights * (z[:, VALUE] - data) ** 2).sum(axis=1) / 2
        return np.asarray(misfit + (form.betas * np.abs(system.arguments[at])).sum(axis=1))

    method = InteriorPoint(system, terms, objective() / n)
    goal = max(tol or 0, _SMALLEST_GAP) / 4
    n_iter = method.iterate(lambda: goal * objective(), max_iter or _MAX_STEPS)
    unknowns = np.hstack([z[:, VALUE], z[:, SLOPE, :-1]])
    _, correction = system.make_stationary(method)
    dual = (method.state.dual + correction).reshape(at.shape)
    return form.point(unknowns, dual, n_iter, system.arguments[at])
