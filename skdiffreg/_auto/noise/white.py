"""White noise from fixed contrasts: its step, its variance at each level, and its outliers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skdiffreg._auto.noise.contrasts import (
    Contrasts,
    block_contrasts,
    join_contrasts,
    signal_contrasts,
)
from skdiffreg._auto.noise.rounding import find_family, find_limits, find_step, is_speckled
from skdiffreg._auto.noise.variance import fit_variance_function
from skdiffreg._core.noise.model import (
    NoiseModel,
    VarianceFunction,
    variance_map,
)
from skdiffreg._core.noise.outliers import GROSS, find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats

_HARMLESS_OUTLIERS = 0.005  # A smaller share of outliers leaves a trimmed estimate as it is.
_ROUNDS = 4
_ROWS_VALUES = 2**14  # So many values of an image's rows tell whether it is clean or tied.
_POOLED_VALUES, _STRETCH = 2**13, 128  # So many values give the deviation to 1%.


def fit_white_noise(examples: Sequence[Readings], *, is_blurred: bool = False) -> NoiseModel:
    """Estimate the noise that some signals or images share, as if it were independent.

    Detail that the contrasts do not cancel counts as noise, so this is an upper bound.
    """
    inliers = list(pool_signals(examples))
    step = min(find_step(each, blurred=is_blurred) for each in inliers)
    share = 0.0
    with np.errstate(over="ignore", invalid="ignore"):  # Values that large are refused elsewhere.
        model = _fit_independent(inliers, step, is_blurred)
        for _ in range(_ROUNDS):  # Each smaller estimate shows more outliers.
            inliers, added = without_outliers(inliers, _screen(inliers[0], model))
            share += added
            if added < _HARMLESS_OUTLIERS:
                break
            refitted = _fit_independent(inliers, step, is_blurred)
            model = refitted if refitted.std else model
    return replace(model, outlier_share=share)


def pool_signals(examples: Sequence[Readings]) -> Sequence[Readings]:
    """Join evenly sampled signals end to end, and keep enough stretches of them for an estimate.

    The stretch with the largest step is among them, so that a gross outlier is seen.
    """
    size = sum(each.values.size for each in examples)
    is_plain = all(e.is_signal and e.weights is None and e.positions is None for e in examples)
    is_small = len(examples) == 1 and size <= 2 * _POOLED_VALUES
    if not is_plain or is_small or examples[0].values.shape[1] < _STRETCH:
        return examples
    values = np.concatenate([each.values.ravel() for each in examples])
    if size > 2 * _POOLED_VALUES:
        with np.errstate(over="ignore"):
            largest = int(np.argmax(np.fmax(np.abs(np.diff(values)), 0)))
        starts = np.linspace(0, size - _STRETCH, _POOLED_VALUES // _STRETCH).astype(int)
        starts = np.append(starts, min(max(largest - _STRETCH // 2, 0), size - _STRETCH))
        values = values[np.unique(np.add.outer(starts, np.arange(_STRETCH)))]
    pooled = Readings(values[None])
    # Gaps and ties are uneven, so that stretches of them may say nothing.
    is_fair = len(pooled.known) > len(values) / 2 and (len(values) == size or not pooled.is_tied)
    return [pooled] if is_fair else examples


def _fit_independent(examples: Sequence[Readings], step: float, blurred: bool) -> NoiseModel:
    """Fit the variance at each level, unless the data are counts, whose variance is known."""
    if not (family := step and find_family(examples, step)):
        std, variance = fit_variance_function(join_contrasts(_contrasts(examples, step, blurred)))
        return NoiseModel(min(std, np.finfo(np.float64).max), step, _variance=variance)
    terms = (1.0, 0.0) if family == "poisson" else (-1.0, 1.0, 0.0)
    variances = np.polyval(terms, np.concatenate([each.level.ravel() for each in examples]) / step)
    mean = float(variances.mean())
    if family == "binary":  # Neighbours blur an edge less than the level does.
        mean = float(np.mean(np.concatenate([np.diff(each.known) for each in examples]) != 0)) / 2
    least = min(mean, len(variances) ** -0.5)  # A level of 0 is seldom a rate of 0.
    relative = tuple(term / mean for term in terms)
    variance = VarianceFunction(relative, 0.0, step, least / mean, float(variances.max()) / mean)
    return NoiseModel(step * math.sqrt(mean), step, family, _variance=variance)


def _contrasts(examples: Sequence[Readings], step: float, blurred: bool) -> list[Contrasts]:
    """Return the contrasts of blocks if the data has them, or else of rows."""
    if examples[0].is_signal:
        return [signal_contrasts(each, step, blurred=blurred) for each in examples]
    rows = [signal_contrasts(_some_rows(each), step, blurred=blurred) for each in examples]
    sizes = join_contrasts(rows).sizes
    is_sparse = 2 * len(examples[0].known) < examples[0].values.size  # No speck has neighbours.
    if not (step or sizes.all() or is_sparse or any(map(is_speckled, examples))):
        return [each.take(np.arange(0)) for each in rows]
    if not (rough := robust_std(sizes)):
        return rows
    if is_sparse:  # Neighbours are far apart, so edges would pass for noise that follows the level.
        rows = [each._replace(levels=0 * each.levels) for each in rows]
    is_coarse = rough < step  # The smoothest blocks are then those that noise happened to spare.
    blocks = [block_contrasts(each, () if is_coarse else find_limits(each)) for each in examples]
    usable = [each._replace(roughness=None) if is_coarse else each for each in blocks if each]
    return usable if len({each.sizes.shape[1] for each in usable}) == 1 else rows


def _some_rows(image: Readings) -> Readings:
    """Return evenly spread rows of an image, end to end as one signal."""
    stride, width = 1 + len(image.known) // _ROWS_VALUES, image.values.shape[-1]

    def joined(array: Floats) -> Floats:
        return array.reshape(-1, width)[::stride].reshape(1, -1)

    rows = Readings(joined(image.values), None if image.weights is None else joined(image.weights))
    return rows if len(rows.known) else Readings(image.known[None])


def without_outliers(
    examples: Sequence[Readings], model: NoiseModel
) -> tuple[list[Readings], float]:
    """Return the data with medians in place of its outliers, and the share of lone ones."""
    inliers, count, largest = [], 0, 0.0
    for each in examples:
        found = find_outliers(each, model)
        count += int(found.is_lone.sum())
        largest = max(largest, found.sizes.max(initial=0))
        inliers.append(each.with_values(found.replaced(each.values)) if len(found.places) else each)
    share = count / sum(len(each.known) for each in examples)
    return inliers, share if largest > GROSS or share > _HARMLESS_OUTLIERS else 0.0


def _screen(readings: Readings, model: NoiseModel) -> NoiseModel:
    """Return the model by which to find outliers. Where they are common, every block has one.

    Most pairs of neighbours have none, and a trend or texture only inflates their differences.
    """
    if readings.is_signal or readings.is_tied:
        return model
    rows = _some_rows(readings)
    stds = np.sqrt(variance_map(model, rows))[0, 1:] * _typical_spread(rows)
    pairs = np.diff(rows.values[0] / 2) * math.sqrt(2) / stds
    return replace(model, std=min(model.std, robust_std(pairs[~np.isnan(pairs)]) or math.inf))


def _typical_spread(readings: Readings) -> float:
    """Return the root mean square of noise whose deviation is 1 at a weight of 1."""
    weights = readings.weights
    return 1.0 if weights is None else math.sqrt(np.mean(1 / weights[weights > 0]))
