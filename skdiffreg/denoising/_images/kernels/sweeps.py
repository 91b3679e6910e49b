"""Relaxed primal-dual sweeps (Chambolle and Pock; Condat), and their stages on their own.

They minimise ``loss(f, u) + alpha |D1 (u - f)|^2 / 2 + beta sum |L u|``, where ``D1`` is the
gradient, and ``L`` the gradient or the Hessian, with one entry of ``scales`` for each component.
``V`` is the penalty's dual, ``slope`` holds the alpha term, and ``leading`` is the extrapolated
image. Arrays are flat and padded, in the shape ``sides``; a slice is one index of the first axis.
"""

from typing import Any

import numpy as np

from skdiffreg._core.running.jit import inlined_step, unsigned, workspace_kernel
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.kernels.losses import DataFit, proximal_step
from skdiffreg.denoising._images.kernels.stencils import (
    ONE,
    VOLUME_PAIRS,
    Line,
    Scales,
    Sides,
    SlopeFit,
    Unknowns,
    adjoint,
    axis_of,
    derivatives,
    edge_weight,
    line_at,
    second_difference,
)

# The columns of a table of steps, which has a row for each sweep.
RELAXATION, TAU, SIGMA, SLOPE_SIGMA, N_STEPS = range(5)

# Wavefront blocking: so many stages move through the slices together, and share the cache.
_STAGES_IN_FLIGHT = 8


@workspace_kernel
def sweep(
    fit: DataFit,
    unknowns: Unknowns,
    slope: SlopeFit | None,
    sides: Sides,
    steps: Floats,
    squares: Floats | None,
    region: tuple[int, int, int, int],
) -> None:
    """Run a sweep for each row of ``steps``.

    A sweep has a primal and a dual stage, and a slice of one stage needs only three slices of
    the stage before. So several stages move through the array together, one slice apart.
    ``region`` is ``(top, top_skew, bottom, bottom_skew)``: stage ``s`` covers the slices from
    ``top + s * top_skew`` up to ``bottom + s * bottom_skew``. ``squares`` is a spare line, where
    one pass cannot find a pixel's norm: in colour, and for a volume's Hessian.
    """
    top, top_skew, bottom, bottom_skew = region
    for first in range(0, 2 * len(steps), _STAGES_IN_FLIGHT):
        stop = min(first + _STAGES_IN_FLIGHT, 2 * len(steps))
        for front in range(top + first * (top_skew + 1), bottom + stop * (bottom_skew + 1)):
            for stage in range(first, stop):
                i, k = front - stage, unsigned(stage >> 1)
                if not top + stage * top_skew <= i < bottom + stage * bottom_skew:
                    continue
                relaxation = steps[k, RELAXATION]
                if stage & 1 == 0:
                    _descend(fit, unknowns, slope, sides, steps[k, TAU], relaxation, i)
                    continue
                _ascend(unknowns, sides, steps[k, SIGMA], relaxation, squares, i)
                if slope is not None:
                    sigma = steps[k, SLOPE_SIGMA]
                    _ascend_slope(fit, unknowns.leading, slope, sides, sigma, relaxation, i)


@inlined_step
def _descend(
    fit: DataFit, unknowns: Unknowns, slope: Any, sides: Sides, tau: float, rho: float, i: int
) -> None:
    """Find ``u+`` by the loss's proximal step from ``u - tau beta L' V``.

    Then extrapolate to ``2 u+ - u``, and relax the image towards ``u+`` by the factor ``rho``.
    """
    (data, weights, box, huber_delta), (u, leading, v, beta, scales) = fit, unknowns
    real: Any = u.dtype.type
    for row in range(sides.n_rows):
        for channel in range(sides.n_channels):
            line = line_at(sides, i, row, channel)
            # Equal weights are stored as one line.
            first_weight = line.start * unsigned(len(weights) > sides.width)
            for j in range(ONE, unsigned(sides.width - 1)):
                at, p = line.start + j, beta * adjoint(v, scales, line, j, real)
                if slope is not None:
                    p += adjoint(slope.dual, slope.scales, line, j, real)
                start, w = u[at], weights[first_weight + j]
                target = proximal_step(start, p, tau, data[at], w, box, huber_delta, real)
                leading[at] = target + (target - start)
                u[at] = target + (rho - real(1)) * (target - start)


