"""PP-TSVD of an image, by a restarted Halpern primal-dual iteration on the exact projection.

Every iterate meets the constraint, and the iteration ends on a proven duality gap.
"""

import math

import numpy as np

from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.running.parallel import Run, checkpoint, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Basis, KroneckerBasis
from skdiffreg.deconvolution._truncated.constraint import Constraint, DualBound, TruncatedSolution
from skdiffreg.deconvolution._truncated.kernels import primal_dual as kernels
from skdiffreg.deconvolution._truncated.penalty import Penalty

DEFAULT_TOL = 1e-4

_STEPS_PER_CHECK = 50
_PIXELS_PER_CALL = 2**22
# On a small image a bound costs far more than the steps between two checks, so some go without.
_PIXEL_STEPS_PER_BOUND = 2**17
# Restart when the residual has fallen this far, or the run is this share of all steps so far.
_RESTART_DECAY, _RESTART_SHARE = 0.2, 0.36
# The gap lags behind on the dual side, which a longer primal step helps along.
_PRIMAL_BIAS = 1.5
# Polishing the dual narrows the gap up to about this many times, so it is tried only that close.
_POLISH_REACH, _POLISH_STEPS = 10, 7

Iterate = tuple[Floats, Floats]


def solve_image(
    basis: Basis,
    constraint: Constraint,
    penalty: Penalty,
    coefficients: Floats,
    tol: float | None,
    max_iter: int | None,
    warm: tuple[np.ndarray, ...] | None,
    run: Run,
) -> TruncatedSolution:
    """Iterate until the relative duality gap is below ``tol``."""
    tol = tol or DEFAULT_TOL
    max_iter = max_iter or min(max(10**9 // math.prod(basis.shape), 20_000), 500_000)
    iteration = _Iteration(basis, constraint, penalty, coefficients)
    certificate = DualBound(basis, penalty, constraint, iteration.project)
    point = iteration.start(warm)
    anchor = _copy(point)
    n_iter, age, next_bound, first_residual = 0, 0, 0, math.inf
    objective, lower = penalty.value(point[0].reshape(basis.shape)), 0.0
    with progress_bar(run, None, "step") as bar:
        while True:
            count = min(max(_STEPS_PER_CHECK, n_iter // 16), max_iter - n_iter)
            iteration.advance(point, anchor, age, count - 1)
            n_iter, age = n_iter + count, age + count - 1
            stepped = iteration.plain_step(point)
            differences = penalty.apply(stepped[0].reshape(basis.shape))
            before, objective = objective, float(sum(np.abs(part).sum() for part in differences))
            # While the objective is still falling fast, a bound would be wasted.
            settled = before - objective <= _POLISH_REACH * tol * objective
            if (settled and n_iter >= next_bound) or n_iter == max_iter:
                next_bound = n_iter + _PIXEL_STEPS_PER_BOUND // point[0].size
                duals = iteration.duals(stepped)
                bound = certificate.lower_bound(duals, differences)
                if tol < 1 - bound / objective <= _POLISH_REACH * tol:
                    polished = certificate.polish(duals, _POLISH_STEPS)
                    bound = max(bound, certificate.lower_bound(polished, differences))
                lower = max(lower, bound)
                bar.set_postfix_str(f"gap {1 - lower / objective:.1e}", refresh=False)
            bar.update(count)
            if objective - lower <= tol * objective or n_iter == max_iter:
                break
            residual = iteration.distance(point, stepped)
            if residual <= _RESTART_DECAY * first_residual or age >= _RESTART_SHARE * n_iter:
                iteration.rebalance(anchor, stepped)
                point, anchor, age = stepped, _copy(stepped), 0
                first_residual = iteration.distance(point, iteration.plain_step(point))
    return TruncatedSolution(
        values=stepped[0].reshape(basis.shape),
        objective=objective,
        dual_gap=max(objective - lower, 0.0),
        n_iter=n_iter,
        converged=objective - lower <= tol * objective,
        warm=(stepped[1],),
    )


class _Iteration:
    """The map that is iterated, and the balance of its primal and dual step sizes."""

    def __init__(
        self, basis: Basis, constraint: Constraint, penalty: Penalty, coefficients: Floats
    ) -> None:
        self._penalty, self._shape = penalty, basis.shape
        self._tsvd = kernel_input(basis.combine(constraint.kept, coefficients).ravel())
        self._strides = np.array([(self._shape[1], 1)[axis] for axis in penalty.axes], np.int64)
        self.project = basis.projector(constraint.kept)
        self._factors = None
        if isinstance(basis, KroneckerBasis):
            first, second, mask = basis.thin_factors(constraint.kept)
            self._factors = tuple(map(kernel_input, (first, first.T, second, second.T, mask)))
        # The steps keep tau sigma |L|^2 <= 1, with tau / sigma = balance^2.
        self._step = 1 / (2**penalty.order * math.sqrt(len(self._strides)))
        self._balance = penalty.value(self._tsvd.reshape(self._shape)) / (2 * self._tsvd.size)

    def start(self, warm: tuple[np.ndarray, ...] | None) -> Iterate:
        """Return the TSVD solution, or an earlier solution with its kept coefficients reset."""
        if warm is None:
            length = self._tsvd.size + self._penalty.order * self._strides[0]
            return self._tsvd.copy(), np.zeros((len(self._strides), length))
        y, z = warm
        return self._tsvd + (z - self.project(z)).ravel(), y.copy()

    def advance(self, point: Iterate, anchor: Iterate, age: int, count: int) -> None:
        """Take ``count`` Halpern steps in place, the first of them ``age`` after a restart."""
        if self._factors is None:
            for step in range(age, age + count):
                self._take_step(point, anchor, kernels.halpern_mix(step))
            return
        stretch = max(1, _PIXELS_PER_CALL // self._tsvd.size)
        arguments = (self._factors, self._tsvd, self._penalty.taps, self._strides, self._sizes)
        for step in range(age, age + count, stretch):
            ages = (step, min(step + stretch, age + count))
            checkpoint()
            kernels.kronecker_steps(point, anchor, *arguments, ages)

    def plain_step(self, point: Iterate) -> Iterate:
        """Return the image of ``point``: its ``z`` is feasible, and its ``y`` within [-1, 1]."""
        stepped = _copy(point)
        self._take_step(stepped, point, kernels.PLAIN)
        return stepped

    def duals(self, point: Iterate) -> list[Floats]:
        """Return ``y`` in the layout of `Penalty`."""
        order, images = self._penalty.order, point[1][:, : self._tsvd.size]
        return [
            image.reshape(self._shape)[np.s_[order:] if axis == 0 else np.s_[:, order:]]
            for axis, image in zip(self._penalty.axes, images, strict=True)
        ]

    def distance(self, a: Iterate, b: Iterate) -> float:
        """Measure in a norm that weighs ``z`` and ``y`` by their step sizes."""
        primal, dual = _distances(a, b)
        return math.hypot(primal / self._balance, dual)

    def rebalance(self, before: Iterate, after: Iterate) -> None:
        """Move the balance towards the ratio of the distances that ``z`` and ``y`` went."""
        primal, dual = _distances(before, after)
        if primal > 0 and dual > 0:
            self._balance = math.sqrt(self._balance * _PRIMAL_BIAS * primal / dual)

    @property
    def _sizes(self) -> tuple[float, float]:
        """The step sizes ``tau`` and ``sigma``."""
        return self._step * self._balance, self._step / self._balance

    def _take_step(self, point: Iterate, anchor: Iterate, mix: kernels.Mix) -> None:
        (tau, sigma), stencil = self._sizes, (self._penalty.taps, self._strides)
        moved = np.empty(self._tsvd.size)
        checkpoint()
        kernels.descend(*point, *stencil, tau, moved)
        shadow = self.project(moved.reshape(self._shape)).ravel()
        width = self._shape[1]
        kernels.ascend(point, anchor, moved, shadow, self._tsvd, *stencil, width, sigma, mix)


def _copy(point: Iterate) -> Iterate:
    return point[0].copy(), point[1].copy()


def _distances(a: Iterate, b: Iterate) -> tuple[float, float]:
    return float(np.linalg.norm(a[0] - b[0])), float(np.linalg.norm(a[1] - b[1]))
