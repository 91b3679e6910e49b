"""The spectrum of the noise: from a signal's variogram, an image's quiet blocks, or behind a blur.

Each estimate returns the standard deviation, and a table for `NoiseModel` or None if the noise is
white. The parametric ones fit white noise plus autoregressive or smoothed noise.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.fft

from skdiffreg._auto.noise.contrasts import MIN_BLOCKS, cut_blocks, known_nodes, pseudo_residuals
from skdiffreg._auto.noise.variance import MAX_DOF, fit_components
from skdiffreg._core.noise.model import (
    SIGNAL_FREQUENCIES,
    NoiseModel,
    relative_variance,
    resample_spectrum,
    spectrum_frequencies,
)
from skdiffreg._core.noise.outliers import OUTLYING
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.typing import Floats

_TABLE_SIZE = {
    1: SIGNAL_FREQUENCIES,
    2: 17,
    3: 9,
}  # Frequencies along each axis, by the number of axes.
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24])
_SLOWEST = 50  # What lasts for longer than the data's length over this belongs to the signal.
_FINALISTS = 4
_BLOCK, _QUIET_SHARE = 16, 0.25
_PLAINLY_SMOOTH = 1.7  # White noise reaches 0.9 in `looks_correlated`, and few photographs 1.2.
_LEAST_SHARE = 0.7  # Of the contrasts' deviation. Below it, the scene was mistaken for the noise.
_SLIGHT_BLUR = 0.05  # If so much power passes at every frequency, none shows the noise alone.
_CORRELATION_PENALTY, _COARSE_STEP = 3, 5
_MAX_VALUES = 2**18  # A part of this size shows a spectrum well enough.
# A scene's power is a sum of such terms ``(L + knee) ** -decay``. The last is that of stars or
# spikes.
_SCENES = (0, 3), (0, 1.5), (0, 1), (0.1, 3), (1, 3), (1, 0)


class Spectrum(NamedTuple):
    """The standard deviation of the noise, and its power at `spectrum_frequencies`."""

    std: float
    table: Floats | None = None


def _squares(frequencies: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return the eigenvalues of the Laplacian on a grid of frequencies, and their squared sizes."""
    laplacian = reduce(np.add.outer, [2 - 2 * np.cos(each) for each in frequencies])
    return laplacian, reduce(np.add.outer, [each**2 for each in frequencies])


def _shapes(laplacian: Floats, squares: Floats, longest: float) -> Floats:
    """Return the candidates for the correlated part, on a first axis; the last is a random walk."""
    autoregressive = [1 / (1 + length**2 * laplacian) for length in np.geomspace(0.5, longest, 12)]
    smoothed = [np.exp(-(width**2) * squares) for width in np.geomspace(0.4, 2, 16)]
    walk = 1 / (1 + (_SLOWEST * longest / np.pi) ** 2 * laplacian)
    return np.array([*autoregressive, *smoothed, walk])


def _tabulate(n_axes: int, longest: float, shape: int, white: float, coloured: float) -> Spectrum:
    """Return the spectrum of white noise plus one of the candidates of `_shapes`."""
    count = _TABLE_SIZE[n_axes]
    stored, even = spectrum_frequencies(count), np.pi * (np.arange(4 * count) + 0.5) / (4 * count)
    table = white + coloured * _shapes(*_squares([stored] * n_axes), longest)[shape]
    variance = float(resample_spectrum(table, stored, [even] * n_axes).mean())
    return Spectrum(math.sqrt(variance), table[None] / variance)


def variogram(signals: Sequence[Readings], lags: Sequence[int]) -> Floats:
    """Return the robust deviation of the pseudo-residuals at each lag.

    Clear jumps are closed first, since at long lags they would pass for a random walk.
    """
    closed = []
    for f, x, weights, _ in map(known_nodes, signals):
        steps = np.diff(f)
        steps -= np.median(steps) if len(steps) else 0
        sizes = steps if weights is None else steps / np.sqrt(1 / weights[1:] + 1 / weights[:-1])
        jumps = np.where(np.abs(sizes) > OUTLYING * robust_std(sizes), steps, 0)
        closed.append((f - np.cumsum(np.append(0, jumps)), x, weights))
    pooled = (np.concatenate([pseudo_residuals(*each, lag) for each in closed]) for lag in lags)
    return np.array([robust_std(residuals) for residuals in pooled])


