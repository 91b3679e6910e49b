"""Gaussian elimination for the banded, indefinite systems of interior-point methods.

Row i of a ``band`` holds columns i - half to i + half. Its factors ``lu`` need ``3 * half + 1``
columns, since pivoting widens the upper triangle.
"""

from skdiffreg._core.running.jit import kernel
from skdiffreg._core.typing import Floats, Indices


@kernel
def factorise(lu: Floats, pivots: Indices, half: int) -> None:
    """Eliminate with row pivoting. Row i of ``lu`` holds columns i - half to i + 2 half."""
    size = len(lu)
    for k in range(size):
        below, right = min(half, size - 1 - k), min(2 * half, size - 1 - k)
        pivot = 0
        for d in range(1, below + 1):
            if abs(lu[k + d, half - d]) > abs(lu[k + pivot, half - pivot]):
                pivot = d
        pivots[k] = pivot
        for e in range(right + 1 if pivot else 0):
            other = lu[k + pivot, half - pivot + e]
            lu[k + pivot, half - pivot + e], lu[k, half + e] = lu[k, half + e], other
        lu[k, half] = 1 / lu[k, half]
        for d in range(1, below + 1):
            factor = lu[k + d, half - d] = lu[k + d, half - d] * lu[k, half]
            for e in range(1, right + 1 if factor else 0):
                lu[k + d, half - d + e] -= factor * lu[k, half + e]


@kernel
def substitute(lu: Floats, pivots: Indices, half: int, rhs: Floats) -> None:
    """Solve in place with the factors of `factorise`, forwards and then backwards."""
    size = len(lu)
    for k in range(size):
        rhs[k], rhs[k + pivots[k]] = rhs[k + pivots[k]], rhs[k]
        for d in range(1, min(half, size - 1 - k) + 1):
            rhs[k + d] -= lu[k + d, half - d] * rhs[k]
    for k in range(size - 1, -1, -1):
        total = rhs[k]
        for e in range(1, min(2 * half, size - 1 - k) + 1):
            total -= lu[k, half + e] * rhs[k + e]
        rhs[k] = total * lu[k, half]


@kernel
def linearise(band: Floats, target: Floats, iterate: Floats, lu: Floats, residual: Floats) -> None:
    """Copy ``band`` into ``lu``, and set ``residual = target - band @ iterate``."""
    size, width = band.shape
    for i in range(size):
        residual[i] = target[i]
        for d in range(lu.shape[1]):
            lu[i, d] = band[i, d] if d < width else 0.0
            if d < width and 0 <= i + d - width // 2 < size:
                residual[i] -= band[i, d] * iterate[i + d - width // 2]
