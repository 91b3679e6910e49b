"""The direct solver for order 1 without gradient fit, in linear time.

The running sum of u is the shortest string through a tube of radius beta around the running
sum of f. Kernels take an empty ``weights`` to mean that all are 1.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from skdiffreg._core.running.jit import inlined_step, kernel, unsigned
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._signals.large_numbers import HEAVY
from skdiffreg.denoising._signals.problem import LOCALITY, SignalProblem, SignalSolution
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL
from skdiffreg.denoising._signals.solvers.active_set import ActiveSet

_EPS = float(np.finfo(np.float64).eps)
_ONE = unsigned(1)
_SHORT = unsigned(8)  # Over so few samples, blind work costs less than a branch.
_REVISITS = 10  # Reading a sample this often costs about as much as putting it in a hull.
_MAX_SHED = 16  # A hull's sums are taken anew before subtraction has cost them many digits.
_RISE, _MASS, _LAST = range(3)  # The columns of the pools.
# The range of V over beta, at a fall and a rise that are no knots, then at such knots.
_TUBE = np.array([[-1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [1.0, 1.0]])


def taut_string(
    problem: SignalProblem, beta: float, tol: float, *, diagnostics: bool
) -> SignalSolution:
    """Minimise eq. (4) for order 1 and alpha 0."""
    data, (n_rows, n) = problem.data, problem.data.shape
    weights = np.empty(0) if problem.weights is None else problem.weights
    values = np.empty((n_rows, n))
    objective, gap, converged = np.zeros(n_rows), np.zeros(n_rows), np.ones(n_rows, bool)
    _solve_rows(data, weights, beta, values)
    is_knot = np.not_equal(values[:, 1:], values[:, :-1], order="C")
    if diagnostics or (len(weights) and weights.max() > HEAVY * weights.min()):
        _certify(data, weights, beta, values, tol, is_knot, objective, gap, converged)
    solution = SignalSolution(values, is_knot, objective, gap, np.ones(n_rows, np.intp), converged)
    if not converged.all():  # A large offset or weight has cost digits that the active set keeps.
        short = ~converged
        again = ActiveSet(
            replace(problem, data=data[short]), tol if tol != DEFAULT_TOL else None
        ).solve(beta)
        again = again._replace(is_knot=again.is_knot[:, :-1])
        for name in SignalSolution._fields[:-1]:  # There is no season.
            getattr(solution, name)[short] = getattr(again, name)
    return solution


def straight_string_radius(problem: SignalProblem) -> float:
    """Return the radius of the narrowest tube that the first row's string crosses unbent."""
    weights, rises = problem.weights, problem.data[0] - problem.data[0, 0]
    rises -= np.average(rises, weights=weights)
    return float(np.abs(np.cumsum(rises if weights is None else weights * rises)[:-1]).max())


@kernel
def _solve_rows(data: Floats, weights: Floats, beta: float, values: Floats) -> None:
    """Pull each row's string."""
    pools = np.empty((data.shape[1] + 1, 3))  # Seldom more than the first few are touched.
    for row in range(len(data)):
        _pull_string(data[row], weights, beta, pools, values[row])


@kernel
def _pull_string(f: Floats, weights: Floats, beta: float, pools: Floats, u: Floats) -> None:
    """From each contact, narrow the funnel of slopes that stay in the tube until it closes.

    The string then bends where the violated side of the funnel was set, and up to where the
    funnel closed it can meet only that wall again. Reading those samples anew is fastest on
    noise, but quadratic on smooth data. So once that has cost enough, the wall's hull is kept.
    """
    n, start, height = unsigned(len(f)), unsigned(0), 0.0
    reached = reread = start
    credit: Any = 0
    while start < n:
        level = f[start]  # Sums are taken from here, so that an offset costs no digits.
        i, total, width = start, height, 0.0
        low, high, low_at, high_at = -np.inf, np.inf, start, start
        if reached > start + _SHORT:
            # Find the nearest corner of the wall among the samples that the funnel has passed.
            side = 1.0 if height < 0 else -1.0
            # While the string follows one wall, each fresh sample pays for some rereading.
            fresh, reread = np.intp(reached - (reread if reread > start else start)), reached
            credit = _REVISITS * fresh + (credit if fresh < np.intp(reached - start) else 0)
            if credit < 0:
                start = reached = _follow_wall(f, weights, beta, start, reached, side, pools, u)
                continue
            low_at, slope, total, width = _nearest_corner(f, weights, start, reached, side)
            credit -= np.intp(reached - start)
            low, high = (-np.inf, slope) if height < 0 else (slope, np.inf)
            i, total, high_at = reached, total + height, low_at
        while True:  # Narrow the funnel.
            weight = weights[i] if len(weights) else 1.0
            total, width = total + weight * (f[i] - level), width + weight
            if i == n - _ONE:  # The string ends on the tube's centre.
                floor = ceiling = total / width
                low, low_at = (floor, i) if low <= floor <= high else (low, low_at)
                break
            inverse = 1 / width
            floor, ceiling = (total - beta) * inverse, (total + beta) * inverse
            if (floor > high) | (ceiling < low):
                break
            low_at, high_at = i if floor >= low else low_at, i if ceiling <= high else high_at
            low, high = floor if floor > low else low, ceiling if ceiling < high else high
            i += _ONE
        # Bend where the violated side was set.
        end, slope, height = (high_at, high, -beta) if floor > high else (low_at, low, beta)
        _fill(u, start, end + _ONE, level + slope)
        start, reached = end + _ONE, i


