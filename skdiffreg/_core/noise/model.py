"""The description of the noise that every automatic parameter rests on."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from skdiffreg._core.input.arrays import as_floats
from skdiffreg._core.input.parameters import check_number, check_random_state
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats

SIGNAL_FREQUENCIES = 65  # At which the spectrum of a signal's noise is stored.
_FINE_GRID = 256  # Frequencies along an axis, over which a spectrum is averaged.


class VarianceFunction(NamedTuple):
    """The variance at a level over its mean: a polynomial in ``(level - origin) / unit``."""

    coefficients: tuple[float, ...] = (1.0,)  # Of the highest power first.
    origin: float = 0.0
    unit: float = 1.0
    floor: float = 1.0
    peak: float = 1.0  # The largest value over the levels of the data.

    def __call__(self, level: Floats) -> Floats:
        """Evaluate it."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = (level - self.origin) / self.unit
            return np.fmax(np.polyval(self.coefficients, scaled), self.floor)


@dataclass(frozen=True, repr=False)
class NoiseModel:
    """How large the noise is at each level of the data, and how it is correlated and rounded.

    `estimate_noise` makes one, and ``NoiseModel(std)`` is white noise of a known size. Pass it as
    ``noise`` to any method with an automatic parameter. It chooses parameters, and never changes
    the objective.

    Attributes
    ----------
    std : float
        The root of the mean variance at a weight of 1, without the outliers.
    step : float
        The step in which the values were rounded or counted, or 0 if none shows.
    family : {"normal", "poisson", "binary"}
        The distribution: normal, ``step`` times counts, or ``step`` times 0 or 1.
    outlier_share : float
        The share of the samples that lie far from all their neighbours.
    correlation : float
        The correlation of neighbouring samples, averaged over the axes.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import NoiseModel, denoise
    >>> known = NoiseModel(0.1)
    >>> data = known.sample(np.repeat([0.0, 1.0], 100), random_state=0)
    >>> denoise(data, order=1, noise=known).noise
    NoiseModel(std=0.1)
    """

    std: float
    step: float = 0.0
    family: str = "normal"
    outlier_share: float = 0.0
    _variance: VarianceFunction = VarianceFunction()  # noqa: RUF009 (it is a tuple)
    # Nested as (channel, frequency, ...), at `spectrum_frequencies`; empty for white noise.
    _spectrum: tuple[Any, ...] = ()
    _channel_axis: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "std", check_number(self.std, "std"))

    def __repr__(self) -> str:
        parts = [f"std={self.std:.4g}"]
        if self.family != "normal":
            parts.append(f"family={self.family!r}")
        elif not is_even(self):
            parts.append(f"up to {self.std * math.sqrt(self._variance.peak):.4g} with the level")
        names = ("correlation", "step", "outlier_share")
        parts += [f"{name}={value:.3g}" for name in names if (value := getattr(self, name))]
        return f"NoiseModel({', '.join(parts)})"

    @property
    def correlation(self) -> float:
        """The correlation of neighbouring samples, averaged over the axes."""
        if not self._spectrum:
            return 0.0
        cosines = np.cos(np.pi * (np.arange(_FINE_GRID) + 0.5) / _FINE_GRID)
        n_axes = np.ndim(self._spectrum) - 1
        powers = [marginal_power(self, _FINE_GRID, axis) for axis in range(n_axes)]
        return float(np.mean(powers, axis=0) @ cosines) / _FINE_GRID

    def variance(self, level: ArrayLike) -> Floats:
        """Return the variance of the noise where the clean data has this value.

        Parameters
        ----------
        level : array-like
            Values of the clean data.

        Returns
        -------
        ndarray
            The variance at a weight of 1, in the shape of ``level``.

        Examples
        --------
        >>> import numpy as np
        >>> from skdiffreg import estimate_noise
        >>> counts = np.random.default_rng(0).poisson(np.repeat([5, 80], 500))
        >>> estimate_noise(counts).variance([5, 80]).round(6).tolist()
        [5.0, 80.0]
        """
        return self.std * self.std * self._variance(as_floats(level, "level").astype(np.float64))

    def sample(self, clean: ArrayLike, random_state: Any = None) -> Floats:
        """Return clean data plus a draw of the noise, without outliers.

        Parameters
        ----------
        clean : array-like
            The data without noise, with the axes of that from which the model was estimated.
        random_state : int or numpy.random.Generator, optional
            Pass one for a repeatable draw.

        Returns
        -------
        ndarray
            The noisy data.

        Examples
        --------
        >>> import numpy as np
        >>> from skdiffreg import NoiseModel
        >>> round(float(NoiseModel(2.0).sample(np.zeros(10_000), random_state=0).std()), 1)
        2.0
        """
        values, rng = as_floats(clean, "clean").astype(np.float64), check_random_state(random_state)
        if self.family != "normal" and not self._spectrum:
            means = np.maximum(np.nan_to_num(values) / self.step, 0)
            draws = (
                rng.poisson(means) if self.family == "poisson" else rng.random(means.shape) < means
            )
            return np.where(np.isnan(values), np.nan, self.step * draws)
        axis = self._channel_axis if values.ndim > 1 else None
        arranged = values[None] if axis is None else np.moveaxis(values, axis, 0)
        noise = colour(self, rng.normal(size=arranged.shape))
        noise = noise[0] if axis is None else np.moveaxis(noise, 0, axis)
        return values + self.std * np.sqrt(self._variance(values)) * noise


