"""The direct solver for order 1 without gradient fit, in linear time.

The running sum of u is the shortest string through a tube of radius beta around the running
sum of f. Kernels take an empty ``weights`` to mean that all are 1.
"""

from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.running.jit import inlined_step, kernel, unsigned
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._signals.problem import SignalProblem, SignalSolution

_EPS = float(np.finfo(np.float64).eps)
_ONE = unsigned(1)
_SHORT = unsigned(8)  # Over so few samples, blind work costs less than a branch.
_REVISITS = 10  # Reading a sample this often costs about as much as putting it in a hull.
_MAX_SHED = 16  # A hull's sums are taken anew before subtraction has cost them many digits.
_MEAN, _WIDTH, _LAST = range(3)  # The columns of the pools.


class _Hull(NamedTuple):
    """The convex hull of a wall, as pools of samples whose means rise: rows first to stop."""

    first: Any
    stop: Any
    end: Any  # The first sample beyond it.
    side: float  # The sign in which its means and its total are counted, from `level`.
    level: float
    total: float
    width: float
    shed: float  # The width of the pools that were dropped.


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
    if diagnostics:
        _certify(data, weights, beta, values, tol, is_knot, objective, gap, converged)
    return SignalSolution(values, is_knot, objective, gap, np.ones(n_rows, np.intp), converged)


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
    credit, hull = 0, _Hull(start, start, start, 0.0, 0.0, 0.0, 0.0, 0.0)
    while start < n:
        level = f[start]  # Sums are taken from here, so that an offset costs no digits.
        i, total, width = start, height, 0.0
        low, high, low_at, high_at = -np.inf, np.inf, start, start
        if reached > start + _SHORT:
            # Find the nearest corner of the wall among the samples that the funnel has passed.
            side = 1.0 if height < 0 else -1.0
            # While the string follows one wall, each fresh sample pays for some rereading.
            fresh, reread = int(np.intp(reached - max(reread, start))), reached
            credit = _REVISITS * fresh + (credit if fresh < np.intp(reached - start) else 0)
            if start < hull.end or credit < 0:
                hull = _extend_hull(f, weights, start, reached, side, pools, hull)
                level, total, width = hull.level, side * hull.total, hull.width
                low_at, slope = unsigned(pools[hull.first, _LAST]), side * pools[hull.first, _MEAN]
            else:
                low_at, slope, total, width = _nearest_corner(f, weights, start, reached, side)
                credit -= int(np.intp(reached - start))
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
def _extend_hull(
    f: Floats, weights: Floats, start: Any, end: Any, side: float, pools: Floats, hull: _Hull
) -> _Hull:
    """Drop the pools before ``start``, and add the samples up to ``end``."""
    first, stop, begin, _, level, total, width, shed = hull
    while start < begin and pools[first, _LAST] < start:
        mass = pools[first, _WIDTH]
        total, width = total - pools[first, _MEAN] * mass, width - mass
        first, shed = first + _ONE, shed + mass
    fits = start < begin and side == hull.side and pools[first - _ONE, _LAST] + 1 == start
    if not fits or shed > _MAX_SHED * width:
        first, stop, begin, level, total, width, shed = _ONE, _ONE, start, f[start], 0.0, 0.0, 0.0
        pools[0, _LAST] = start - 1.0
    for i in range(begin, end):
        mass = weights[i] if len(weights) else 1.0
        rise = side * mass * (f[i] - level)
        total, width = total + rise, width + mass
        while stop > first and rise <= pools[stop - _ONE, _MEAN] * mass:
            stop -= _ONE
            rise, mass = rise + pools[stop, _MEAN] * pools[stop, _WIDTH], mass + pools[stop, _WIDTH]
        pools[stop, _MEAN], pools[stop, _WIDTH], pools[stop, _LAST] = rise / mass, mass, i
        stop += _ONE
    return _Hull(first, stop, end, side, level, total, width, shed)


@kernel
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


@kernel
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
    primal minus dual objective (19) is half the weighted square of what these moves change.
    """
    n = data.shape[1]
    for row in range(len(data)):
        f, u = data[row], values[row]
        unit = 1e-300  # Squares are taken in this unit, so that they cannot overflow.
        for i in range(n):
            unit = max(unit, abs(f[i]))
        misfit = penalty = gap = dual = mass = 0.0
        for i in range(n):
            weight = weights[i] if len(weights) else 1.0
            jump = u[i + 1] - u[i] if i < n - 1 else 0.0
            knot = abs(jump) > 8 * _EPS * unit
            if i < n - 1:
                is_knot[row, i] = knot
            free = dual + weight * (u[i] - f[i])
            dual = beta * np.sign(jump) if knot else min(max(free, -beta), beta)
            dual = dual if i < n - 1 else 0.0
            misfit += weight * ((u[i] - f[i]) / unit) ** 2
            penalty += abs(jump) / unit if knot else 0.0
            gap += ((dual - free) / unit) ** 2 / weight / 2
            mass += weight
        objective = misfit / 2 + penalty * beta / unit
        gap = min(gap, objective) + 16 * _EPS * objective
        converged[row] = gap <= tol * objective + mass * n * (8 * _EPS) ** 2
        objectives[row], gaps[row] = objective * unit * unit, gap * unit * unit
