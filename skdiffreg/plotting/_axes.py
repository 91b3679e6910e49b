"""The one place where matplotlib is imported."""

from typing import Any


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
    grid = ax.get_subplotspec().subgridspec(count, 1, height_ratios=[2, *[1] * (count - 1)])
    ax.set_subplotspec(grid[0])
    axes = [ax, *(ax.figure.add_subplot(grid[k], sharex=ax) for k in range(1, count))]
    for each in axes[:-1]:
        each.tick_params(labelbottom=False)
    return axes