@inlined_step
def _follow_wall(
    f: Floats,
    weights: Floats,
    beta: float,
    start: Any,
    reached: Any,
    side: float,
    pools: Floats,
    u: Floats,
) -> Any:
    """Lay the string along one wall for as long as it surely stays there; return the last contact.

    The wall's convex hull is a queue of pools of samples whose means rise, in the sign ``side``.
    The string runs along the first pool once the other wall cuts that pool's line.
    """
    n, level, first, stop = unsigned(len(f)), f[start], _ONE, _ONE
    total = width = shed = 0.0
    unit = 1 / weights[start] if len(weights) else 1.0  # So that products of sums stay in range.
    for i in range(start, n):
        mass = weights[i] * unit if len(weights) else 1.0
        rise, clearance = side * mass * (f[i] - level), 2 * beta * unit
        if i == n - _ONE:  # The string ends on the tube's centre, with every pool that is left.
            rise, clearance = rise - beta * unit, -np.inf
        total, width = total + rise, width + mass
        while stop > first and rise * pools[stop - _ONE, _MASS] <= pools[stop - _ONE, _RISE] * mass:
            stop -= _ONE
            rise, mass = rise + pools[stop, _RISE], mass + pools[stop, _MASS]
        if stop == first and i >= reached:  # The other wall may come first.
            break
        pools[stop, _RISE], pools[stop, _MASS], pools[stop, _LAST] = rise, mass, i
        stop += _ONE
        while (
            first < stop and (total - clearance) * pools[first, _MASS] > pools[first, _RISE] * width
        ):
            rise, mass = pools[first, _RISE], pools[first, _MASS]
            end = unsigned(np.intp(pools[first, _LAST])) + _ONE
            _fill(u, start, end, level + side * rise / mass)
            total, width, shed = total - rise, width - mass, shed + mass
            start, first = end, first + _ONE
        if shed > _MAX_SHED * width:
            break
    return start


@inlined_step
def _nearest_corner(f: Floats, weights: Floats, start: Any, stop: Any, side: float) -> tuple:
    """From a contact, find the flattest way along its wall: where, how steep, and the sums."""
    level, total, width = f[start], 0.0, 0.0
    flattest, where = 0.0, start
    for i in range(start, stop):
        weight = weights[i] if len(weights) else 1.0
        total, width = total + weight * (f[i] - level), width + weight
        slope = side * total / width
        where, flattest = i if slope <= flattest else where, slope if slope < flattest else flattest
    return where, side * flattest, total, width


@inlined_step
def _fill(u: Floats, start: Any, stop: Any, value: float) -> None:
    """Fill a run; writing ahead by a fixed count spares short runs a mispredicted branch."""
    if start + _SHORT <= unsigned(len(u)):
        for k in range(_SHORT):
            u[start + k] = value
        start += _SHORT
    for i in range(start, stop):
        u[i] = value


@kernel
def _certify(
    data: Floats,
    weights: Floats,
    beta: float,
    values: Floats,
    tol: float,
    is_knot: Mask,
    objectives: Floats,
    gaps: Floats,
    converged: Mask,
) -> None:
    """Find each row's objective and duality gap, and unmark the knots that are only rounding.

    V is the running sum of u - f, clipped to the tube and put on its wall at each jump. Then
    primal minus dual objective (19) is half the weighted square of what these moves change, plus
    what V leaves unpaid of the jumps that are not knots.
    """
    n, lightest = data.shape[1], weights[0] if len(weights) else 1.0
    for weight in weights:
        lightest = min(lightest, weight)
    for row in range(len(data)):
        f, u = data[row], values[row]
        least = most = f[0]
        for value in f:
            least, most = min(least, value), max(most, value)
        unit = max(most, -least, 1e-300)  # Squares are taken in this unit, lest they overflow.
        spread, per_unit = max(most / 2 - f[0] / 2, f[0] / 2 - least / 2), 1 / unit
        misfit = penalty = gap = dual = 0.0
        for i in range(n):
            weight, following = weights[i] if len(weights) else 1.0, min(i + 1, n - 1)
            jump, nearby = u[following] - u[i], abs(f[i]) + abs(u[i]) + abs(f[following])
            knot = abs(jump) / _EPS > 2 * abs(u[i]) + 16 * min(spread, LOCALITY * nearby)
            free, side = dual + weight * (u[i] - f[i]), np.copysign(1.0, jump)
            dual = 0.0
            if i < n - 1:
                # A knot closes the tube onto one wall. The table spares a mispredicted branch.
                case = unsigned(2 * knot + (jump > 0))
                low, high = beta * _TUBE[case, 0], beta * _TUBE[case, 1]
                is_knot[row, i], dual = knot, min(max(free, low), high)
            misfit += weight * ((u[i] - f[i]) * per_unit) ** 2
            size, moved = abs(jump) * per_unit, ((dual - free) * per_unit) ** 2 / 2
            unpaid = size * (beta - side * dual) * per_unit
            penalty += size
            gap += unpaid + (moved / weight if len(weights) else moved)
        objective = misfit / 2 + penalty * beta / unit
        gap = min(gap, objective) + 16 * _EPS * objective
        invisible = lightest * (16 * _EPS * n * (spread / unit)) ** 2
        converged[row] = gap <= tol * objective + invisible
        objectives[row], gaps[row] = objective * unit * unit, gap * unit * unit