@inlined_step
def _ascend(
    unknowns: Unknowns, sides: Sides, sigma: float, rho: float, squares: Any, i: int
) -> None:
    """Step along ``L u``, and project on the unit ball that a pixel's channels share."""
    _, leading, v, _, scales = unknowns
    real: Any = v.dtype.type
    for row in range(sides.n_rows):
        if squares is not None:
            _gather_squares(unknowns, sides, sigma, squares, i, row)
        for channel in range(sides.n_channels):
            line = line_at(sides, i, row, channel)
            if len(scales) == 9:  # A loop that writes a whole 3 x 3 Hessian would not vectorise.
                _ascend_each_component(unknowns, scales, line, sigma, rho, squares)
                continue
            for j in range(ONE, unsigned(sides.width - 1)):
                at, square = line.start + j, real(0)
                Lu = derivatives(leading, scales, line, j, real)
                for k in range(len(scales)):
                    moved = v[k, at] + sigma * Lu[k]
                    square += moved * moved
                if squares is not None:
                    square = squares[j]
                shrink = real(1) / np.sqrt(max(square, real(1)))
                for k in range(len(scales)):
                    start = v[k, at]
                    v[k, at] = start + rho * (shrink * (start + sigma * Lu[k]) - start)


@inlined_step
def _ascend_each_component(
    unknowns: Unknowns, scales: Scales, line: Line, sigma: float, rho: float, squares: Any
) -> None:
    """Move one line's multipliers of a volume's Hessian, whose norms are in ``squares``."""
    if len(scales) == 9:  # Only then is the rest compiled.
        u, v, real = unknowns.leading, unknowns.dual, unknowns.leading.dtype.type
        for k, (a, b) in enumerate(VOLUME_PAIRS):
            first, second, step = axis_of(line, a), axis_of(line, b), sigma * scales[k]
            for j in range(ONE, unsigned(line.last_column + 1)):
                at, shrink = line.start + j, real(1) / np.sqrt(max(squares[j], real(1)))
                moved = v[k, at] + step * second_difference(u, at, j, first, second, real)
                v[k, at] += rho * (shrink * moved - v[k, at])


@inlined_step
def _gather_squares(
    unknowns: Unknowns, sides: Sides, sigma: float, squares: Floats, i: int, row: int
) -> None:
    """Add up ``(V + sigma L u)^2`` over the components and channels of each pixel in a row."""
    _, leading, v, _, scales = unknowns
    real: Any = v.dtype.type
    for channel in range(sides.n_channels):
        line = line_at(sides, i, row, channel)
        for j in range(ONE, unsigned(sides.width - 1)):
            Lu = derivatives(leading, scales, line, j, real)
            square = squares[j] if channel else real(0)
            for k in range(len(scales)):
                moved = v[k, line.start + j] + sigma * Lu[k]
                square += moved * moved
            squares[j] = square


@inlined_step
def _ascend_slope(
    fit: DataFit, u: Floats, slope: SlopeFit, sides: Sides, sigma: float, rho: float, i: int
) -> None:
    """Move the gradient fit's multiplier towards ``alpha D1 (u - f)``, times the edge's weight."""
    (v, alpha, scales), real = slope, u.dtype.type
    for row in range(sides.n_rows):
        for channel in range(sides.n_channels):
            line = line_at(sides, i, row, channel)
            for j in range(ONE, unsigned(sides.width - 1)):
                found = derivatives(u, scales, line, j, real)
                wanted = derivatives(fit.data, scales, line, j, real)
                for k in range(len(scales)):
                    start = v[k, line.start + j]
                    curvature = alpha * edge_weight(fit.weights, scales, line, j, k)
                    moved = start + sigma * (found[k] - wanted[k])
                    target = moved * curvature / (curvature + sigma)
                    v[k, line.start + j] = start + rho * (target - start)


@workspace_kernel
def ascend(
    unknowns: Unknowns,
    sides: Sides,
    sigma: float,
    rho: float,
    squares: Floats | None,
    slices: tuple[int, int],
) -> None:
    """Run only the dual stage of a sweep, in some slices."""
    for i in range(slices[0], slices[1]):
        _ascend(unknowns, sides, sigma, rho, squares, i)


@workspace_kernel
def gather_adjoint(unknowns: Unknowns, sides: Sides, p: Floats, slices: tuple[int, int]) -> None:
    """Write ``beta L' V`` into some slices of ``p``, which has four axes and no padding."""
    real = p.dtype.type
    for i in range(slices[0], slices[1]):
        for row in range(sides.n_rows):
            for channel in range(sides.n_channels):
                line = line_at(sides, i, row, channel)
                for j in range(ONE, unsigned(sides.width - 1)):
                    transposed = adjoint(unknowns.dual, unknowns.scales, line, j, real)
                    p[i, row, channel, j - ONE] = unknowns.beta * transposed
