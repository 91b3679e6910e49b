"""The baseline of a spectrum: a trend through the samples that belong to no peak.

A low quantile of the data comes first, since peaks hardly move it. What rises above it is masked,
and least squares on the rest removes the quantile's bias. Mask and fit then take turns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.signal import find_peaks
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.arrays import check_signal, check_weight_ratio, check_weights
from skdiffreg._core.input.parameters import check_number, is_auto
from skdiffreg._core.input.positions import Grid, make_grid, positions_of
from skdiffreg._core.interface.results import Result
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.norms import NORMAL_MEDIAN
from skdiffreg._core.objective.losses import QuantileLoss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.denoising._signals.model import SignalModel

# These were set on the made spectra of `benchmarks/spectra.py`, and checked on fresh seeds.
_ORDER, _QUANTILE, _ROUNDS = 3, 0.15, 5
_QUANTILE_BETA, _SQUARES_BETA = 0.1, 0.25  # For half a width of 1, and noise of 1.
_HEIGHT = 2.5  # In deviations of the smoothed noise: a higher sample belongs to a peak.
_SMOOTHING = 1 / 30  # Of the width.
_MASKED_WEIGHT = 1e-3  # Under a peak the quantile keeps this weight, which holds the ends in place.
_FLOOR = 1e-3  # Of the data's range: the least noise that is assumed.
_NOISIER = 3  # Where the noise is this many times the usual, the weights allow for it.
_BASE_WIDTHS = 6  # A peak's base, over its width at half its height.
_WIDTH_SHARES = 0.06, 0.15, 0.3  # Of the span: the least, the first and the largest width.


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BaselineResult(Result):
    """The baseline of a spectrum. ``np.asarray(result)`` gives ``values``.

    Attributes
    ----------
    values : ndarray
        The baseline at every sample, gaps included.
    peaks : ndarray of bool
        The samples that stand out above it.
    width : float
        That of the widest peak, as given or as found.
    objective, n_iter, converged, knots
        Those of the last trend, as in `DenoiseResult`.
    noise : NoiseModel
        The noise, against which peaks were judged.

    Examples
    --------
    >>> from skdiffreg import baseline
    >>> baseline([1] * 30 + [5, 9, 5] + [1] * 30).values.max().round(2).item()
    1.0
    """

    peaks: Mask
    width: float


def baseline(
    signal: ArrayLike,
    width: float | Literal["auto"] = "auto",
    *,
    positions: Any = None,
    weights: ArrayLike | None = None,
) -> BaselineResult:
    """Find the smooth baseline under the peaks of a spectrum or a chromatogram.

    Parameters
    ----------
    signal : array-like of shape (n,)
        The spectrum, with its peaks pointing up. NaN marks a gap.
    width : float or "auto", default="auto"
        The width at its base of the widest peak, in units of the positions. Wider features count
        as baseline. ``"auto"`` measures the peaks.
    positions, weights
        As for `denoise`: wavenumbers may be uneven, or falling.

    Returns
    -------
    BaselineResult
        The baseline, and a mask of the peaks.

    See Also
    --------
    BaselineCorrector : Subtracts it from each row, in a Pipeline.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import baseline
    >>> x = np.linspace(0, 1, 500)
    >>> noise = np.random.default_rng(0).normal(0, 0.02, 500)
    >>> found = baseline(3 * x**2 + 5 * np.exp(-(((x - 0.4) / 0.02) ** 2)) + noise)
    >>> bool(np.abs(found.values - 3 * x**2).max() < 0.02), bool(found.peaks[200])
    (True, True)
    """
    positions, values = positions_of(signal, positions), check_signal(signal, "signal")
    spectrum = PeakedSignal.of(
        values, make_grid(positions, len(values)), check_weights(weights, values)
    )
    found = spectrum.baseline(check_width(width) or spectrum.measure_width())
    if not found.converged:
        warn(f"baseline stopped short of the optimum. {ADVICE}", ConvergenceWarning)
    return found


ADVICE = "Replace fill values with NaN."


def check_width(width: Any) -> float | None:
    """Return a given width, or None for ``"auto"``."""
    return None if is_auto(width, "width") else check_number(width, "width", positive=True)


class PeakedSignal(NamedTuple):
    """One spectrum with its noise, and its ``known`` samples in order of position."""

    values: Floats
    dtype: np.dtype
    fitter: SignalModel
    known: Indices
    noise: NoiseModel
    step: float

    @classmethod
    def of(cls, values: Floats, grid: Grid | None, weights: Floats | None) -> PeakedSignal:
        """Prepare checked data, whose ``weights`` are 0 in its gaps."""
        check_weight_ratio(weights)
        weights = np.ones(len(values)) if weights is None else weights / weights[weights > 0].mean()
        x = np.arange(float(len(values))) if grid is None else grid.spread(grid.nodes)
        ordered = np.argsort(x, kind="stable")
        known = ordered[weights[ordered] > 0]
        y = values[known].astype(np.float64)
        # Fourth differences hide the curvature of the peaks, and show the noise.
        sizes = np.abs(np.convolve(np.pad(y / 16, 2, "reflect"), [1, -4, 6, -4, 1], "valid"))
        sizes *= 16 * np.sqrt(weights[known] / 70)
        local = ndimage.median_filter(sizes, len(y) // 40 * 2 + 15, mode="mirror") / NORMAL_MEDIAN
        std = max(float(np.median(local)), _FLOOR * float(np.ptp(np.quantile(y, [0.01, 0.99]))))
        std = std or _FLOOR * float(np.ptp(y)) or 1.0
        weights[known] /= np.maximum(local / std / _NOISIER, 1) ** 2
        fitter, noise = SignalModel(0.0, _ORDER, weights, grid, Settings()), NoiseModel(std)
        step = float(np.ptp(x)) / max(len(x) - 1, 1) or 1.0
        return cls(values.astype(np.float64), values.dtype, fitter, known, noise, step)

    def baseline(self, width: float) -> BaselineResult:
        """Fit the baseline under peaks of at most this width."""
        y, fitter, std, weights = self.values, self.fitter, self.noise.std, self.fitter.weights
        assert weights is not None
        half, unit = min(width / self.step / 2, len(y)), self.step ** (_ORDER - 1)
        low = replace(fitter, loss=QuantileLoss(_QUANTILE), settings=Settings(tol=1e-6))
        fit = floor = low.solve(y, _QUANTILE_BETA * half**3 * unit, run=Run())
        blur, peaks = max(2 * half * _SMOOTHING, 1), np.zeros(len(y), bool)
        # The quantile lies about one deviation below the middle of the noise.
        limits = std * (1 + 1 / np.sqrt(weights[self.known]))
        for _ in range(_ROUNDS):
            peaks[self.known] = (
                ndimage.gaussian_filter1d((y - fit.values)[self.known], blur) > limits
            )
            masked = replace(fitter, weights=weights * np.where(peaks, _MASKED_WEIGHT, 1))
            targets = np.where(peaks, floor.values + std / 2, y)
            beta = _SQUARES_BETA * std * half**2.5 * unit
            fit = masked.solve(targets, beta, run=Run())
            limits = _HEIGHT * std / np.sqrt(2 * math.sqrt(math.pi) * blur * weights[self.known])
        return BaselineResult(
            values=fit.values.astype(self.dtype),
            objective=fit.objective,
            n_iter=fit.n_iter,
            converged=fit.converged,
            knots=fit.knots,
            noise=self.noise,
            peaks=peaks,
            width=width,
        )

    def measure_width(self) -> float:
        """Return the base of the wider peaks that stand above a first baseline."""
        least, first, largest = np.multiply(_WIDTH_SHARES, self.step * len(self.values))
        above = (self.values - self.baseline(first).values)[self.known]
        above = ndimage.gaussian_filter1d(above, max(len(above) / 400, 1))
        _, found = find_peaks(above, prominence=max(4 * self.noise.std, above.max() / 10), width=0)
        if not len(found["widths"]):
            return float(first)
        x = self.fitter.positions(len(self.values))[self.known]
        left, right = (
            np.interp(found[side], np.arange(len(x)), x) for side in ("left_ips", "right_ips")
        )
        return float(np.clip(_BASE_WIDTHS * np.quantile(right - left, 0.75), least, largest))