def draw_signals(noise: NoiseModel, clean: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return draws of the noise around one clean signal, with one in each row."""
    if noise.family != "normal" and is_white(noise):
        return noise.sample(np.broadcast_to(clean, (count, len(clean))), rng) - clean
    draws = rng.standard_normal((count, len(clean)))
    if not is_white(noise):
        scales = np.sqrt(power_spectrum(noise, (1, len(clean))))
        draws = scipy.fft.idct(scales * draws, norm="ortho")
    draws *= noise.std * np.sqrt(noise._variance(clean))
    return draws


def counting_noise(std: float) -> NoiseModel:
    """Return noise whose variance is ``std ** 2`` times the level."""
    return NoiseModel(std, _variance=VarianceFunction((1.0, 0.0), floor=0.0))


def rescale_noise(noise: NoiseModel, unit: float, weight: float = 1.0) -> NoiseModel:
    """Return the noise of data that is divided by ``unit``, and its weights by ``weight``."""
    function, unit = noise._variance, float(unit)
    variance = function._replace(origin=function.origin / unit, unit=function.unit / unit)
    std = min(noise.std / unit / math.sqrt(weight), sys.float_info.max)
    return replace(noise, std=std, step=noise.step / unit, _variance=variance)


def plus_white_noise(noise: NoiseModel, std: float) -> NoiseModel:
    """Return the model of this noise plus white noise that is the same at every level."""
    total = math.hypot(noise.std, std)
    added = (std / total) ** 2
    kept = 1 - added
    function = noise._variance
    coefficients = np.polyadd(np.multiply(kept, function.coefficients), [added])
    function = function._replace(
        coefficients=tuple(coefficients.tolist()),
        floor=kept * function.floor + added,
        peak=kept * function.peak + added,
    )
    spectrum = noise._spectrum and as_nested(kept * np.array(noise._spectrum) + added)
    return replace(noise, std=total, family="normal", _variance=function, _spectrum=spectrum)


def as_nested(table: Floats) -> tuple[Any, ...]:
    """Return a spectrum in the form that a model holds."""
    return tuple(table.tolist()) if table.ndim == 1 else tuple(map(as_nested, table))


def with_residual(noise: NoiseModel | None, std: float, correlation: float) -> NoiseModel:
    """Return a model with the deviation and the AR(1) correlation that a fit's residual shows."""
    spectrum: tuple[Any, ...] = ()
    if correlation:
        cosines = np.cos(spectrum_frequencies(SIGNAL_FREQUENCIES))
        spectrum = (tuple((1 / (1 + correlation**2 - 2 * correlation * cosines)).tolist()),)
    return replace(noise or NoiseModel(0.0), std=min(std, sys.float_info.max), _spectrum=spectrum)


def store_noise(noise: NoiseModel) -> dict[str, Any]:
    """Return a model as plain data, for a fitted estimator to keep."""
    return vars(noise) | {"_variance": tuple(noise._variance)}


def load_noise(stored: dict[str, Any] | None, std: float | None) -> NoiseModel | None:
    """Undo `store_noise`. A fit from before there were models kept only the ``std``."""
    if stored is None:
        return None if std is None else NoiseModel(std)
    return replace(NoiseModel(**stored), _variance=VarianceFunction(*stored["_variance"]))


def is_even(noise: NoiseModel) -> bool:
    """Tell whether the variance is the same at every level."""
    return len(noise._variance.coefficients) == 1


def is_white(noise: NoiseModel) -> bool:
    """Tell whether the samples of the noise are independent."""
    return not noise._spectrum


def relative_variance(noise: NoiseModel, level: Floats) -> Floats:
    """Return the variance at each level over ``noise.std ** 2``."""
    return noise._variance(level)


def variance_map(noise: NoiseModel, readings: Readings) -> Floats:
    """Return each sample's variance at a weight of 1, over ``noise.std ** 2``."""
    if is_even(noise):
        return np.ones(readings.values.shape)
    return relative_variance(noise, readings.level)


def peak_std(noise: NoiseModel) -> float:
    """Return the standard deviation at the noisiest level of the data."""
    return noise.std * math.sqrt(noise._variance.peak)


def tail_std(noise: NoiseModel) -> float:
    """Return the deviation of normal noise whose tails bound those of this noise.

    Noise far below its step is rare single steps, each of many standard deviations. The bound
    is that of Kearns and Saul (1998).
    """
    if not 0 < 2 * noise.std < noise.step:
        return noise.std
    skew = math.sqrt(1 - (2 * noise.std / noise.step) ** 2)
    return noise.step * math.sqrt(skew / math.atanh(skew)) / 2 if skew < 1 else noise.std


def spectrum_frequencies(count: int) -> Floats:
    """Return the angular frequencies of a stored spectrum. They crowd near 0, where it peaks."""
    return np.pi * np.linspace(0, 1, count) ** 2


def resample_spectrum(table: Floats, known: Floats, wanted: Sequence[Floats]) -> Floats:
    """Interpolate a spectrum from the frequencies ``known`` to ``wanted``, along its last axes."""
    for axis, frequencies in enumerate(wanted, -len(wanted)):
        place = np.interp(frequencies, known, np.arange(len(known)))
        below = np.minimum(place.astype(int), len(known) - 2)
        share = (place - below).reshape(-1, *[1] * (-1 - axis))
        table = (1 - share) * table.take(below, axis) + share * table.take(below + 1, axis)
    return table


def power_spectrum(noise: NoiseModel, shape: tuple[int, ...]) -> Floats:
    """Return the variance of each cosine coefficient of arrays of ``shape``, with channels first.

    Its mean is 1. The channels are transformed too, into brightness and differences of colour.
    """
    table = np.array(noise._spectrum)
    if table.ndim != len(shape) or len(table) not in (1, shape[0]):
        raise ValueError(
            f"noise was estimated on data with {table.ndim - 1} spatial axes and {len(table)} "
            f"channel(s), but this has {len(shape) - 1} and {shape[0]}. Estimate it on data of "
            "the same kind."
        )
    wanted = [np.pi * (np.arange(n) + 0.5) / n for n in shape[1:]]
    power = resample_spectrum(table, spectrum_frequencies(table.shape[-1]), wanted)
    return power / power.mean()


def marginal_power(noise: NoiseModel, count: int, axis: int = 0) -> Floats:
    """Return the spectrum along one spatial axis, at ``count`` even frequencies; its mean is 1."""
    if is_white(noise):
        return np.ones(count)
    shape = list(np.shape(noise._spectrum))
    shape[1 + axis] = count
    return np.moveaxis(power_spectrum(noise, tuple(shape)), 1 + axis, 0).reshape(count, -1).mean(1)


def colour(noise: NoiseModel, white: Floats) -> Floats:
    """Give white noise, with channels first, the model's correlation. Its variance stays."""
    if is_white(noise):
        return white
    scales = np.sqrt(power_spectrum(noise, white.shape))
    return scipy.fft.idctn(scales * scipy.fft.dctn(white, norm="ortho"), norm="ortho")
