"""The usual way to simplify a curve, against which a bound on the largest error is measured."""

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
