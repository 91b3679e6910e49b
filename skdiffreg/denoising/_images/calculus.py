"""The operators ``L`` on whole arrays without padding, with the components on a first axis."""

import numpy as np

from skdiffreg._core.calculus import difference, solve_poisson, transposed_difference
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import Layout

# For each component of the paper's Hessian: the component of the gradient, and the axis of the
# transposed difference that is taken of it.
_HESSIAN = [(0, 0), (1, 1), (0, 1), (1, 0)]


def apply_operator(u: Floats, layout: Layout, order: int = 1) -> Floats:
    """Return the gradient, or the paper's Hessian."""
    axes, steps = layout.axes, layout.steps
    slopes = [difference(u, axis) / step for axis, step in zip(axes, steps, strict=True)]
    if order == 1:
        return np.stack(slopes)
    return np.stack([transposed_difference(slopes[k], axes[to]) / steps[to] for k, to in _HESSIAN])


def apply_transpose(v: Floats, layout: Layout, order: int = 1) -> Floats:
    """Apply the transpose of `apply_operator`."""
    axes, steps, fluxes = layout.axes, layout.steps, v
    if order == 2:
        fluxes = np.zeros_like(v[:2])
        for component, (k, to) in zip(v, _HESSIAN, strict=True):
            fluxes[k] += difference(component, axes[to]) / steps[to]
    inflows = [transposed_difference(fluxes[k], axis) / steps[k] for k, axis in enumerate(axes)]
    return sum(inflows[1:], inflows[0])


def multiplier_for(pull: Floats, layout: Layout, order: int) -> Floats:
    """Return a small ``V`` with ``L' V = pull``, for a pull that leaves the flat images alone.

    Both ``D1' (D1 z)`` and the paper's ``D2' (z, z, 0, 0)`` are the Laplacian of ``z``.
    """
    potential = solve_poisson(pull, layout.axes, layout.steps)
    if order == 1:
        return apply_operator(potential, layout)
    v = np.zeros((4, *pull.shape))
    v[:2] = potential
    if layout.free:
        _clear_border(v, layout)
    return v


def _clear_border(v: Floats, layout: Layout) -> None:
    """Make yy and xx vanish at their borders, as those of a free Hessian must.

    Each loses the straight line between its ends. Such a line pulls only on its two end pixels,
    and the running sum of these pulls, as a mixed component, makes up for them.
    """
    for k, (along, across) in enumerate([layout.axes, layout.axes[::-1]]):
        line = np.moveaxis(v[k], (along, across), (-2, -1))
        first, last = line[..., :1, :].copy(), line[..., -1:, :].copy()
        slope = (last - first) / max(line.shape[-2] - 1, 1)
        line -= first + slope * np.arange(line.shape[-2])[:, None]
        line[..., -1, :] = 0
        mixed = np.moveaxis(v[2 + k], (along, across), (-2, -1))
        ratio = layout.steps[1 - k] / layout.steps[k]
        mixed[..., :-1, 1:] = ratio * np.cumsum(slope[..., :-1], axis=-1)
