"""The compiled steps of the primal-dual iteration, on flattened images.

One step maps ``(z, y)`` to ``z+ = project(z - tau L' y)`` and
``y+ = clip(y + sigma L (2 z+ - z))``, and then mixes the new, the old and an anchor point.

``y[a]`` belongs to the axis whose neighbours are ``strides[a]`` apart. The difference that ends
at pixel ``i`` has its dual at ``y[a, i]``, and all other entries stay zero, so no loop has a
border case. ``taps`` is a tuple, which unrolls the stencils, and the indices are unsigned,
which spares the test for negative ones and lets the loops vectorise.
"""

import numpy as np

from skdiffreg._core.running.jit import vector_kernel
from skdiffreg._core.typing import Floats, Indices

Taps = tuple[float, ...]
Mix = tuple[float, float, float]

PLAIN: Mix = (1.0, 0.0, 0.0)


@vector_kernel
def halpern_mix(age: int) -> Mix:
    """Return the weights of the new, old and anchor points, ``age`` steps after a restart."""
    weight = (age + 1) / (age + 2)
    return 2 * weight, -weight, 1 - weight


@vector_kernel
def descend(z: Floats, y: Floats, taps: Taps, strides: Indices, tau: float, out: Floats) -> None:
    """Set ``out = z - tau L' y``."""
    order = len(taps) - 1
    for i in range(len(z)):
        out[i] = z[i]
    for axis in range(len(strides)):
        dual, stride = y[axis], np.uint64(strides[axis])
        for i in range(len(z)):
            total = 0.0
            for t in range(order + 1):
                total += taps[order - t] * dual[np.uint64(i) + np.uint64(t) * stride]
            out[i] -= tau * total


@vector_kernel
def ascend(
    point: tuple[Floats, Floats],
    anchor: tuple[Floats, Floats],
    moved: Floats,
    shadow: Floats,
    tsvd: Floats,
    taps: Taps,
    strides: Indices,
    width: int,
    sigma: float,
    mix: Mix,
) -> None:
    """Finish a step in place, from ``moved = z - tau L' y`` and ``shadow = V_k V_k' moved``."""
    (z, y), (z_anchor, y_anchor), (new, old, anchored) = point, anchor, mix
    order = len(taps) - 1
    for i in range(len(z)):
        projected = moved[i] - shadow[i] + tsvd[i]
        moved[i] = 2 * projected - z[i]
        z[i] = new * projected + old * z[i] + anchored * z_anchor[i]
    for axis in range(len(strides)):
        stride, reach = np.uint64(strides[axis]), order * strides[axis]
        dual, dual_anchor = y[axis, reach:], y_anchor[axis, reach:]
        for i in range(len(z) - reach):
            difference = 0.0
            for t in range(order + 1):
                difference += taps[t] * moved[np.uint64(i) + np.uint64(t) * stride]
            clipped = min(max(dual[i] + sigma * difference, -1.0), 1.0)
            dual[i] = new * clipped + old * dual[i] + anchored * dual_anchor[i]
        if strides[axis] < width:  # These differences would run from one row into the next.
            for start in range(0, len(z), width):
                for t in range(order):
                    y[axis, start + t] = 0.0


@vector_kernel
def kronecker_steps(
    point: tuple[Floats, Floats],
    anchor: tuple[Floats, Floats],
    factors: tuple[Floats, ...],
    tsvd: Floats,
    taps: Taps,
    strides: Indices,
    sizes: tuple[float, float],
    ages: tuple[int, int],
) -> None:
    """Take many Halpern steps, where the projection is four thin matrix products."""
    first, first_transposed, second, second_transposed, mask = factors
    height, width = first.shape[1], second.shape[1]
    moved, shadow = np.empty((height, width)), np.empty((height, width))
    half, core = np.empty((len(first), width)), np.empty((len(first), len(second)))
    flat_moved, flat_shadow = moved.reshape(-1), shadow.reshape(-1)
    flat_core, flat_mask = core.reshape(-1), mask.reshape(-1)
    for age in range(ages[0], ages[1]):
        descend(point[0], point[1], taps, strides, sizes[0], flat_moved)
        # shadow = first' (mask * (first moved second')) second.
        np.dot(first, moved, half)
        np.dot(half, second_transposed, core)
        for i in range(len(flat_core)):
            flat_core[i] *= flat_mask[i]
        np.dot(core, second, half)
        np.dot(first_transposed, half, shadow)
        mix = halpern_mix(age)
        ascend(point, anchor, flat_moved, flat_shadow, tsvd, taps, strides, width, sizes[1], mix)
