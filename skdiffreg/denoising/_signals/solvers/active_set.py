"""The exact solver for every order: the driver of the compiled active-set passes."""

import math
from dataclasses import replace

import numpy as np

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.kernels.fit import Mesh, allocate_spline
from skdiffreg.denoising._signals.kernels.passes import (
    FINISHED,
    GAP,
    N_COLUMNS,
    OBJECTIVE,
    PASSES,
    RowArrays,
    run_passes,
    skip_knots,
)
from skdiffreg.denoising._signals.large_numbers import divided_differences
from skdiffreg.denoising._signals.problem import SignalProblem, SignalSolution
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL, Scaled, scale_problem
from skdiffreg.denoising._signals.solvers.first_guess import guess_jumps
from skdiffreg.denoising._signals.solvers.interior_point import interior_point
from skdiffreg.denoising._signals.solvers.sparse_form import trend_form

_EXACT = 1e-9  # A wider relative gap is worth a second attempt.
_MAX_PASSES = 1000  # Tens are usual; after these the interior-point method takes over.
_CACHED_KNOTS = 2048  # More knots than these are first found window by window.
_WINDOW_KNOTS, _WINDOW_PASSES = 256, 100
_WORK_PER_CALL = 2**26  # In samples: a fraction of a second, after which Ctrl-C is heard.


