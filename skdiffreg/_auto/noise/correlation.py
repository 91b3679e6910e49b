"""The shapes of correlated noise, and telling it from a signal's detail by the variogram.

Noise is stationary and short in range. Its second differences grow with the lag and then level
off, where those of a scene keep growing, or are large in some places only.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.contrasts import known_nodes, pseudo_residuals
from skdiffreg._auto.noise.variance import fit_components
from skdiffreg._core.noise.model import (
    SIGNAL_FREQUENCIES,
    resample_spectrum,
    spectrum_frequencies,
)
from skdiffreg._core.noise.outliers import OUTLYING
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import rms, robust_std
from skdiffreg._core.typing import Floats

TABLE_SIZES = {1: SIGNAL_FREQUENCIES, 2: 17, 3: 9}  # Along each axis, by the number of axes.
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
_MIN_LAGS = 4
_SAMPLES_PER_LAG = 10  # A lag is measured if the signal is so many times as long.
_MAX_DOF = 2000  # Of one lag. Edges bias it by a few percent, however long the signal is.
_GOOD_FIT = 2.0  # The deviance for each lag.
_EVIDENCE = 5.0  # The deviance that a correlation must gain to be believed unasked.
_SHORT_RANGES = np.geomspace(0.5, 7, 8)  # In samples: a correlation of 0.17 to 0.87.
_LONG_RANGES = np.geomspace(10, 30, 3)
_WIDTHS = np.geomspace(0.5, 1.5, 5)  # Of the Gaussian that may have smoothed the noise.
_WALK_RANGE = 1e3  # Noise that is correlated over so many samples is stored as a random walk.
_SOME_EVIDENCE = 2.0  # Akaike's, for a part that does less harm if it is believed wrongly.
_POOR_FIT = 5.0  # Beyond this, even a correlation that the caller expects is not seen.
# The variograms of the parts that may be there beside correlated noise.
_WHITE = _LAGS**0.0
_CURVATURES = [_LAGS**3.0 + _LAGS / 2, _LAGS**4.0]
_SCENE = [_WHITE, _LAGS**1.0, *_CURVATURES]  # The second is a random walk.
_WAVES = list((1 - np.cos(np.outer(np.linspace(0.1, 1.2, 80) ** 2, _LAGS))) ** 2)
_CYCLES = [[_WHITE, *_CURVATURES, wave] for wave in _WAVES[::2]]
_LEAST_WALK = 100  # Steps.
_MAX_TAILS = 1.35  # The root mean square over its robust estimate. Edges raise it further.
_MAX_STEP_CORRELATION = 0.25


class Spectrum(NamedTuple):
    """The standard deviation of the noise, and its power at `spectrum_frequencies`."""

    std: float
    table: Floats | None = None  # None for white noise.


class Colour(NamedTuple):
    """The shape of a correlated part: autoregressive over a range, or smoothed by a Gaussian."""

    length: float
    is_smoothed: bool = False

    def power(self, laplacian: Floats, squares: Floats) -> Floats:
        """Return its power, given the Laplacian and the squared length of each frequency."""
        if self.is_smoothed:
            return np.exp(-(self.length**2) * squares)
        return 1 / (1 + self.length**2 * laplacian)


_SHORT_COLOURS = [*map(Colour, _SHORT_RANGES), *(Colour(width, True) for width in _WIDTHS)]


def frequency_sizes(frequencies: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return the eigenvalues of the Laplacian on a grid of frequencies, and their squared sizes."""
    laplacian = reduce(np.add.outer, [2 - 2 * np.cos(each) for each in frequencies])
    return laplacian, reduce(np.add.outer, [each**2 for each in frequencies])


def tabulate(n_axes: int, colour: Colour, white: float, coloured: float) -> Spectrum:
    """Return the spectrum of so much white noise, plus so much of a ``colour``."""
    count = TABLE_SIZES[n_axes]
    stored = spectrum_frequencies(count)
    even = np.pi * (np.arange(4 * count) + 0.5) / (4 * count)
    table = white + coloured * colour.power(*frequency_sizes([stored] * n_axes))
    variance = float(resample_spectrum(table, stored, [even] * n_axes).mean())
    return Spectrum(math.sqrt(variance), table[None] / variance)


