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

    def __init__(self, signals: Sequence[Readings]) -> None:
        nodes = [known_nodes(each)[:3] for each in signals]
        lengths = [len(values) for values, _, _ in nodes]
        lags = _LAGS[max(lengths) >= _SAMPLES_PER_LAG * _LAGS]
        stds = np.array([std_at_lag(nodes, lag) for lag in lags.tolist()])
        self.is_measured = len(lags) >= _MIN_LAGS and bool(stds.all())
        self._variances = (stds / stds[0]) ** 2 if self.is_measured else stds
        self._dof = np.minimum(sum(lengths) / 2 / lags, _MAX_DOF)

    def correlated_noise(self, *, is_expected: bool) -> Spectrum | None:
        """Return the spectrum of the noise, with a variance of 1 at lag 1, if it is correlated.

        If correlation ``is_expected``, it needs no evidence, and a random walk counts as noise.
        """
        colours = [*map(Colour, _SHORT_RANGES), *(Colour(width, True) for width in _WIDTHS)]
        if is_expected:
            colours += map(Colour, [*_LONG_RANGES, _WALK_RANGE])
        # A cycle or dense detail spoils the long lags, which are then dropped.
        fewest = _MIN_LAGS if is_expected else len(self._dof)
        for n_lags in range(len(self._dof), fewest - 1, -1):
            fits = {each: self._fit(n_lags, each, has_walk=not is_expected) for each in colours}
            colour = min(fits, key=lambda each: fits[each][0])
            deviance, (white, *_, coloured) = fits[colour]
            if deviance < _GOOD_FIT * n_lags:
                is_clear = is_expected or self._fit(n_lags)[0] - deviance > _EVIDENCE
                return tabulate(1, colour, white, coloured) if is_clear and coloured else None
        return None

    def white_share_beside_walk(self) -> float | None:
        """Return a lower bound on the white part of lag 1, if most of it is a random walk."""
        deviance, (white, walk, *_) = self._fit(len(self._dof))
        shares = walk * _LAGS[: len(self._dof)] / self._variances
        # Fine curvature can mimic a walk at short lags, but then outgrows it.
        if deviance > _GOOD_FIT * len(self._dof) or shares[0] < 0.5 or shares.min() < 0.1:
            return None
        standard_error = 2 / math.sqrt(self._dof[0])
        return max(float(white) - 2 * standard_error, 0.0)

    def _fit(
        self, n_lags: int, colour: Colour | None = None, *, has_walk: bool = True
    ) -> tuple[float, Floats]:
        """Return the deviance and the amounts of white noise, walk, curvatures and colour."""
        parts = [_LAGS**0.0, _LAGS * has_walk, _LAGS**3.0 + _LAGS / 2, _LAGS**4.0]
        if colour is not None:
            parts.append(_lag_variances(colour))
        table = np.transpose(parts)[:n_lags]
        return fit_components(self._variances[:n_lags], self._dof[:n_lags], table)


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
