"""The direct solver for order 1 without gradient fit, in linear time.

The running sum of u is the shortest string through a tube of radius beta around the running
sum of f. Kernels take an empty ``weights`` to mean that all are 1.
"""

from typing import Any

import numpy as np

from skdiffreg._jit import kernel
from skdiffreg._typing import Floats, Mask
from skdiffreg.denoising.signals._problem import Problem, Solution

_EPS = float(np.finfo(np.float64).eps)
_ONE, _SHORT = np.uintp(1), np.uintp(8)  # Unsigned: an index that might be negative is slow.
_REVISITS = 32  # Per sample: about what the slower method with a guarantee costs.


def taut_string(problem: Problem, beta: float, tol: float, *, diagnostics: bool) -> Solution:
    """Minimise eq. (4) for order 1 and alpha 0."""
    data, (n_rows, n) = problem.data, problem.data.shape
    weights = np.empty(0) if problem.weights is None else problem.weights
    values = np.empty((n_rows, n))
    objective, gap, converged = np.zeros(n_rows), np.zeros(n_rows), np.ones(n_rows, bool)
    _solve_rows(data, weights, beta, values)
    is_knot = np.not_equal(values[:, 1:], values[:, :-1], order="C")
    if diagnostics:
        _certify(data, weights, beta, values, tol, is_knot, objective, gap, converged)
    return Solution(values, is_knot, objective, gap, np.ones(n_rows, np.intp), converged)


def straight_string_radius(problem: Problem) -> float:
    """Return the radius of the narrowest tube that the first row's string crosses unbent."""
    weights, rises = problem.weights, problem.data[0] - problem.data[0, 0]
    rises -= np.average(rises, weights=weights)
    return float(np.abs(np.cumsum(rises if weights is None else weights * rises)[:-1]).max())


@kernel
def _solve_rows(data: Floats, weights: Floats, beta: float, values: Floats) -> None:
    for row in range(len(data)):
        start, height = _pull_string(data[row], weights, beta, values[row])
        if start < data.shape[1]:
            _clip_derivatives(data[row, start:], weights[start:], beta, height, values[row, start:])


@kernel
def _pull_string(f: Floats, weights: Floats, beta: float, u: Floats) -> tuple[int, float]:
    """From each contact, narrow the funnel of slopes that stay in the tube until it closes.

    The string then bends where the violated side of the funnel was set. Samples beyond the bend
    are read again, which is quadratic on smooth data. So this gives up when that costs too much,
    and returns the last contact and the tube's centre above the string there.
    """
    n, start, height = np.uintp(len(f)), np.uintp(0), 0.0
    reached, visits = start, 0
    while start < n and visits <= _REVISITS * np.intp(start) + 4 * len(f):
        level = f[start]  # Sums are taken from here, so that an offset costs no digits.
        i, total, width = start, height, 0.0
        low, high, low_at, high_at = -np.inf, np.inf, start, start
        if reached > start + _SHORT:
            # Up to where the funnel closed, only the wall that was touched can be met again.
            side = 1.0 if height < 0 else -1.0
            low_at, slope, total, width = _nearest_corner(f, weights, start, reached, side)
            low, high = (-np.inf, slope) if height < 0 else (slope, np.inf)
            i, total, high_at = reached, total + height, low_at
        while True:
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
        end, slope, height = (high_at, high, -beta) if floor > high else (low_at, low, beta)
        _fill(u, start, end + _ONE, level + slope)
        start, reached, visits = end + _ONE, i, visits + int(np.intp(i - start))
    return int(np.intp(start)), height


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
    if start + _SHORT <= np.uintp(len(u)):
        for k in range(_SHORT):
            u[start + k] = value
        start += _SHORT
    for i in range(start, stop):
        u[i] = value


@kernel
def _clip_derivatives(f: Floats, weights: Floats, beta: float, height: float, u: Floats) -> None:
    """Solve by dynamic programming, in linear time on any data.

    The least cost of the samples so far, as a function of the next value, has a piecewise
    linear derivative clipped to [-beta, beta]. Its corners are kept in a double-ended queue.
    """
    n, level = len(f), f[0]
    corner, bend = np.empty(2 * n + 2), np.empty(2 * n + 2)
    upper = np.empty(n)  # The lower bounds wait in u.
    first, stop = n + 1, n + 1
    for i in range(n):
        weight, value = weights[i] if len(weights) else 1.0, f[i] - level
        left, right = (-beta, beta) if i else (-height, -height)
        radius = beta if i < n - 1 else 0.0
        # Walk in from the left to where the derivative is -radius.
        slope, at, derivative = weight, value, left
        while first < stop and derivative + slope * (corner[first] - at) < -radius:
            derivative += slope * (corner[first] - at)
            at, slope = corner[first], max(slope + bend[first], weight)
            first += 1
        first -= 1
        u[i] = corner[first] = at - (radius + derivative) / slope
        bend[first] = slope
        # And from the right to where it is +radius.
        slope, at, derivative = weight, value, right
        while first + 1 < stop and derivative + slope * (corner[stop - 1] - at) > radius:
            stop -= 1
            derivative += slope * (corner[stop] - at)
            at, slope = corner[stop], max(slope - bend[stop], weight)
        upper[i] = corner[stop] = at + (radius - derivative) / slope
        bend[stop] = -slope
        stop += 1
    value = u[n - 1]
    for i in range(n - 1, -1, -1):
        value = max(min(value, upper[i]), u[i])
        u[i] = level + value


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