class Variogram:
    """The robust variance of some signals' second differences at each lag, over that at lag 1.

    It is fitted as a sum of white noise, a random walk, curvature, and perhaps correlated noise.
    """

    def __init__(self, signals: Sequence[Readings], *, closes_jumps: bool = False) -> None:
        nodes = [known_nodes(each)[:3] for each in signals]
        if closes_jumps:
            nodes = [(close_jumps(f, weights), x, weights) for f, x, weights in nodes]
        lengths = [len(values) for values, _, _ in nodes]
        lags = _LAGS[max(lengths) >= _SAMPLES_PER_LAG * _LAGS]
        stds = np.array([std_at_lag(nodes, lag) for lag in lags.tolist()])
        self.is_measured = len(lags) >= _MIN_LAGS and bool(stds.all())
        self._variances = (stds / stds[0]) ** 2 if self.is_measured else stds
        self._dof = np.minimum(sum(lengths) / 2 / lags, _MAX_DOF)

    def evident_noise(self) -> Spectrum | None:
        """Return the spectrum of the noise, with a variance of 1 at lag 1, if it is correlated."""
        fits = {each: self._fit([*_SCENE, _lag_variances(each)]) for each in _SHORT_COLOURS}
        colour = min(fits, key=lambda each: fits[each][0])
        deviance, (white, *_, coloured) = fits[colour]
        if not (coloured and self._is_good(deviance)):
            return None
        if any(self._fit(parts)[0] - deviance <= _EVIDENCE for parts in [_SCENE, *_CYCLES]):
            return None
        return tabulate(1, colour, white, coloured)

    def expected_noise(self) -> Spectrum | None:
        """The same, if the caller says that it is. A random walk then counts as noise."""

        def fit(colour: Colour, scene: list[Floats]) -> tuple[float, Floats]:
            return self._fit([_WHITE, *scene, _lag_variances(colour)])

        colours = [*_SHORT_COLOURS, *map(Colour, [*_LONG_RANGES, _WALK_RANGE])]
        colour = min(colours, key=lambda each: fit(each, _CURVATURES)[0])
        deviance, amounts = fit(colour, _CURVATURES)
        if len(self._dof) > _MIN_LAGS:  # A cycle explains most of the variogram, so find it first.
            wave = min(_WAVES, key=lambda each: fit(Colour(1.0), [each])[0])
            cyclic = min(colours, key=lambda each: fit(each, [wave])[0])
            if fit(cyclic, [wave])[0] < deviance - _EVIDENCE:
                colour = cyclic
                deviance, amounts = fit(cyclic, [wave])
        # Steps that are too small to close look like a faint part of long range.
        is_seen = (
            amounts[-1] > 0 and self._fit([_WHITE, *_CURVATURES])[0] > deviance + _SOME_EVIDENCE
        )
        is_good = is_seen and deviance < _POOR_FIT * len(self._dof)
        return tabulate(1, colour, amounts[0], amounts[-1]) if is_good else None

    def white_share_beside_walk(self) -> float | None:
        """Return a lower bound on the white part of lag 1, if most of it is a random walk."""
        deviance, (white, walk, *_) = self._fit(_SCENE)
        shares = walk * _LAGS[: len(self._dof)] / self._variances
        # Fine curvature can mimic a walk at short lags, but then outgrows it.
        if not self._is_good(deviance) or shares[0] < 0.5 or shares.min() < 0.1:
            return None
        # A few corners, or a cycle, can look like a walk.
        corners = self._fit([_WHITE, *_CURVATURES])[0] - _SOME_EVIDENCE
        if corners < deviance or any(self._fit(parts)[0] < deviance for parts in _CYCLES):
            return None
        standard_error = 2 / math.sqrt(self._dof[0])
        return max(float(white) - 2 * standard_error, 0.0)

    def _fit(self, parts: Sequence[Floats]) -> tuple[float, Floats]:
        """Return the deviance, and the amount of each of some variograms."""
        return fit_components(self._variances, self._dof, np.transpose(parts)[: len(self._dof)])

    def _is_good(self, deviance: float) -> bool:
        return deviance < _GOOD_FIT * len(self._dof)


def close_jumps(values: Floats, weights: Floats | None) -> Floats:
    """Take the clear jumps out of a signal. At long lags they would pass for a random walk."""
    steps = np.diff(values)
    steps -= np.median(steps)
    sizes = steps if weights is None else steps / np.sqrt(1 / weights[1:] + 1 / weights[:-1])
    jumps = np.where(np.abs(sizes) > OUTLYING * robust_std(sizes), steps, 0)
    return values - np.cumsum(np.append(0, jumps))


def has_random_steps(signal: Readings) -> bool:
    """Tell whether a long signal's steps are all of a kind and unrelated, as in a random walk."""
    steps = np.diff(signal.known / 2)
    steps -= steps.mean()
    if len(steps) < _LEAST_WALK or not 0 < rms(steps) < _MAX_TAILS * robust_std(steps):
        return False
    steps /= rms(steps)
    return bool(abs(np.mean(steps[1:] * steps[:-1])) < _MAX_STEP_CORRELATION)


def std_at_lag(nodes: Sequence[tuple[Floats, Floats | None, Floats | None]], lag: int) -> float:
    return robust_std(np.concatenate([pseudo_residuals(*each, lag) for each in nodes]))


@cache
def _lag_variances(colour: Colour) -> Floats:
    """Return the variance of the second differences that a colour has at each lag."""
    frequencies = np.pi * (np.arange(1024) + 0.5) / 1024
    responses = (1 - np.cos(np.outer(frequencies, _LAGS))) ** 2 / 1.5
    return np.asarray(colour.power(*frequency_sizes([frequencies])) @ responses / len(frequencies))
