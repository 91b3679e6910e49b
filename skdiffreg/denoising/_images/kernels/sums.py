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
FIT, IMBALANCE, TENSION, PENALTY, ALIGNMENT, LARGEST_SQUARE = range(6)
SLOPE_FIT, SLOPE_IMBALANCE, N_SUMS = range(6, 9)

# Where a weight all but vanishes, the caller has balanced the forces.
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
    Unless it is empty, ``unknowns.leading`` receives the pull of all multipliers on each pixel.
    """
    u, pulls, v, beta, scales = unknowns
    end = unsigned(sides.width - 1)
    for i in range(slices[0], slices[1]):
        fit = imbalance = tension = lengths = alignment = 0.0
        for row in range(sides.n_rows):
            for channel in range(sides.n_channels):
                line = line_at(sides, i, row, channel)
                first_weight = line.start * unsigned(len(weights) > sides.width)
                for j in range(ONE, end):
                    at, pull = line.start + j, beta * adjoint(v, scales, line, j, np.float64)
                    if slope is not None:
                        pull += adjoint(slope.dual, slope.scales, line, j, np.float64)
                    if len(pulls):
                        pulls[at] = pull
                    w, misfit = weights[first_weight + j], u[at] - data[at]
                    force = w * misfit + pull
                    fit += w * misfit * misfit
                    imbalance += force * force / (w if w > _LEAST_WEIGHT else np.inf)
                    tension += abs(w * misfit)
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
        sums[i, FIT], sums[i, IMBALANCE], sums[i, TENSION] = fit / 2, imbalance / 2, tension
        sums[i, PENALTY], sums[i, ALIGNMENT] = beta * lengths, beta * alignment
        if slope is not None:
            _sum_slope_fit(data, weights, u, slope, sides, sums, i)


@inlined_step
def _sum_slope_fit(
    data: Floats, weights: Floats, u: Floats, slope: Any, sides: Sides, sums: Floats, i: int
) -> None:
    """Add up the gradient fit, and the amount by which its multiplier is off."""
    v, alpha, scales = slope
    fit = imbalance = 0.0
    for row in range(sides.n_rows):
        for channel in range(sides.n_channels):
            line = line_at(sides, i, row, channel)
            for j in range(ONE, unsigned(sides.width - 1)):
                found = derivatives(u, scales, line, j, np.float64)
                wanted = derivatives(data, scales, line, j, np.float64)
                for k in range(len(scales)):
                    misfit = found[k] - wanted[k]
                    stiffness = alpha * edge_weight(weights, scales, line, j, k)
                    error = stiffness * misfit - v[k, line.start + j]
                    fit += stiffness * misfit * misfit
                    imbalance += (
                        error * error / (stiffness if stiffness > _LEAST_WEIGHT else np.inf)
                    )
    sums[i, SLOPE_FIT], sums[i, SLOPE_IMBALANCE] = fit / 2, imbalance / 2
