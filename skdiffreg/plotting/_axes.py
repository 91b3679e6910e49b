"""The one place where matplotlib is imported."""

from typing import Any


def new_axes(columns: int = 1, size: tuple[float, float] = (8, 4)) -> Any:
    """Open a figure with axes side by side."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]
