"""The terms of the duality gap, slice by slice and in double precision."""

from typing import Any

import numpy as np

from skdiffreg._core.running.jit import inlined_step, unsigned, workspace_kernel
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.kernels.stencils import (
    ONE,
    Sides,
    SlopeFit,
    Unknowns,
    adjoint,
    derivatives,
    edge_weight,
    line_at,
)

# The columns of a table of sums, which has a row for each slice.
FIT, FENCHEL_GAP, SENSITIVITY, PENALTY, ALIGNMENT, LARGEST_SQUARE = range(6)
SLOPE_FIT, SLOPE_GAP, N_SUMS = range(6, 9)

# Where a weight all but vanishes, the caller has made the dual residual 0.
_LEAST_WEIGHT = 1e-18


@workspace_kernel
def measure(
    data: Floats,
    weights: Floats,
    unknowns: Unknowns,
    slope: SlopeFit | None,
    sides: Sides,
    sums: Floats,
    spare: Floats,
    slices: tuple[int, int],
) -> None:
    """Add to some rows of the table ``sums``, for the squared loss.

    ``spare`` has three lines of zeros, and the last receives each column's largest ``|V|^2``.
    Unless it is empty, ``unknowns.leading`` receives ``p = beta L' V``, with the gradient fit's
    part.
    """
    u, p_out, v, beta, scales = unknowns
    end = unsigned(sides.width - 1)
    for i in range(slices[0], slices[1]):
        fit = fenchel_gap = sensitivity = lengths = alignment = 0.0
        for row in range(sides.n_rows):
            for channel in range(sides.n_channels):
                line = line_at(sides, i, row, channel)
                first_weight = line.start * unsigned(len(weights) > sides.width)
                for j in range(ONE, end):
                    at, p = line.start + j, beta * adjoint(v, scales, line, j, np.float64)
                    if slope is not None:
                        p += adjoint(slope.dual, slope.scales, line, j, np.float64)
                    if len(p_out):
                        p_out[at] = p
                    w, misfit = weights[first_weight + j], u[at] - data[at]
                    residual = w * misfit + p
                    fit += w * misfit * misfit
                    fenchel_gap += residual * residual / (w if w > _LEAST_WEIGHT else np.inf)
                    sensitivity += abs(w * misfit)
                for j in range(ONE, end):
                    slopes = derivatives(u, scales, line, j, np.float64)
                    square, dual_square = spare[0, j], spare[1, j]
                    for k in range(len(scales)):
                        component = np.float64(v[k, line.start + j])
                        square += slopes[k] * slopes[k]
                        dual_square += component * component
                        alignment += component * slopes[k]
                    spare[0, j], spare[1, j] = square, dual_square
            for j in range(ONE, end):  # A pixel's channels share one norm.
                lengths += np.sqrt(spare[0, j])
                spare[2, j] = max(spare[2, j], spare[1, j])
                spare[0, j] = spare[1, j] = 0.0
        sums[i, FIT], sums[i, FENCHEL_GAP], sums[i, SENSITIVITY] = (
            fit / 2,
            fenchel_gap / 2,
            sensitivity,
        )
        sums[i, PENALTY], sums[i, ALIGNMENT] = beta * lengths, beta * alignment
        if slope is not None:
            _sum_slope_fit(data, weights, u, slope, sides, sums, i)


@inlined_step
def _sum_slope_fit(
    data: Floats, weights: Floats, u: Floats, slope: Any, sides: Sides, sums: Floats, i: int
) -> None:
    """Add up the gradient fit, and the amount by which its multiplier is off."""
    v, alpha, scales = slope
    fit = fenchel_gap = 0.0
    for row in range(sides.n_rows):
        for channel in range(sides.n_channels):
            line = line_at(sides, i, row, channel)
            for j in range(ONE, unsigned(sides.width - 1)):
                found = derivatives(u, scales, line, j, np.float64)
                wanted = derivatives(data, scales, line, j, np.float64)
                for k in range(len(scales)):
                    misfit = found[k] - wanted[k]
                    curvature = alpha * edge_weight(weights, scales, line, j, k)
                    error = curvature * misfit - v[k, line.start + j]
                    fit += curvature * misfit * misfit
                    fenchel_gap += (
                        error * error / (curvature if curvature > _LEAST_WEIGHT else np.inf)
                    )
    sums[i, SLOPE_FIT], sums[i, SLOPE_GAP] = fit / 2, fenchel_gap / 2
