"""Telling whether the rows of a batch are alike, and sorting those that differ into kinds.

A row's place is its `roughness`, in units of the `tolerances`. Rows of one kind lie within 1 of its
centre, and share a strength.
"""

import math
from collections.abc import Sequence

import numpy as np

from skdiffreg._auto.noise.contrasts import known_nodes, pseudo_residuals
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats, Indices

_CHANCE = 5.0  # The log of an estimate from n samples strays by less than this over sqrt(n).
MIN_LENGTH = 16  # Shorter rows cannot show that they differ.
_LAGS = 1, 4, 16
_MAX_SAMPLES = 4096
_TIE_SHARE = 0.1
# Logs of ratios that cost less than about 0.2 dB if rows share their strength.
_HARMLESS_NOISE = 0.15
_HARMLESS_CONTENT = 0.4
_MAX_KINDS = 64


def relative_stds(examples: Sequence[Readings]) -> Floats:
    """Return each signal's noise over that of all, or 1 if chance explains the difference."""
    stds = np.array([robust_std(pseudo_residuals(*known_nodes(each)[:3])) for each in examples])
    if not stds.any():
        return np.ones(len(examples))
    ratios = np.where(stds > 0, stds / np.median(stds[stds > 0]), 1)
    counts = np.array([len(each.known) for each in examples])
    return np.where(np.abs(np.log(ratios)) * np.sqrt(counts) > _CHANCE, ratios, 1.0)


def roughness(items: Floats) -> Floats:
    """Return the mean log size of each signal's or image's second differences, at three lags.

    The first lag shows the noise, and the longer ones show the content.
    """
    longest = 1 + int(np.argmax(items.shape[1:]))
    lines = np.moveaxis(items, longest, -1)
    length = lines.shape[-1]
    stride = 1 + items[0].size // _MAX_SAMPLES
    columns = []
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for lag in (min(each, (length - 1) // 4) for each in _LAGS):
            before, middle, after = (
                lines[..., shift : length - 2 * lag + shift : stride] for shift in (0, lag, 2 * lag)
            )
            sizes = np.abs((before - middle) + (after - middle)).reshape(len(items), -1)
            is_known = np.isfinite(sizes)
            sizes = np.where(is_known, sizes, 0)
            counts = np.maximum(is_known.sum(axis=1), 1)
            # Ties have no logarithm, so they count as a small share of the typical size.
            floors = _TIE_SHARE * sizes.sum(axis=1) / counts + np.finfo(sizes.dtype).tiny
            sizes = np.where(sizes > 0, sizes, floors[:, None])
            columns.append(np.log(sizes).sum(axis=1, where=is_known, dtype=np.float64) / counts)
    return np.transpose(columns)


def tolerances(shape: tuple[int, ...]) -> Floats:
    """Return how far the `roughness` of two items of this shape may differ, if they are alike."""
    chance = _CHANCE / math.sqrt(min(math.prod(shape), _MAX_SAMPLES))
    # The best strength of an image is sharply defined, and a search costs it few solves.
    content = _HARMLESS_CONTENT if len(shape) == 1 else 0.0
    return np.array([max(chance, _HARMLESS_NOISE), chance + content, chance + content])


def find_kinds(places: Floats) -> Floats:
    """Return centres such that nearly all places lie within 1 of one, the typical centre first."""
    centres: list[Floats] = []
    while len(places) and len(centres) < _MAX_KINDS:
        centre = np.median(places, axis=0)
        distances = np.abs(places - centre).max(axis=1)
        if np.mean(distances <= 1) <= 1 / 2:  # The median may lie between the kinds.
            centre = places[distances.argmin()]
        centres.append(centre)
        places = places[np.abs(places - centre).max(axis=1) > 1]
    return np.array(centres)


def kinds_of(places: Floats, centres: Floats) -> Indices:
    """Return the first centre that lies within 1 of each place, or -1 if there is none."""
    kinds = np.full(len(places), -1)
    for kind, centre in reversed(list(enumerate(centres))):
        kinds[np.abs(places - centre).max(axis=1) <= 1] = kind
    return kinds