def signal_spectrum(signals: Sequence[Readings], noise: NoiseModel) -> Spectrum:
    """Fit how the ``noise``, as it was estimated at lag 1, seems to grow with the lag.

    The signal's own share is that of one wave. A slow one stands for any curvature.
    """
    sizes, std = [len(each.known) for each in signals], noise.std
    lags = _LAGS[max(max(sizes) // 12, 2) >= _LAGS]
    if not (stds := variogram(signals, lags.tolist())).all():
        return Spectrum(std)

    def response(frequencies: Floats) -> Floats:
        return (1 - np.cos(np.outer(frequencies, lags))) ** 2 / 1.5

    even, longest = np.pi * (np.arange(256) + 0.5) / 256, max(max(sizes) / _SLOWEST, 2)
    coloured = _shapes(*_squares([even]), longest) @ response(even) / len(even)
    waves = response(np.linspace(0.1, 1, 48) ** 2) * (len(lags) > 4)
    dof, observed = np.minimum(sum(sizes) / 2, 10 * MAX_DOF) / lags, (stds / stds[0]) ** 2

    def fit(shape: int, wave: int, white: float = 1.0) -> tuple[float, Floats]:
        parts = np.transpose([np.full(len(lags), white), coloured[shape], waves[wave]])
        return fit_components(observed, dof, parts)

    # Least squares ranks all pairs of a shape and a wave at once. The likelihood decides among the
    # best few.
    parts = np.stack(np.broadcast_arrays(1.0, coloured[:-1, None], waves), axis=-1)
    ranking = np.argsort(_relative_misfits(observed, dof, parts), axis=None)[:_FINALISTS]
    shape, wave = min((divmod(int(k), len(waves)) for k in ranking), key=lambda pair: fit(*pair)[0])
    deviance, (white, correlated, _) = fit(shape, wave)
    # A random walk has two parameters fewer, which Akaike's criterion credits.
    if (walk := fit(-1, 0, white=0.0))[0] < min(deviance + 4, 2 * len(lags)):
        shape, (white, correlated, _) = -1, walk[1]
    if not correlated:
        return Spectrum(std)
    found = _tabulate(1, longest, shape, white, correlated)
    return Spectrum(std * max(found.std, 1), found.table)


def _relative_misfits(observed: Floats, dof: Floats, parts: Floats) -> Floats:
    """Fit each stack of three ``parts`` with or without the first and the last; none negative."""
    target = np.sqrt(dof)
    rows = parts * (target / observed)[:, None]
    rows /= np.linalg.norm(rows, axis=-2, keepdims=True) + TINY
    gram, products = rows.swapaxes(-1, -2) @ rows + 1e-10 * np.eye(3), target @ rows
    explained = np.zeros(parts.shape[:-2])
    for used in (np.s_[:], np.s_[1:], np.s_[:2], np.s_[1:2]):
        amounts = np.linalg.solve(gram[..., used, used], products[..., used, None])[..., 0]
        gains = np.sum(amounts * products[..., used], axis=-1) * (amounts >= 0).all(axis=-1)
        explained = np.maximum(explained, gains)
    return dof.sum() - explained


def _block_powers(images: Sequence[Readings], noise: NoiseModel, stride: int) -> Floats:
    """Return the cosine spectra of blocks that are not flat, over the variance, quietest first."""
    powers = []
    for image in images:
        blocks = cut_blocks(image.values, _BLOCK, stride)
        means = blocks.mean(axis=(2, 3), keepdims=True)
        blocks = (blocks - means) / (noise.std * np.sqrt(relative_variance(noise, means)))
        if image.weights is not None:
            blocks *= np.sqrt(cut_blocks(image.weights, _BLOCK, stride))
        powers.append(scipy.fft.dctn(blocks, axes=(1, 2, 3), norm="ortho") ** 2)
    power = np.concatenate(powers)
    energies = power.sum(axis=(1, 2, 3))
    usable = np.flatnonzero(energies > 0)
    return power[usable[np.argsort(energies[usable])]]


def block_spectrum(images: Sequence[Readings], noise: NoiseModel) -> Spectrum:
    """Average the spectra of the quietest blocks, for brightness and each difference of colour.

    The noise of a volume is taken to be independent between its planes.
    """
    power, std = _block_powers(images, noise, 3), noise.std
    if len(power) < MIN_BLOCKS:
        return Spectrum(std)
    power = power[: round(_QUIET_SHARE * len(power))].mean(axis=0)
    power[:, 0, 0] = (power[:, 0, 1] + power[:, 1, 0]) / 2
    shape = images[0].values.shape[1:]
    stored = spectrum_frequencies(_TABLE_SIZE[len(shape)])
    table = resample_spectrum(
        power / power.mean(), np.pi * np.arange(_BLOCK) / _BLOCK, [stored] * 2
    )
    if len(shape) == 3:
        across = 1 + int(np.argmin(shape))
        table = np.repeat(np.expand_dims(table, across), len(stored), across)
    return Spectrum(std * math.sqrt(power.mean()), table)


def looks_correlated(examples: Sequence[Readings], noise: NoiseModel) -> bool:
    """Tell whether noise that was estimated as white is plainly larger at longer distances."""
    if not examples[0].is_signal:
        # Such noise fills every block with far more than its finest detail. Texture varies.
        energies = _block_powers(examples, noise, _BLOCK).mean(axis=(1, 2, 3))
        if len(energies) < MIN_BLOCKS:
            return False
        quiet, usual = energies[[len(energies) // 10, len(energies) // 2]]
        return bool(quiet / math.sqrt(usual) > _PLAINLY_SMOOTH)
    signals = [each for each in examples if len(each.known) > _LAGS[-1] and not each.is_tied]
    if not signals:
        return False
    # Chance moves log2 of the ratio of two lags' variances by about 3.6 / sqrt(n).
    growth = 2 ** max(0.3, 13 / math.sqrt(sum(len(each.known) for each in signals)))
    f = signals[0].known / noise.std
    near, far = (np.abs(f[2 * k :] - 2 * f[k:-k] + f[: -2 * k]).mean() for k in (1, 2))
    # This cheap sign spares white noise the rest. Larger bends are the signal's own.
    if not (far * far > growth**0.5 * near * near and near < 3):
        return False
    first, second, fourth = (variogram(signals, (1, 2, 4)) / noise.std) ** 2
    # From lag 2 to 4, correlation adds a few times what it did before, and curvature 16 times.
    return bool(second > growth * max(first, 1) and fourth - second < 3 * (second - first))


class Periodogram(NamedTuple):
    """The power of the data's gradient, at the frequencies of a real FFT."""

    power: Floats
    frequencies: list[Floats]
    taper: Floats
    n_arrays: int  # The arrays over which it is averaged.


def periodogram(examples: Sequence[Readings], unit: float) -> Periodogram:
    """Measure the spectrum, in ``unit ** 2``. Differences and a taper keep it from leaking."""
    shape = examples[0].values.shape[1:]
    side = round(_MAX_VALUES ** (1 / len(shape)))
    middle = (slice(None), *(slice(max(n - side, 0) // 2, (n + side) // 2) for n in shape))
    arrays = np.concatenate([each.filled[middle] for each in examples])
    shape, axes = arrays.shape[1:], tuple(range(1, arrays.ndim))
    # Tukey's window: flat in the middle half.
    ramps = [np.minimum(2 - np.abs(4 * (np.arange(n) + 0.5) / n - 2), 1) for n in shape]
    taper = reduce(np.multiply.outer, [np.sin(np.pi / 2 * ramp) ** 2 for ramp in ramps])
    taper /= np.linalg.norm(taper)
    power = 0.0
    for axis in axes:
        slopes = np.diff(arrays, axis=axis, append=arrays.take([-1], axis)) / unit
        slopes -= np.sum(slopes * taper, axis=axes, keepdims=True) / taper.sum()
        power += np.mean(np.abs(scipy.fft.rfftn(slopes * taper, axes=axes)) ** 2, axis=0)
    lines = [*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])]
    frequencies = [2 * np.pi * line for line in lines]
    return Periodogram(np.asarray(power), frequencies, taper, len(arrays))


def blurred_spectrum(
    examples: Sequence[Readings], psf: Floats, std: float, *, kind: str
) -> Spectrum:
    """Fit a blurred power law plus noise by Whittle's likelihood.

    ``std`` is a rough size of the noise. With the ``kind`` ``"auto"``, a penalised
    likelihood decides whether it is correlated. What a wrong ``psf`` leaves unexplained counts as
    noise too.
    """
    power, frequencies, taper, count = periodogram(examples, std)
    laplacian, squares = _squares(frequencies)
    shape, longest = taper.shape, max(max(taper.shape) / _SLOWEST, 2)

    def autocorrelation(array: Floats) -> Floats:
        return scipy.fft.irfftn(np.abs(scipy.fft.rfftn(array, shape)) ** 2, shape)

    gain = scipy.fft.rfftn(autocorrelation(psf / np.abs(psf).max()) * autocorrelation(taper)).real
    seen = laplacian > (8 / max(shape)) ** 2
    gain = np.maximum(gain / gain.max(), 1e-16)[seen]
    # Pool the frequencies that have about the same size and the same gain.
    bands = np.floor(5 * np.log(squares[seen])) * 100 + np.floor(np.log(gain) / 2)
    _, band, sizes = np.unique(bands, return_inverse=True, return_counts=True)
    pooled = power[seen] / laplacian[seen], gain, laplacian[seen], squares[seen]
    observed, gain, laplacian, squares = (np.bincount(band, each) / sizes for each in pooled)
    dof = np.minimum(1.5 * count * sizes, MAX_DOF)
    scenes = [gain * (laplacian + knee) ** -decay for knee, decay in _SCENES]
    deviance, (white, *_) = fit_components(observed, dof, np.transpose([gain**0, *scenes]))
    plain = Spectrum(std if gain.min() > _SLIGHT_BLUR else std * max(white**0.5, _LEAST_SHARE))
    spare = max(len(observed) - len(_SCENES), 1)
    if kind == "white":
        return plain
    coloured, fits = _shapes(laplacian, squares, longest)[:-1], {}

    def fit(shape: int) -> float:
        """Return the deviance with this correlated part, and keep the amounts."""
        if shape not in fits:
            parts = np.transpose([gain**0, coloured[shape], *scenes])
            fits[shape] = fit_components(observed, dof, parts)
        return fits[shape][0]

    # No scene follows a power law exactly, and an image follows it least. So the evidence is scaled
    # as in quasi-likelihood, and a fit pays more the more noise it claims.
    def penalty(shape: int) -> float:
        dispersion = max(min(map(fit, list(fits))) / spare, 1)
        claimed = fits[shape][1][:2] @ [1, np.average(coloured[shape], weights=sizes)]
        claim = _CORRELATION_PENALTY + math.log(max(claimed, 1))
        return (kind == "auto") * dispersion * taper.ndim**3 * claim

    def search(shapes: Iterable[int]) -> int:
        for shape in shapes:
            fit(shape)
        return min(fits, key=lambda each: fit(each) + penalty(each))

    best = search(range(1, len(coloured), _COARSE_STEP))
    if fit(best) + penalty(best) / 2 < deviance:
        best = search(range(max(best - 2, 0), min(best + 3, len(coloured))))
    white, correlated, *_ = fits[best][1]
    if not correlated or deviance <= fit(best) + penalty(best):
        return plain
    found = _tabulate(taper.ndim, longest, best, white, correlated)
    return Spectrum(std * found.std, found.table)
