"""The operators ``L`` and their transposes at one pixel, in the precision ``real``.

``scales`` holds one over the spacing for each component, and its length selects the operator
when compiling: 2 for an image's gradient, 3 for a volume's, 4 for an image's Hessian, and 9 for a
volume's.
"""

from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.running.jit import inlined_step, unsigned
from skdiffreg._core.typing import Floats
from skdiffreg.operators._images import hessian_axes

ONE = unsigned(1)  # An index that might count from the end spoils vector loads.

_NEVER = 2**30  # No column has this index.
VOLUME_PAIRS = tuple(hessian_axes(3))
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


class Axis(NamedTuple):
    """How far a voxel's neighbours along one axis lie, and the columns that have each of them."""

    number: int
    back: Any
    forth: Any
    first: Any  # Those after this one have a neighbour before them,
    last: Any  # and those before this one have one after them.


@inlined_step
def axis_of(line: Line, number: int) -> Axis:
    """Describe the axis of the slices (0), the rows (1) or the columns (2)."""
    if number == 2:
        return Axis(number, ONE, ONE, np.int32(1), line.last_column)
    back, forth = (line.back, line.forth) if number else (line.up, line.down)
    return Axis(number, back, forth, np.int32((back == 0) * _NEVER), np.int32((forth > 0) * _NEVER))


@inlined_step
def second_difference(u: Floats, at: Any, j: Any, a: Axis, b: Axis, real: Any) -> float:
    """Return ``D_b' D_a u`` at a voxel in column ``j``."""
    column = np.int32(j)
    has_next = column < a.last
    reach = b.back if a.number == b.number else a.forth
    before = real(u[at - b.back + reach]) - u[at - b.back]
    has_before = (column > b.first) & (has_next | (a.number == b.number))
    here = real(u[at + a.forth]) - u[at]
    return real(has_before) * before - real(has_next & (column < b.last)) * here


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
    if len(scales) == 9:
        a, b, c = axis_of(line, 0), axis_of(line, 1), axis_of(line, 2)
        return (
            scales[0] * second_difference(u, at, j, a, a, real),
            scales[1] * second_difference(u, at, j, b, b, real),
            scales[2] * second_difference(u, at, j, c, c, real),
            scales[3] * second_difference(u, at, j, a, b, real),
            scales[4] * second_difference(u, at, j, a, c, real),
            scales[5] * second_difference(u, at, j, b, a, real),
            scales[6] * second_difference(u, at, j, b, c, real),
            scales[7] * second_difference(u, at, j, c, a, real),
            scales[8] * second_difference(u, at, j, c, b, real),
        )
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
    if len(scales) == 9:  # Transposing a mixed difference swaps its axes.
        a, b, c = axis_of(line, 0), axis_of(line, 1), axis_of(line, 2)
        return (
            scales[0] * second_difference(v[0], at, j, a, a, real)
            + scales[1] * second_difference(v[1], at, j, b, b, real)
            + scales[2] * second_difference(v[2], at, j, c, c, real)
            + scales[3] * second_difference(v[3], at, j, b, a, real)
            + scales[3] * second_difference(v[5], at, j, a, b, real)
            + scales[4] * second_difference(v[4], at, j, c, a, real)
            + scales[4] * second_difference(v[7], at, j, a, c, real)
            + scales[6] * second_difference(v[6], at, j, c, b, real)
            + scales[6] * second_difference(v[8], at, j, b, c, real)
        )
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
