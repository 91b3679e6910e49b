"""The dual V of a fitted spline: where it leaves the tube, and what it proves."""

import numpy as np

from skdiffreg._jit import kernel_step, local_matrix, local_vector
from skdiffreg._typing import Floats
from skdiffreg.denoising.signals._kernels._fit import EPS, ONE, Mesh, Spline, jump_at

NO_VIOLATOR = 0


@kernel_step
def _restart_sums(mesh: Mesh, spline: Spline, s: int, partial: Floats, sums: Floats) -> None:
    """Find the running sums of the residual at the start of segment s.

    ``partial[j]`` is what earlier segments gave to the normal equation of B-spline s + j, and
    equals ``-sums @ basis[s, :, j]``. So nearby data alone fixes the sums, and rounding does not
    build up along the signal. Undoing `_build_basis` makes that system triangular.
    """
    m = len(mesh.levels)
    system = local_matrix(mesh.levels)  # Row m - 1 is the right-hand side.
    for j in range(m):
        system[m - 1, j] = -partial[j]
        for q in range(m - 1):
            system[q, j] = spline.basis[s, q, j]
    for level in range(m - 1):
        sums[level] = 0.0
        for j in range(m):
            if j < m - level:
                sums[level] += system[m - 1, j]
        for j in range(m):
            system[m - 1, j] -= sums[level] * system[level, j]
        for q in range(m):
            running = 0.0
            for j in range(m - 1):
                if q > level and j < m - 1 - level:
                    running -= system[q, j]
                    system[q, j] = running * spline.areas[s + j, level]


@kernel_step
def _rounding_of_dual(mesh: Mesh, beta: float, spline: Spline, s: int) -> float:
    """Estimate by how much rounding can move V on segment s."""
    m = len(mesh.levels)
    size = 0.0
    for j in range(m):
        size += spline.mass[s + j] * (1.0 + abs(spline.coef[s + j]))
    for level in range(m - 1):
        widest = 0.0
        for j in range(m - 1 - level):
            widest = max(widest, spline.areas[s + j, level])
        size *= widest
    return EPS * (2 * size + 64 * beta)


@kernel_step
def scan(
    mesh: Mesh, f: Floats, beta: float, spline: Spline, count: int, u: Floats, dual: Floats
) -> tuple[float, float, int]:
    """Write u and V, mark each segment's worst violator; return objective, gap and their count.

    V solves D'V = A(f - u), which makes it the m-th running sum of the residual.
    """
    m, n, x, edges = len(mesh.levels), len(mesh.weights), mesh.nodes, mesh.edge_weights
    roots, restart = local_vector(mesh.levels), local_vector(mesh.levels)
    partial, sums = local_vector(mesh.levels), local_vector(mesh.levels)
    state, excess = local_vector(mesh.levels), local_vector(mesh.levels)
    misfit = penalty = peak = mismatch = 0.0
    violators = 0
    for s in range(count):
        a, b = np.uintp(spline.start[s]), np.uintp(spline.start[s + 1])
        _restart_sums(mesh, spline, s, partial, restart)
        for q in range(m):  # Copies that no other function sees can stay in registers.
            sums[q], state[q], roots[q] = restart[q], spline.state[s, q], x[a + np.uintp(q)]
        sums[m - 1] = beta * spline.sign[s]
        if m == 1 and s > 0:
            sums[0] -= edges[a - ONE] * (f[a] - f[a - ONE] - jump_at(mesh, spline, s))
        value, worst, height = state[0], beta, 0.0
        for i in range(a, b):
            following = state[m - 1]
            for q in range(m - 2, -1, -1):
                following = state[q] + following * (x[i + ONE] - roots[q])
            residual = f[i] - value
            change = f[i + ONE] - following - residual
            flux = edges[i] * change
            misfit += mesh.weights[i] * residual * residual + flux * change
            sums[0] -= mesh.weights[i] * residual
            for q in range(1, m):
                sums[q] -= (x[i + np.uintp(q)] - x[i]) * (sums[q - 1] + (flux if q == 1 else 0.0))
            worst = abs(height) if abs(height) > worst else worst  # It lags, to skip the knot.
            height = sums[m - 1] + (flux if m == 1 else 0.0)
            u[i], dual[i], value = value, height, following
        if m == 1 and s < count - 1:  # The last edge also holds the jump.
            jump = jump_at(mesh, spline, s + 1)
            dual[b - ONE] -= edges[b - ONE] * jump
            misfit += edges[b - ONE] * jump * (jump - 2 * (f[b] - f[b - ONE]))
        peak = max(peak, worst)
        mismatch = max(mismatch, abs(dual[b - ONE] - beta * spline.sign[s + 1]))
        penalty += abs(jump_at(mesh, spline, s)) if s else 0.0
        spline.violator[s] = NO_VIOLATOR
        if worst > beta and worst > beta + _rounding_of_dual(mesh, beta, spline, s):
            for i in range(a, min(b - ONE, np.uintp(n - m))):
                if abs(dual[i]) >= worst:
                    spline.violator[s], violators = i + ONE, violators + 1
                    break
        for q in range(m):
            excess[q] = spline.moments[s, q]
            for r in range(m):
                excess[q] -= spline.gram[s, q, r] * state[r]
        excess[m - 1] += beta * (spline.sign[s + 1] - spline.sign[s])
        for j in range(m):
            partial[j] = partial[j + 1] if j < m - 1 else 0.0
            for q in range(m if j < m - 1 else 0):
                partial[j] += excess[q] * spline.basis[s, q, j + 1]
    # Scaled into the tube, V is feasible for (19). How far it misses the wall at the knots
    # measures the error of the fit, and counts against it.
    scale = beta / (peak + mismatch)
    gap = (1 - scale) ** 2 * misfit / 2 + (beta - scale * (beta - mismatch)) * penalty
    return misfit / 2 + beta * penalty, gap, violators
