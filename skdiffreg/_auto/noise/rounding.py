"""The step in which readings were rounded or counted, and the limits at which they were clipped."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from skdiffreg._core.noise.outliers import OUTLYING
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats

_SAMPLE = 2**16  # So many values show a step well enough.
_TOLERANCE = 0.05  # Of a step: how far readings may miss their lattice, as after a calibration.
_MIN_TICKS = 4
_COMMON = 0.2
_DISPERSION = 0.1  # The logarithm of the index of dispersion that counts may have, beside chance.
_SPECKLED_SHARE = 0.01
_CLIPPED_SHARE = 0.005


def find_step(readings: Readings, *, blurred: bool = False) -> float:
    """Return the step of whose multiples the noise is made, or 0.

    Clean steps of whole heights lie on a lattice too, so some samples must also stand alone,
    unless the data is ``blurred`` and can have no sharp step.
    """
    start = max(len(readings.known) - _SAMPLE, 0) // 2
    rises = np.diff(readings.known[start : start + _SAMPLE] / 2) * 2
    moves = np.sort(np.abs(rises[rises != 0]))
    if len(moves) < _MIN_TICKS:
        return 0.0
    # Equal readings may differ by a trace, which a wide gap parts from the common true moves.
    common = moves[: len(moves) - int(_COMMON * len(rises)) + 1]
    above_gap = np.flatnonzero(common[:-1] < _TOLERANCE * common[1:])
    for step in (*moves[above_gap[-1:] + 1], moves[0]):
        multiples = moves[: np.searchsorted(moves, step / _TOLERANCE)] / step
        if np.abs(multiples - multiples.round()).max() > _TOLERANCE:
            continue
        single = multiples[multiples.round() == 1]
        if len(single) >= _MIN_TICKS and (
            (blurred and _has_lone_rise(rises)) or _count_ticks(readings, rises, step) >= _MIN_TICKS
        ):
            return float(step * np.median(single))
    return 0.0


def _has_lone_rise(rises: Floats) -> bool:
    """Tell whether some rise differs from both its neighbours. A box makes even ramps of steps."""
    changes = ~np.isclose(rises[1:], rises[:-1], atol=1e-9 * np.abs(rises).max())
    return bool(np.any(changes[1:] & changes[:-1]))


def find_step_of_slopes(signal: Readings) -> float:
    """Return the step of a signal that rises too fast to show it, except in its rises, or 0.

    A rounded line has second differences of one step, up and down, all along it.
    """
    rises = np.diff(signal.known / 2) * 2
    bends = np.diff(rises)
    if not signal.is_signal or signal.is_tied or not np.isfinite(bends).all() or not bends.any():
        return 0.0
    step = float(np.abs(bends[bends != 0]).min())
    if np.abs(rises).max() > step / _TOLERANCE**2:
        return 0.0
    multiples = rises / step
    if np.abs(multiples - multiples.round()).max() > _TOLERANCE:
        return 0.0
    n_up, n_down = (np.count_nonzero(np.round(bends / step) == sign) for sign in (1, -1))
    return step if 2 * min(n_up, n_down) >= max(_MIN_TICKS, _COMMON * len(bends)) else 0.0


def _count_ticks(readings: Readings, rises: Floats, step: float) -> int:
    """Count the samples that stand out from all their neighbours."""
    if readings.is_signal or min(readings.values.shape[-2:]) < 3:
        bends = np.sign(np.round(np.diff(rises) / step))
        return int(np.sum((bends[:-2] * bends[1:-1] < 0) & (bends[1:-1] * bends[2:] < 0)))
    return _count_specks(readings)[0]


def is_speckled(image: Readings) -> bool:
    """Tell whether single pixels stand out, as they do in noise and hardly do in clean shapes."""
    n_specks, n_uneven = _count_specks(image)
    return n_specks >= _MIN_TICKS + _SPECKLED_SHARE * n_uneven


def _count_specks(image: Readings) -> tuple[int, int]:
    """Count the pixels above or below all their neighbours, and those in no flat area."""
    rows = image.filled.reshape(-1, image.values.shape[-1])
    count = max(_SAMPLE // rows.shape[1], 3)
    rows, ring = rows[max(len(rows) - count, 0) // 2 :][:count], ~np.pad([[True]], 1)
    highest = ndimage.maximum_filter(rows, footprint=ring, mode="mirror")
    lowest = ndimage.minimum_filter(rows, footprint=ring, mode="mirror")
    return int(np.sum((rows > highest) | (rows < lowest))), int(np.sum(highest > lowest))


def find_family(examples: Sequence[Readings], step: float) -> str | None:
    """Return "binary" or "poisson" if the values are ``step`` times such draws.

    Given their sum, the second difference of three counts has twice that variance (Fisher's index
    of dispersion). That has to hold among the low counts and among the high ones.
    """
    if any(each.weights is not None for each in examples):
        return None
    counts = np.concatenate([each.known[:: 1 + len(each.known) // _SAMPLE] for each in examples])
    counts = counts / step
    if counts.min() < 0 or np.abs(counts - counts.round()).max() > _TOLERANCE:
        return None
    if (counts := counts.round()).max() == 1:
        return "binary"
    sums = counts[2:] + counts[1:-1] + counts[:-2]
    indices = np.diff(counts, 2) ** 2 / np.maximum(2 * sums, 1)
    kept = (sums > 0) & (indices < OUTLYING**2)  # The others lie across an edge.
    if np.count_nonzero(kept) < _MIN_TICKS:
        return None
    halves = np.array_split(indices[kept][np.argsort(sums[kept], kind="stable")], 2)
    allowed = _DISPERSION + OUTLYING * math.sqrt(3 / len(halves[0]))
    fits = all(half.any() and abs(math.log(half.mean())) < allowed for half in halves)
    return "poisson" if fits else None


def find_limits(readings: Readings) -> Floats:
    """Return those of the least and the greatest value at which many samples are stuck."""
    ends = np.array([readings.known.min(), readings.known.max()])
    counts = np.array([np.count_nonzero(readings.known == end) for end in ends])
    return ends[counts > max(_CLIPPED_SHARE * len(readings.known), 2 * _MIN_TICKS)]
