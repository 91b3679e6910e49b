"""The exact solver for every order: the driver of the compiled active-set passes."""

import math

import numpy as np

from skdiffreg._typing import Floats
from skdiffreg.denoising.signals import _spline_kernels as kernels
from skdiffreg.denoising.signals._interior_point import interior_point
from skdiffreg.denoising.signals._problem import Problem, Solution
from skdiffreg.denoising.signals._scaling import DEFAULT_TOL, scale_problem
from skdiffreg.denoising.signals._sparse_form import trend_form

_EXACT = 1e-9  # A wider relative gap is worth a second attempt.
_MAX_PASSES = 1000  # Tens are usual; after these the interior-point method takes over.
_CACHED_KNOTS = 2048  # More knots than these are first found window by window.
_WINDOW_KNOTS = 256
_WORK_PER_CALL = 2**25  # In samples: a fraction of a second, after which Ctrl-C is heard.


class ActiveSet:
    """Solve the rows of one problem for one beta after another, each from the last solution."""

    def __init__(
        self, problem: Problem, tol: float | None = None, max_iter: int | None = None
    ) -> None:
        self._scaled = scaled = scale_problem(problem)
        self._jumps, self._duals = np.zeros(problem.data.shape), np.empty(problem.data.shape)
        self._tol, self._max_iter = tol, max_iter
        self._factorial = math.factorial(problem.order - 1)
        levels = tuple(range(problem.order))
        self._mesh = kernels.Mesh(levels, scaled.nodes, scaled.weights, scaled.edge_weights)
        self._cached = _allocate(min(len(scaled.weights), _CACHED_KNOTS), problem.order)

    def solve(self, beta: float) -> Solution:
        """Minimise eq. (4)."""
        scaled, (n_rows, n) = self._scaled, self._jumps.shape
        betas = scaled.betas(beta, scaled.order) * self._factorial
        values, reports = np.empty((n_rows, n)), np.zeros((n_rows, kernels.STALLS + 1))
        arrays = (self._jumps, values, self._duals, reports)
        if n <= _CACHED_KNOTS:
            passes = self._max_iter or _MAX_PASSES
            kernels.run_passes(
                self._mesh, scaled.data, betas, self._tol or 0.0, passes, self._cached, *arrays
            )
        else:
            for row in (slice(index, index + 1) for index in range(n_rows)):
                self._solve_long(scaled.data[row], betas[row], *(array[row] for array in arrays))
        objective, gap = reports[:, kernels.OBJECTIVE], reports[:, kernels.GAP]
        for index in np.flatnonzero(~scaled.reached(objective, gap, max(self._tol or 0, _EXACT))):
            self._rescue(index, betas[index] / self._factorial, values[index], reports[index])
        n_iter = reports[:, kernels.PASSES].astype(np.intp)
        return scaled.solution(
            values, self._jumps != 0, objective, gap, n_iter, self._tol or DEFAULT_TOL
        )

    def dual(self) -> Floats:
        """Return V of eq. (19) at the first row's last solution."""
        order = self._scaled.order
        return np.ldexp(
            self._duals[0, :-order] / self._factorial, self._scaled.beta_powers(order)[0]
        )

    def differences(self) -> Floats:
        """Return ``D_order u`` there, free of the rounding in u."""
        scaled, order = self._scaled, self._scaled.order
        power = scaled.data_powers[0] - (order - 1) * scaled.step_power
        return np.ldexp(self._jumps[0, :-order] * self._factorial, power)

    def _solve_long(
        self,
        data: Floats,
        beta: Floats,
        jumps: Floats,
        values: Floats,
        dual: Floats,
        report: Floats,
    ) -> None:
        """Solve one long row, in short calls and with a workspace that grows with its knots."""
        n, order = jumps.shape[1], self._scaled.order
        spline, limit = self._cached, self._max_iter or _MAX_PASSES
        count, outcome = np.count_nonzero(jumps), kernels.PAUSED
        while outcome != kernels.FINISHED and report[0, kernels.PASSES] < limit:
            if outcome == kernels.FULL or (spline is self._cached and count >= _CACHED_KNOTS):
                if spline is self._cached:
                    self._sweep_windows(data, beta, jumps[0])
                    count = np.count_nonzero(jumps)
                spline = _allocate(min(n, 2 * count + _CACHED_KNOTS), order)
            passes = max(2, _WORK_PER_CALL // (order * (n + 20 * order * count)))
            passes = min(passes, limit - int(report[0, kernels.PASSES]))
            kernels.run_passes(
                self._mesh,
                data,
                beta,
                self._tol or 0.0,
                passes,
                spline,
                jumps,
                values,
                dual,
                report,
            )
            outcome = int(report[0, kernels.OUTCOME])
            count = 0 if outcome == kernels.FINISHED else np.count_nonzero(jumps)

    def _sweep_windows(self, data: Floats, beta: Floats, jumps: Floats) -> None:
        """Find nearly all knots from overlapping windows, each solved as a signal of its own.

        A knot's influence dies out within a few knots, so the middle of a window is almost
        exact. A window stays in cache, and stops as soon as its own knots are right.
        """
        mesh, order, n = self._mesh, self._scaled.order, len(jumps)
        margin, done = 8 * order, 0
        while done < n:
            low = kernels.skip_knots(jumps, done, -margin)
            end = kernels.skip_knots(jumps, done, _WINDOW_KNOTS)
            high = min(n, kernels.skip_knots(jumps, end, margin) + order)
            window = kernels.Mesh(
                mesh.levels,
                mesh.nodes[low : high + order],
                mesh.weights[low:high],
                mesh.edge_weights[low:high],
            )
            found, report = jumps[None, low:high].copy(), np.zeros((1, kernels.STALLS + 1))
            outputs = (found, np.empty_like(found), np.empty_like(found), report)
            passes = min(100, self._max_iter or 100, 2 + _WORK_PER_CALL // (order * (high - low)))
            kernels.run_passes(
                window,
                data[:, low : high + 1],
                beta,
                self._tol or 0.0,
                passes,
                self._cached,
                *outputs,
            )
            jumps[done:end] = found[0, done - low : end - low]
            # A window that overflowed with knots is narrower when it is tried again.
            crowded = np.count_nonzero(jumps[done:end]) > 2 * _WINDOW_KNOTS
            if report[0, kernels.OUTCOME] != kernels.FULL or not crowded:
                done = end

    def _rescue(self, row: int, beta: float, values: Floats, report: Floats) -> None:
        """Look for a better proof of a row's solution, and then for a better solution.

        The passes' own proof needs V to many digits, which rounding denies where beta is tiny
        beside a long segment's sums. `SparseForm.gap` has the opposite weakness.
        """
        form, scaled = trend_form(self._scaled, row, beta), self._scaled
        jumps = self._jumps[row, : -scaled.order]
        dual = np.where(
            jumps, beta * np.sign(jumps), self._duals[row, : len(jumps)] / self._factorial
        )
        objective = report[kernels.OBJECTIVE]
        gap = report[kernels.GAP] = np.fmin(
            report[kernels.GAP], form.gap(values, dual, jumps * self._factorial)
        )
        stopped = report[kernels.PASSES] == self._max_iter
        if stopped or scaled.reached(objective, gap, max(self._tol or 0, _EXACT)):
            return
        point = interior_point(form, self._tol, None)
        bound = np.fmax(objective - gap, point.objective - point.gap)
        if not objective <= point.objective + _EXACT / 2 * point.objective:
            values[:], objective = point.unknowns, point.objective
            jumps[:] = point.jumps / self._factorial
        self._duals[row, : len(jumps)] = point.dual * self._factorial
        report[kernels.OBJECTIVE], report[kernels.GAP] = objective, max(objective - bound, 0)
        report[kernels.PASSES] += point.n_iter


def _allocate(capacity: int, order: int) -> kernels.Spline:
    """Make room for ``capacity`` segments."""
    size = capacity + order + 2
    sign, sizes, mass, coef, crossing, step = np.empty((6, size))
    start, violator = np.empty((2, size), np.int64)
    gram, basis = np.zeros((2, size, order, order))
    moments, areas, state = np.empty((3, size, order))
    band = np.empty((size, max(order, 2)))
    return kernels.Spline(
        start,
        sign,
        sizes,
        gram,
        moments,
        basis,
        areas,
        band,
        mass,
        coef,
        state,
        crossing,
        step,
        violator,
    )
