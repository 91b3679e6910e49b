"""The operators ``L`` and their transposes at one pixel, in the precision ``real``.

``scales`` holds one over the spacing for each component, and its length selects the operator
when compiling: 2 for an image's gradient, 3 for a volume's, and 4 for an image's Hessian.
"""

from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.running.jit import inlined_step, unsigned
from skdiffreg._core.typing import Floats

ONE = unsigned(1)  # An index that might count from the end spoils vector loads.

Scales = tuple[float, ...]


class Sides(NamedTuple):
    """The sides of a padded array, and whether the Hessian's border is free."""

    n_slices: int
    n_rows: int
    n_channels: int
    width: int
    free: bool


class Unknowns(NamedTuple):
    """An unknown image, its extrapolation, and the multiplier ``V`` in units of beta."""

    image: Floats
    leading: Floats
    dual: Floats
    beta: float
    scales: Scales


class SlopeFit(NamedTuple):
    """The gradient fit and its multiplier."""

    dual: Floats
    alpha: float
    scales: Scales


class Line(NamedTuple):
    """Where one channel of one row starts, and how far it is to the lines beside it.

    At a border the distance is 0: the line is its own neighbour, which zeroes a difference.
    """

    start: int
    up: int
    down: int
    back: int
    forth: int
    last_column: Any
    free: bool


@inlined_step
def line_at(sides: Sides, i: int, row: int, channel: int) -> Line:
    """Locate a line of slice ``i``."""
    n_slices, n_rows, n_channels, width, free = sides
    row_size = n_channels * width
    slice_size = n_rows * row_size
    return Line(
        unsigned(i * slice_size + row * row_size + channel * width),
        unsigned((i > 0) * slice_size),
        unsigned((i < n_slices - 1) * slice_size),
        unsigned((row > 0) * row_size),
        unsigned((row < n_rows - 1) * row_size),
        np.int32(width - 2),
        free,
    )


@inlined_step
def derivatives(u: Floats, scales: Scales, line: Line, j: Any, real: Any) -> tuple[float, ...]:
    """Return ``L u``: forward differences, or their transposed differences (yy, xx, yx, xy)."""
    at, right = line.start + j, real(np.int32(j) < line.last_column)
    centre = u[at]
    dy, dx = u[at + line.down] - centre, right * (u[at + ONE] - centre)
    if len(scales) == 2:
        return scales[0] * dy, scales[1] * dx
    if len(scales) == 3:
        return scales[0] * dy, scales[1] * (u[at + line.forth] - centre), scales[2] * dx
    above, below, left = real(line.up != 0), real(line.down != 0), real(np.int32(j) > 1)
    north, west = u[at - line.up], u[at - ONE]
    yy, xx = (centre - north) - dy, left * (centre - west) - dx
    dy_before, dx_before = u[at + line.down - ONE] - west, right * (u[at - line.up + ONE] - north)
    if line.free:  # A difference that would cross the border is 0.
        yy, xx, right, below = above * below * yy, left * right * xx, left, above
    yx, xy = left * dy_before - right * dy, above * dx_before - below * dx
    return scales[0] * yy, scales[1] * xx, scales[2] * yx, scales[3] * xy


@inlined_step
def adjoint(v: Floats, scales: Scales, line: Line, j: Any, real: Any) -> float:
    """Return ``L' V``, given that ``V`` is zero wherever ``L`` has a row of zeros."""
    at = line.start + j
    up, down, above = at - line.up, at + line.down, real(line.up != 0)
    if len(scales) < 4:
        x = len(scales) - 1
        inflow = scales[0] * (above * v[0, up] - real(v[0, at]))
        if len(scales) == 3:
            inflow += scales[1] * (real(line.back != 0) * v[1, at - line.back] - real(v[1, at]))
        return inflow + scales[x] * (real(v[x, at - ONE]) - v[x, at])
    left, right = real(np.int32(j) > 1), real(np.int32(j) < line.last_column)
    own_y, own_x = real(v[0, at]), real(v[1, at])
    yy = (own_y - v[0, up]) + (own_y - v[0, down])
    xx = left * (own_x - v[1, at - ONE]) + right * (own_x - v[1, at + ONE])
    yx = above * (real(v[2, up + ONE]) - v[2, up]) - (real(v[2, at + ONE]) - v[2, at])
    xy_here, xy_below = real(v[3, at]) - v[3, at - ONE], real(v[3, down]) - v[3, down - ONE]
    below = real(1)
    if line.free:  # The mixed differences reach to the last column and slice.
        right, below = real(1), real(line.down != 0)
    return scales[0] * yy + scales[1] * xx + scales[2] * (right * yx + xy_here - below * xy_below)


@inlined_step
def edge_weight(weights: Floats, scales: Scales, line: Line, j: Any, k: int) -> float:
    """Return the smaller weight at the two ends of component ``k`` of the gradient."""
    spread = unsigned(len(weights) > line.last_column + 2)  # A single line stands for all.
    at = spread * line.start + j
    step = ONE if k == len(scales) - 1 else spread * (line.forth if k else line.down)
    return min(weights[at], weights[at + step])
