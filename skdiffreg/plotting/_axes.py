"""The one place where matplotlib is imported."""

import weakref
from typing import Any

# The axes below those that have been split, for when they are drawn on again.
_lower_axes: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


def new_axes(columns: int = 1, size: tuple[float, float] = (8, 4)) -> Any:
    """Open a figure with axes side by side."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]


def stacked_axes(ax: Any, count: int) -> list[Any]:
    """Return ``ax`` or new axes and, if ``count`` is more than 1, lower ones that share its x."""
    ax = new_axes() if ax is None else ax
    if count == 1:
        return [ax]
    if ax not in _lower_axes:
        _lower_axes[ax] = [weakref.ref(each) for each in _split(ax, count)]
    return [ax, *(each() for each in _lower_axes[ax])]


def _split(ax: Any, count: int) -> list[Any]:
    """Shrink ``ax`` to the top of its place, and return new axes that fill the rest."""
    heights = [2, *[1] * (count - 1)]
    if ax.get_subplotspec() is None:  # The caller has placed it by hand.
        box = ax.get_position()
        sides = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
        grid = ax.figure.add_gridspec(count, 1, height_ratios=heights, **sides)
    else:
        grid = ax.get_subplotspec().subgridspec(count, 1, height_ratios=heights)
    ax.set_subplotspec(grid[0])
    lower = [ax.figure.add_subplot(grid[k], sharex=ax) for k in range(1, count)]
    for each in [ax, *lower[:-1]]:
        each.tick_params(labelbottom=False)
    return lower
