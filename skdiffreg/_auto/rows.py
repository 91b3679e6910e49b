"""Telling whether the rows of a batch are alike."""

from collections.abc import Sequence

import numpy as np

from skdiffreg._auto.noise.contrasts import known_nodes, pseudo_residuals
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats

_CHANCE = 5.0  # The log of an estimate from n samples strays by less than this over sqrt(n).


def relative_stds(examples: Sequence[Readings]) -> Floats:
    """Return each signal's noise over that of all, or 1 if chance explains the difference."""
    stds = np.array([robust_std(pseudo_residuals(*known_nodes(each)[:3])) for each in examples])
    if not stds.any():
        return np.ones(len(examples))
    ratios = np.where(stds > 0, stds / np.median(stds[stds > 0]), 1)
    counts = np.array([len(each.known) for each in examples])
    return np.where(np.abs(np.log(ratios)) * np.sqrt(counts) > _CHANCE, ratios, 1.0)