class ActiveSet:
    """Solve the rows of one problem for one beta after another, each from the last solution.

    ``start`` is a solver of the same order and as many rows on the same nodes, with any data and
    weights. Its last knots and signs are the first guess, and it is left as it was.
    """

    def __init__(
        self,
        problem: SignalProblem,
        tol: float | None = None,
        max_iter: int | None = None,
        *,
        start: "ActiveSet | None" = None,
    ) -> None:
        self._problem = problem
        self._scaled: Scaled = scale_problem(problem)
        self._jumps: Floats = np.zeros(problem.data.shape)
        scaled, self._duals = self._scaled, np.empty(problem.data.shape)
        if start is not None:
            change = np.clip(start._scaled.data_powers - scaled.data_powers, -60, 60)
            np.ldexp(start._jumps, change[:, None], out=self._jumps)
        self._tol, self._max_iter, self._limit = tol or 0.0, max_iter, max_iter or _MAX_PASSES
        self._order, self._factorial = problem.order, math.factorial(problem.order - 1)
        levels = tuple(range(problem.order))
        self._mesh = Mesh(levels, scaled.nodes, scaled.weights, scaled.edge_weights)
        self._cached = allocate_spline(min(len(scaled.weights), _CACHED_KNOTS), problem.order)

    def solve(self, beta: float) -> SignalSolution:
        """Minimise eq. (4)."""
        scaled, n_rows, n = self._scaled, len(self._jumps), len(self._mesh.weights)
        betas = scaled.betas(beta, self._order) * self._factorial
        values, reports = np.empty((n_rows, n)), np.zeros((n_rows, N_COLUMNS))
        rows = RowArrays(scaled.data, betas, self._jumps, values, self._duals, reports)
        guess_jumps(scaled, betas / self._factorial, self._jumps)
        settled = {row for row in scaled.far_steps if self._solve_nearer(rows, row, beta)}
        if n <= _CACHED_KNOTS:
            checkpoint()
            run_passes(self._mesh, rows, self._cached, self._tol, self._limit, self._limit)
        else:
            for row in range(n_rows):
                self._solve_long(RowArrays._make(array[row : row + 1] for array in rows))
        objective, gap = reports[:, OBJECTIVE], reports[:, GAP]
        proved = scaled.reached(objective, gap, max(self._tol, _EXACT))
        for row in [] if proved.all() else set(np.flatnonzero(~proved).tolist()) - settled:
            self._rescue(rows, row)
        n_iter, tol = reports[:, PASSES].astype(np.intp), self._tol or DEFAULT_TOL
        return scaled.solution(values, self._jumps != 0, objective, gap, n_iter, tol, settled)

    def dual(self) -> Floats:
        """Return V of eq. (19) at the first row's last solution."""
        power = self._scaled.beta_powers(self._order)[0]
        return np.ldexp(self._duals[0, : -self._order] / self._factorial, power)

    def differences(self) -> Floats:
        """Return ``D_order u`` there, free of the rounding in u."""
        power = self._scaled.data_powers[0] - (self._order - 1) * self._scaled.step_power
        return np.ldexp(self._jumps[0, : -self._order] * self._factorial, power)

    def _solve_nearer(self, rows: RowArrays, row: int, beta: float) -> bool:
        """Solve a row with its far steps shortened, and tell whether that settles it.

        Lengthening steps that the solution already takes adds to its jumps without changing
        their signs. The optimality conditions then hold as before, with the same residual and V.
        """
        scaled, m, factorial = self._scaled, self._order, self._factorial
        data, known = scaled.data[row, :-1], scaled.weights > 0
        shift = rows.betas[row] / factorial / scaled.weights[known].min()
        levels, shorter = scaled.far_steps[row].levels(data, shift, m)
        if shorter is None:
            return False
        nearer = replace(self._problem, data=(known * (data - levels) + shorter)[None])
        solver = ActiveSet(nearer, self._tol, self._max_iter)
        beta = float(np.ldexp(beta, -scaled.data_powers[row]))
        solution, jumps = solver.solve(beta), solver.differences()
        added = divided_differences(levels - shorter, self._problem.nodes, m)
        if not solution.converged[0] or (np.sign(jumps) != np.sign(added))[added != 0].any():
            return False
        rows.values[row] = (solution.values[0] - shorter) + levels
        rows.jumps[row, :-m] = np.ldexp(jumps + added, (m - 1) * scaled.step_power) / factorial
        rows.duals[row, :-m] = np.ldexp(solver._duals[0, :-m], solver._scaled.data_powers[0])
        found = solution.objective[0] + beta * np.abs(added).sum(), solution.dual_gap[0]
        rows.reports[row, [OBJECTIVE, GAP]] = np.ldexp(found, -scaled.weight_power)
        rows.reports[row, [PASSES, FINISHED]] = solution.n_iter[0], True
        return True

    def _solve_long(self, row: RowArrays) -> None:
        """Solve one long row, in short calls and with a workspace that grows with its knots."""
        n, spline, capacity = row.jumps.shape[1], self._cached, _CACHED_KNOTS
        while not row.reports[0, FINISHED]:
            count = int(np.count_nonzero(row.jumps != 0))
            if count >= capacity:
                if spline is self._cached:
                    self._sweep_windows(row)
                    count = int(np.count_nonzero(row.jumps != 0))
                capacity = min(n, count + count // 4 + _CACHED_KNOTS)
                spline = allocate_spline(capacity, self._order)
            checkpoint()
            run_passes(
                self._mesh, row, spline, self._tol, self._limit, self._passes_per_call(n, count)
            )

    def _passes_per_call(self, n: int, count: int) -> int:
        """Return how many passes over ``n`` samples with ``count`` knots fit into one call."""
        return 1 + _WORK_PER_CALL // (self._order * (n + 20 * self._order * count))

    def _sweep_windows(self, row: RowArrays) -> None:
        """Find nearly all knots from overlapping windows, each solved as a signal of its own.

        A knot's influence dies out within a few knots, so the middle of a window is almost
        exact. A window stays in cache, and stops as soon as its own knots are right.
        """
        jumps, margin, done = row.jumps[0], 8 * self._order, 0
        while done < len(jumps):
            end = skip_knots(jumps, done, _WINDOW_KNOTS)
            low, high = skip_knots(jumps, done, -margin), skip_knots(jumps, end, margin)
            found, finished = self._solve_window(row, low, min(high + self._order, len(jumps)))
            jumps[done:end] = found[done - low : end - low]
            # A window that overflowed with knots is narrower when it is tried again.
            if finished or np.count_nonzero(jumps[done:end] != 0) < 2 * _WINDOW_KNOTS:
                done = end

    def _solve_window(self, row: RowArrays, low: int, high: int) -> tuple[Floats, bool]:
        """Return the jumps of the samples from ``low`` to ``high``, and whether they are final."""
        levels, nodes, weights, edge_weights = self._mesh
        padded_nodes = nodes[low : high + self._order]
        mesh = Mesh(levels, padded_nodes, weights[low:high], edge_weights[low:high])
        jumps, report = row.jumps[:, low:high].copy(), np.zeros((1, N_COLUMNS))
        values, duals = row.values[:, low:high], row.duals[:, low:high]
        data = row.data[:, low : high + 1]
        window = RowArrays(data, row.betas, jumps, values, duals, report)
        limit, per_call = (
            min(self._limit, _WINDOW_PASSES),
            self._passes_per_call(high - low, _WINDOW_KNOTS),
        )
        checkpoint()
        run_passes(mesh, window, self._cached, self._tol, limit, per_call)
        return jumps[0], bool(report[0, FINISHED])

    def _rescue(self, rows: RowArrays, row: int) -> None:
        """Look for a better proof of a row's solution, and then for a better solution.

        The passes' own proof needs V to many digits, which rounding denies where beta is tiny
        beside a long segment's sums. `SparseForm.gap` has the opposite weakness.
        """
        factorial, report, values = self._factorial, rows.reports[row], rows.values[row]
        jumps, duals = rows.jumps[row, : -self._order], rows.duals[row, : -self._order]
        form = trend_form(self._scaled, row, rows.betas[row] / factorial)
        dual = np.where(jumps, form.betas * np.sign(jumps), duals / factorial)
        objective = report[OBJECTIVE]
        gap = report[GAP] = np.fmin(report[GAP], form.gap(values, dual, jumps * factorial))
        stopped = report[PASSES] == self._max_iter
        if stopped or self._scaled.reached(objective, gap, max(self._tol, _EXACT)):
            return
        point = interior_point(form, self._tol, None)
        bound = np.fmax(objective - gap, point.objective - point.gap)
        if not objective <= (1 + _EXACT / 2) * point.objective:
            values[:], jumps[:] = point.unknowns, point.jumps / factorial
            objective = point.objective
        duals[:] = point.dual * factorial
        report[OBJECTIVE], report[GAP] = objective, max(objective - bound, 0)
        report[PASSES] += point.n_iter
