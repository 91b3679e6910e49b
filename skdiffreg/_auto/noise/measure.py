"""From data to its `NoiseModel`: the white part, held to its floor, and then any correlation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.blocks import QuietBlocks
from skdiffreg._auto.noise.blurred import blurred_spectrum
from skdiffreg._auto.noise.contrasts import known_nodes
from skdiffreg._auto.noise.correlation import (
    Colour,
    Spectrum,
    Variogram,
    has_random_steps,
    std_at_lag,
    tabulate,
)
from skdiffreg._auto.noise.defects import find_defects
from skdiffreg._auto.noise.floor import hold_to_floor
from skdiffreg._auto.noise.rounding import find_step_of_slopes
from skdiffreg._auto.noise.white import fit_white_noise, pool_signals, without_outliers
from skdiffreg._core.noise.model import NoiseModel, VarianceFunction, as_nested
from skdiffreg._core.noise.options import NoiseOptions
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import rms
from skdiffreg._core.typing import Floats

_MIN_SIDE = 16  # Shorter data has no spectrum worth fitting.
_LONG_LAG = 7
_MAX_VALUES = 2**16  # So many values show a signal's variogram, or the data's deviation.
# Correlated noise is believed only below this share of the data's deviation. Above it, a smooth
# scene is the likelier reading.
_MAX_NOISE_SHARE = 0.4


class Measurement(NamedTuple):
    """The noise, and whether the rest of the data is a random walk, which may be noise too."""

    noise: NoiseModel
    is_random_walk: bool = False


def measure_noise(
    examples: Sequence[Readings], options: NoiseOptions, psf: Floats | None = None
) -> Measurement:
    """Return the noise that some signals or images share, which ``psf`` may have blurred."""
    if options.known is not None:
        return Measurement(options.known)
    if psf is not None and np.count_nonzero(psf) < 2:
        psf = None
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # Of far values.
        found = _measure(examples, options.kind, psf)
    if options.given is None:
        return found
    return Measurement(replace(found.noise, std=options.given.std))


def _measure(examples: Sequence[Readings], kind: str, psf: Floats | None) -> Measurement:
    rough = fit_white_noise(examples, is_blurred=psf is not None)
    if rough.std == 0:
        step = min(map(find_step_of_slopes, examples))
        return Measurement(NoiseModel(step / math.sqrt(12), step) if step else rough)
    white = hold_to_floor(pool_signals(examples), rough)
    if min(examples[0].values.shape[1:]) < _MIN_SIDE or (kind == "white" and psf is None):
        return Measurement(white)
    if white.family != "normal" and kind == "auto":  # Counts have shown that they are independent.
        return Measurement(white)
    limit = _MAX_NOISE_SHARE * _data_std(examples) if kind == "auto" else math.inf
    if psf is not None:
        return Measurement(_behind_blur(examples, psf, white, kind, limit))
    if rough.outlier_share:
        examples = without_outliers(examples, rough)[0]
    if examples[0].is_signal:
        return _in_signals(examples, rough, white, kind, limit)
    return Measurement(_in_images(examples, rough, white, kind, limit))


def _in_signals(
    signals: Sequence[Readings], rough: NoiseModel, white: NoiseModel, kind: str, limit: float
) -> Measurement:
    if kind == "auto" and signals[0].is_tied:
        return Measurement(_with_stairs(signals, white) if white.step else white)
    variogram = Variogram(signals, closes_jumps=kind == "correlated")
    if not variogram.is_measured:
        return Measurement(white)
    spectrum = variogram.expected_noise() if kind == "correlated" else variogram.evident_noise()
    if spectrum is not None:
        spectrum = spectrum._replace(std=spectrum.std * rough.std)
        assert spectrum.table is not None
        # Dense jumps have such a variogram too, but lie on a far lower floor.
        least = spectrum.std * math.sqrt(spectrum.table.min())
        if kind == "correlated" or (spectrum.std < limit and white.std > least / 1.5):
            return Measurement(_with_spectrum(rough, spectrum))
    if kind == "auto" and (share := variogram.white_share_beside_walk()) is not None:
        std = min(white.std, rough.std * math.sqrt(share))
        return Measurement(replace(white, std=std), has_random_steps(signals[0]))
    return Measurement(white)


def _in_images(
    images: Sequence[Readings], rough: NoiseModel, white: NoiseModel, kind: str, limit: float
) -> NoiseModel:
    # Of correlated noise the finest detail shows only a trace, which the scene's detail outweighs
    # in bright places. So it cannot tell how the noise follows the level.
    even = replace(rough, _variance=VarianceFunction()) if rough.family == "normal" else rough
    blocks = QuietBlocks(images, even)
    if not blocks.is_measured:
        return white
    spectrum = blocks.spectrum()
    is_believed = blocks.hold_correlated_noise() and rough.std < spectrum.std < limit
    if kind == "correlated" or is_believed:
        return _with_spectrum(even, spectrum)
    return replace(white, std=blocks.white_std_beneath_texture(white.std))


def _with_stairs(signals: Sequence[Readings], white: NoiseModel) -> NoiseModel:
    """Add the part of the rounding error that no difference shows.

    Rounding leaves a variance of ``step ** 2 / 12``. Where too little noise stirs the readings,
    the rest of it is a sawtooth, which lasts as long as the signal stays on one step.
    """
    step = white.step
    bends = np.concatenate([np.diff(each.known / step, 2) for each in signals])
    seen = float(np.mean(np.clip(bends, -2, 2) ** 2)) / 6
    if not 0 < seen < 1 / 12:
        return white
    n_samples = sum(len(each.known) for each in signals)
    n_steps = sum(_count_steps(each.known / step) for each in signals)
    colour = Colour(n_samples / max(n_steps, 1) / (2 * math.pi))
    unit = tabulate(1, colour, 0.0, 1.0).std ** 2
    # Knots gather where the readings flicker, so that is the white noise which they take up.
    spectrum = tabulate(1, colour, (white.std / step) ** 2, (1 / 12 - seen) / unit)
    return _with_spectrum(NoiseModel(0.0, step), spectrum._replace(std=step * spectrum.std))


def _count_steps(levels: Floats) -> int:
    """Count the steps that a signal of whole numbers climbs or falls, leaving out its flicker."""
    visited = np.round(levels - levels[0])
    visited = visited[np.append(True, np.diff(visited) != 0)]
    return int(np.count_nonzero(visited[2:] != visited[:-2]))


def _behind_blur(
    examples: Sequence[Readings], psf: Floats, white: NoiseModel, kind: str, limit: float
) -> NoiseModel:
    if kind == "auto":  # A defect would spread over all frequencies.
        masks = [find_defects(each, white, psf) for each in examples]
        pairs = zip(examples, masks, strict=True)
        examples = [each.with_values(np.where(mask, np.nan, each.values)) for each, mask in pairs]
        # Noise is everywhere, so it cannot be larger than the data's typical bend over a long lag.
        nodes = [known_nodes(each)[:3] for each in examples]
        limit = min(limit, 1.25 * std_at_lag(nodes, _LONG_LAG))
    weights = examples[0].weights
    spread = 1.0 if weights is None else math.sqrt(np.mean(1 / weights[weights > 0]))
    spectrum = blurred_spectrum(examples, psf, white.std * spread, kind, limit)
    std = max(spectrum.std / spread, white.step / math.sqrt(12))
    if spectrum.table is None:
        return replace(white, std=std) if white.family == "normal" else white
    return _with_spectrum(white, spectrum._replace(std=std))


def _data_std(examples: Sequence[Readings]) -> float:
    """Return the root mean square of the data about the mean of each signal or image."""
    samples = [each.known[:: 1 + len(each.known) // _MAX_VALUES] for each in examples]
    return rms(np.concatenate([each - each.mean() for each in samples]))


def _with_spectrum(noise: NoiseModel, spectrum: Spectrum) -> NoiseModel:
    assert spectrum.table is not None
    return replace(noise, std=spectrum.std, family="normal", _spectrum=as_nested(spectrum.table))
