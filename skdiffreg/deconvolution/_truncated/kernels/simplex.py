"""The compiled steps of the simplex method for ``min |x|_1`` subject to ``M x = d``.

A vertex is a ``support`` of ``k`` columns ``B``, with ``x = B^-1 d`` on it. Any signs are
feasible, so there is no first phase. The vertex is optimal when the dual vector
``M' B^-T sign(x)`` lies within [-1, 1].
"""

import math

import numpy as np

from skdiffreg._core.running.jit import kernel, vector_kernel
from skdiffreg._core.typing import Floats, Indices

# A pivot this much smaller than its column would make the next basis nearly singular.
_SMALLEST_PIVOT = 1e-11
# Shortlisted columns enter until their violation has fallen to this share of the worst one.
_SHORTLIST_SHARE = 0.1


@vector_kernel
def _times(matrix: Floats, n_rows: int, vector: Floats, out: Floats) -> None:
    """Set the first ``n_rows`` entries of ``out = matrix @ vector``."""
    for i in range(n_rows):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] = total


@vector_kernel
def _transposed_times(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Set ``out = vector @ matrix``."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(vector)):
        weight = vector[i]
        for j in range(len(out)):
            out[j] += weight * matrix[i, j]


@kernel
def _largest(values: Floats, count: int) -> int:
    """Return the position of the largest modulus among the first ``count`` values."""
    best, size = 0, 0.0
    for i in range(count):
        if abs(values[i]) > size:
            best, size = i, abs(values[i])
    return best


@kernel
def _shortlist(dual: Floats, bound: float, places: Indices) -> int:
    """List the peaks of ``|dual|`` above ``bound``, as many as fit, with the highest first."""
    top = _largest(dual, len(dual))
    if not abs(dual[top]) > bound:
        return 0
    places[0], count = top, 1
    for j in range(len(dual)):
        size = abs(dual[j])
        if size > bound and j != top and count < len(places):
            rises = j == 0 or size > abs(dual[j - 1])
            if rises and (j == len(dual) - 1 or size >= abs(dual[j + 1])):
                places[count] = j
                count += 1
    return count


@kernel
def _long_step(x: Floats, signs: Floats, direction: Floats, slope: float) -> tuple[int, float]:
    """Minimise ``t + |x - t direction|_1``, whose slope at 0 is negative.

    Entries that cross zero on the way change their sign. Return the entry at which the slope
    turns, or -1 if rounding hides it, and the length of the step.
    """
    smallest = _SMALLEST_PIVOT * abs(direction[_largest(direction, len(direction))])
    leaving, length = -1, 0.0
    while slope < 0:
        nearest, distance = -1, math.inf
        for i in range(len(x)):
            if direction[i] * signs[i] > smallest and x[i] / direction[i] < distance:
                nearest, distance = i, x[i] / direction[i]
        if nearest < 0:
            break
        leaving, length = nearest, distance
        signs[leaving] = -signs[leaving]
        slope += 2 * abs(direction[leaving])
    return leaving, length


@vector_kernel
def _exchange(
    inverse: Floats, column: Floats, leaving: int, signs: Floats, multipliers: Floats, row: Floats
) -> None:
    """Update ``B^-1`` and ``signs @ B^-1`` when ``B @ column`` replaces column ``leaving``."""
    for j in range(len(row)):
        row[j] = inverse[leaving, j] / column[leaving]
        multipliers[j] = 0.0
    for i in range(len(row)):
        weight, sign = column[i] - (1.0 if i == leaving else 0.0), signs[i]
        for j in range(len(row)):
            inverse[i, j] -= weight * row[j]
            multipliers[j] += sign * inverse[i, j]


@kernel
def pivot(
    matrix: Floats,
    support: Indices,
    inverse: Floats,
    x: Floats,
    signs: Floats,
    slack: float,
    max_pivots: int,
) -> tuple[int, bool]:
    """Improve a vertex in place; return the number of pivots, and whether none is left to make.

    Pricing all columns costs ``k n``, and a pivot only ``k**2``. So each pricing shortlists the
    peaks of the dual vector, and several pivots draw on that list.
    """
    k, n = matrix.shape
    multipliers, column, direction, dual = np.empty(k), np.empty(k), np.empty(k), np.empty(n)
    places, columns, prices = np.empty(k, np.int64), np.empty((k, k)), np.empty(k)
    scratch, pivots = np.empty(k), 0
    while pivots < max_pivots:
        # Price every column: dual = M' B^-T sign(x).
        _transposed_times(inverse, signs, multipliers)
        _transposed_times(matrix, multipliers, dual)
        # On the support the dual equals the signs, which shows how far it can be trusted.
        margin = slack
        for i in range(k):
            margin = max(margin, 4 * abs(dual[support[i]] - signs[i]))
        count = _shortlist(dual, 1 + margin, places)
        if count == 0:
            return pivots, True
        for c in range(count):
            prices[c] = dual[places[c]]
            for i in range(k):
                columns[c, i] = matrix[i, places[c]]

        # Bring in the worst violator, and price only the shortlist again.
        bound = 1 + max(margin, _SHORTLIST_SHARE * (abs(prices[0]) - 1))
        best = _largest(prices, count)
        while abs(prices[best]) > bound and pivots < max_pivots:
            sign = math.copysign(1.0, prices[best])
            _times(inverse, k, columns[best], column)
            for i in range(k):
                direction[i] = sign * column[i]
            leaving, length = _long_step(x, signs, direction, 1 - abs(prices[best]))
            if leaving < 0:
                return pivots, True
            for i in range(k):
                x[i] -= length * direction[i]
            support[leaving], x[leaving], signs[leaving] = places[best], sign * length, sign
            _exchange(inverse, column, leaving, signs, multipliers, scratch)
            pivots += 1
            _times(columns, count, multipliers, prices)
            best = _largest(prices, count)
    return pivots, False


@kernel
def eliminate(rows: Floats, n_columns: int, negligible: float, cleared: np.ndarray) -> None:
    """Zero the first ``n_columns`` of as many rows as possible, by rotations with earlier rows.

    ``cleared`` marks those rows. Each other row is the pivot of one column.
    """
    pivots = np.empty(n_columns, np.int64)
    for column in range(n_columns):
        pivots[column] = -1
    for i in range(len(rows)):
        cleared[i] = True
        for column in range(n_columns):
            p = pivots[column]
            if p >= 0:
                radius = math.hypot(rows[p, column], rows[i, column])
                cos, sin = rows[p, column] / radius, rows[i, column] / radius
                for j in range(rows.shape[1]):
                    upper, lower = rows[p, j], rows[i, j]
                    rows[p, j], rows[i, j] = cos * upper + sin * lower, cos * lower - sin * upper
            elif abs(rows[i, column]) > negligible:
                pivots[column], cleared[i] = i, False
                break
