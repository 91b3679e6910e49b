"""The dual V of eq. (19) for a fitted spline: where it leaves the tube, and what it proves."""

from skdiffreg._core.running.bare import local_square, local_vector
from skdiffreg._core.running.jit import kernel_step
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.kernels.fit import EPS, ActiveSpline, Mesh

NO_VIOLATOR = 0


@kernel_step
def _restart_sums(mesh: Mesh, spline: ActiveSpline, s: int, partial: Floats, sums: Floats) -> None:
    """Find the running sums of the residual at the start of segment s.

    ``partial[j]`` is what earlier segments gave to the normal equation of B-spline s + j, and
    equals ``-sums @ basis[s, :, j]``. So nearby data alone fixes the sums, and rounding does not
    build up along the signal. Undoing `build_basis` makes that system triangular.
    """
    m = len(mesh.levels)
    system = local_square(mesh.levels)  # Row m - 1 is the right-hand side.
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
def _rounding_of_dual(mesh: Mesh, beta: float, spline: ActiveSpline, s: int) -> float:
    """Estimate by how much rounding can move V on segment s."""
    m = len(mesh.levels)
    size = 0.0
    for j in range(m):
        size += spline.mass[s + j] * spline.scale[s + j]
    for level in range(m - 1):
        widest = 0.0
        for j in range(m - 1 - level):
            widest = max(widest, spline.areas[s + j, level])
        size *= widest
    return EPS * (2 * size + 64 * beta)


@kernel_step
def _walk_segment(
    mesh: Mesh, f: Floats, spline: ActiveSpline, s: int, start: Floats, u: Floats, dual: Floats
) -> tuple[float, float]:
    """Write u and V along segment s, from the running sums at its ``start``.

    Returns its share of (f - u)' A (f - u), and the largest |V| before the next knot.
    """
    m, x, edges = len(mesh.levels), mesh.nodes, mesh.edge_weights
    a, b = spline.start[s], spline.start[s + 1]
    sums, state = local_vector(mesh.levels), local_vector(mesh.levels)
    roots = local_vector(mesh.levels)
    for q in range(m):  # Copies that no other function sees can stay in registers.
        sums[q], state[q], roots[q] = start[q], spline.state[s, q], x[a + q]
    if m == 1 and s > 0:  # At order 1, V also holds the gradient fit's term.
        sums[0] -= edges[a - 1] * (f[a] - f[a - 1] - spline.jump[s])
    value, misfit, worst, height = state[0], 0.0, 0.0, 0.0
    for i in range(a, b):
        # The next value of u, by Horner's rule in the Newton basis.
        following = spline.state[s + 1, 0] if m == 1 and i == b - 1 else state[m - 1]
        for q in range(m - 2, -1, -1):
            following = state[q] + following * (x[i + 1] - roots[q])
        residual = f[i] - value
        change = f[i + 1] - following - residual
        flux = edges[i] * change
        misfit += mesh.weights[i] * residual * residual + flux * change
        # Each level sums the one below it, and the last is V.
        sums[0] -= mesh.weights[i] * residual
        for q in range(1, m):
            sums[q] -= (x[i + q] - x[i]) * (sums[q - 1] + (flux if q == 1 else 0.0))
        worst = abs(height) if abs(height) > worst else worst  # It lags, to skip the knot.
        height = sums[m - 1] + (flux if m == 1 else 0.0)
        u[i], dual[i], value = value, height, following
    return misfit, worst


@kernel_step
def _carry(mesh: Mesh, beta: float, spline: ActiveSpline, s: int, partial: Floats) -> None:
    """Add segment s to ``partial``, and move that on to the B-splines of the next segment."""
    m, excess = len(mesh.levels), local_vector(mesh.levels)
    for q in range(m):
        excess[q] = spline.moments[s, q]
        for r in range(m):
            excess[q] -= spline.gram[s, q, r] * spline.state[s, r]
    excess[m - 1] += beta * (spline.sign[s + 1] - spline.sign[s])
    for j in range(m - 1):
        partial[j] = partial[j + 1]
        for q in range(m):
            partial[j] += excess[q] * spline.basis[s, q, j + 1]


@kernel_step
def scan(
    mesh: Mesh, f: Floats, beta: float, spline: ActiveSpline, count: int, u: Floats, dual: Floats
) -> tuple[float, float, int]:
    """Write u and V, mark each segment's worst violator; return objective, gap and their count.

    V solves D'V = A(f - u), which makes it the m-th running sum of the residual.
    """
    m, n = len(mesh.levels), len(mesh.weights)
    partial, sums = local_vector(mesh.levels), local_vector(mesh.levels)
    misfit, penalty, mismatch, peak, violators = 0.0, 0.0, 0.0, beta, 0
    for s in range(count):
        _restart_sums(mesh, spline, s, partial, sums)
        sums[m - 1] = beta * spline.sign[s]
        share, worst = _walk_segment(mesh, f, spline, s, sums, u, dual)
        _carry(mesh, beta, spline, s, partial)
        last = spline.start[s + 1] - 1
        misfit, peak = misfit + share, max(peak, worst)
        mismatch = max(mismatch, abs(dual[last] - beta * spline.sign[s + 1]))
        penalty += abs(spline.jump[s])
        spline.violator[s] = NO_VIOLATOR
        if worst > beta and worst > beta + _rounding_of_dual(mesh, beta, spline, s):
            for i in range(spline.start[s], last if last < n - m else n - m):
                if abs(dual[i]) >= worst:
                    spline.violator[s], violators = i + 1, violators + 1
                    break
    # Scaled into the tube, V is feasible for (19). How far it misses +-beta at the knots
    # measures the error of the fit, and counts against it.
    scale = beta / (peak + mismatch)
    gap = (1 - scale) ** 2 * misfit / 2 + (beta - scale * (beta - mismatch)) * penalty
    return misfit / 2 + beta * penalty, gap, violators
