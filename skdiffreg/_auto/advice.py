"""Warnings where the data plainly defeats an automatic choice. Each names the option that helps."""

import math
from collections.abc import Sequence

import numpy as np

from skdiffreg._auto.noise.contrasts import known_nodes
from skdiffreg._auto.noise.spectrum import looks_correlated
from skdiffreg._auto.seasons.detection import find_periods
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel, is_white
from skdiffreg._core.noise.outliers import GROSS, find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats

_HARMFUL_SHARE = 0.5  # Of the noise's energy, that outliers must add.


def warn_of_outliers(
    examples: Sequence[Readings],
    noise: NoiseModel,
    remedy: str,
    channel_axis: int | None = None,
    limit: float = GROSS,
) -> bool:
    """Name the farthest of the lone outliers, if they add much to the noise; tell if they do."""
    for readings in examples if noise.std else ():
        found = find_outliers(readings, noise, limit).lone()
        if not len(found.places):
            continue
        # Fine texture hides them too.
        roughness = np.nanmean(np.abs(np.diff(found.replaced(readings.values) / 2)))
        harm = math.hypot(*found.sizes) * noise.std / max(noise.std, float(roughness))
        if harm > max(math.sqrt(_HARMFUL_SHARE * len(readings.known)), 2 * limit):
            marks, worst = np.zeros(readings.values.shape, bool), found.places[found.sizes.argmax()]
            marks.flat[worst] = True
            index = np.argwhere(readings.to_caller(marks, channel_axis))[0].tolist()
            place = f"index {index[0]}" if len(index) == 1 else tuple(index)
            value = readings.values.flat[worst]
            warn(f"The data has gross outliers, such as {value:.6g} at {place}. {remedy}")
            return True
    return False


def warn_of_correlation(
    examples: Sequence[Readings], noise: NoiseModel, *, takes_period: bool = False
) -> None:
    """Report noise that is taken as white and plainly is not, or a season that looks like it."""
    if not (is_white(noise) and noise.std):
        return
    if noise.outlier_share and not examples[0].is_signal:  # They would fill every block.
        examples = [e.with_values(find_outliers(e, noise).replaced(e.values)) for e in examples]
    if not looks_correlated(examples, noise):
        return
    if takes_period and examples[0].is_signal:
        nodes = map(known_nodes, examples)
        series = [(np.arange(float(len(f))) if x is None else x, f) for f, x, *_ in nodes]
        if periods := find_periods(series, None):
            warn(
                f"{describe_cycle(periods)}, which the fit will follow. For the trend beside "
                "it, pass period."
            )
            return
    warn(
        "The noise looks correlated, or the data is a random walk, so the fit will follow it. "
        "Pass noise='correlated', unless that fine detail is wanted."
    )


def describe_cycle(periods: Sequence[float]) -> str:
    """Start a warning about a season."""
    return f"The data has a cycle of {' and '.join(f'{period:.4g}' for period in periods)} steps"


def is_noiseless(examples: Sequence[Readings], noise: NoiseModel) -> bool:
    """Tell whether the data varies, and yet shows no noise."""
    return noise.std == 0 and any(each.known.max() > each.known.min() for each in examples)


def warn_of_range_end(choice: str) -> None:
    """Report a choice that a wider search might have changed."""
    warn(
        f"{choice}, at the end of the searched range, so a better value may lie beyond it. "
        "If the estimate of the noise looks wrong, pass noise_std or a number."
    )


def warn_of_hot_pixels(readings: Readings, psf: Floats | None, channel_axis: int | None) -> None:
    """Name a lone value that no blurred scene can have, and that a solution would amplify."""
    # Where a point stays sharp, it looks the same, and only a fill value is surely none.
    point = np.pad(np.ones(1) if psf is None else np.abs(psf), 3)
    is_sharp = point.argmax() in find_outliers(Readings(point[None]), NoiseModel(0.0)).lone().places
    std = robust_std(np.diff(readings.known[:: 1 + len(readings.known) // 2**16] / 2))
    remedy = "If it is a hot pixel or a fill value, replace it with NaN."
    warn_of_outliers(
        [readings], NoiseModel(std), remedy, channel_axis, 1e6 if is_sharp else 4 * GROSS
    )
