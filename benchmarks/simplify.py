"""What a broken line within a largest error is measured against: the usual method, and the best."""

import numpy as np


def douglas_peucker(signal: np.ndarray, max_error: float) -> list[int]:
    """Return the samples that Douglas and Peucker's method keeps, by vertical distance."""
    kept = [0, len(signal) - 1]
    spans = [(0, len(signal) - 1)]
    while spans:
        first, last = spans.pop()
        chord = np.linspace(signal[first], signal[last], last - first + 1)
        errors = np.abs(signal[first : last + 1] - chord)
        if errors.max() > max_error:
            farthest = first + int(errors.argmax())
            kept.append(farthest)
            spans += [(first, farthest), (farthest, last)]
    return sorted(kept)


def fewest_points(signal: np.ndarray, max_error: float, n_heights: int = 101) -> int:
    """Return a lower bound on the points of any broken line whose corners lie at samples.

    It tries all paths over a grid of heights. The tube is wider by half a step of the grid, so it
    holds every line of the true tube once the corners of that are rounded to the grid.
    """
    radius = max_error * (n_heights - 1) / (n_heights - 2)
    heights = signal[:, None] + np.linspace(-radius, radius, n_heights)
    points = np.full(heights.shape, np.inf)
    points[0] = 1
    for start in range(len(signal) - 1):
        origins, counts = heights[start], points[start] + 1
        least, most = np.full(n_heights, -np.inf), np.full(n_heights, np.inf)
        for end in range(start + 1, len(signal)):
            slopes = (heights[end] - origins[:, None]) / (end - start)
            least, most = np.maximum(least, slopes[:, 0]), np.minimum(most, slopes[:, -1])
            is_open = least <= most
            if not is_open.any():
                break
            is_inside = (least[:, None] <= slopes) & (slopes <= most[:, None])
            reached = np.where(is_inside, counts[:, None], np.inf).min(axis=0)
            points[end] = np.minimum(points[end], reached)
            origins, counts, least, most = (a[is_open] for a in (origins, counts, least, most))
    return int(points[-1].min())
