"""The choices behind a baseline: the direction of the peaks, their width, and the stiffness.

All rows decide together. Lengths are shares of the span of the positions.
"""

import math

import numpy as np
from scipy import ndimage
from scipy.signal import find_peaks

from skdiffreg._auto.noise.contrasts import signal_contrasts
from skdiffreg._auto.risk import Trial
from skdiffreg._auto.search import Criterion, search, weight_grid
from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import rms, robust_std
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._baselines.spectra import Spectra
from skdiffreg.denoising._baselines.spline import (
    LEAST_START_STIFFNESS,
    Weighting,
    fit_envelope,
    fit_quantile,
)

_SMOOTHING = 1 / 800  # Residuals are averaged over so long, to bring out faint peaks.
_DOWN_MARGIN = 2  # Peaks point up, unless that cuts so many times deeper through the data.
_LEAST_PROMINENCE = 5  # In deviations of the noise.
_BASE_WIDTHS = 4  # A peak's width at its base, over that at half its height.
_WIDTH_WITHOUT_PEAKS = 0.08
_STIFFNESSES = weight_grid(guess=0.04, low=0.013, high=0.3, ratio=1.6, n_halvings=1)
# The feet of the peaks stay in the misfit, so it counts for less than if it were all noise.
_MISFIT_DISCOUNT = 4


def measure_spectra(rows: Floats, weights: Floats, grid: Grid | None) -> Spectra:
    """Arrange rows in units of their own white noise."""
    stds = np.empty(len(rows))
    for index, (row, row_weights) in enumerate(zip(rows, weights, strict=True)):
        readings = Readings.of(row, None if (row_weights == 1).all() else row_weights, grid)
        with np.errstate(over="ignore", invalid="ignore"):  # Of far values.
            stds[index] = robust_std(signal_contrasts(readings, 0.0, blurred=False).sizes)
    return Spectra.of(rows, weights, grid, stds)


def choose_direction(spectra: Spectra) -> str:
    """Return the direction whose quantile leaves the least data on its wrong side.

    Peaks point both ways if even that is more than the data's typical distance from its median.
    """
    up, down = (
        _geometric_mean([rms(np.minimum(row, 0)) for row in _residuals(spectra, direction)])
        for direction in ("up", "down")
    )
    typical = _geometric_mean([np.median(np.abs(row)) for row in _residuals(spectra, "both")])
    if min(up, down) > typical:
        return "both"
    return "down" if up > _DOWN_MARGIN * down else "up"


def measure_width(spectra: Spectra, direction: str) -> float:
    """Return the width at the base of the wider peaks, in the median row."""
    widths = []
    for row, weights in zip(_residuals(spectra, direction), spectra.weights, strict=True):
        heights = np.abs(row) if direction == "both" else row
        _, peaks = find_peaks(heights, prominence=_LEAST_PROMINENCE, width=0)
        positions = spectra.positions[weights > 0]
        left, right = (
            np.interp(peaks[side], np.arange(len(row)), positions)
            for side in ("left_ips", "right_ips")
        )
        if len(left):
            widths.append(_BASE_WIDTHS * _upper_quartile(right - left, peaks["prominences"]))
    return (float(np.median(widths)) if widths else 0.0) or _WIDTH_WITHOUT_PEAKS


def choose_stiffness(spectra: Spectra, width: float, direction: str) -> float:
    """Return the stiffness of greatest marginal likelihood (REML) for the samples outside peaks.

    Which samples those are depends on the stiffness, so it is chosen anew in each round.
    """
    spectra = spectra.facing(direction)
    chosen = []

    def likeliest(weighting: Weighting) -> float:
        variances = _MISFIT_DISCOUNT * weighting.spread.ravel() ** 2

        def try_stiffness(stiffness: float) -> Trial:
            fit = spectra.smoother.rate(spectra.values, weighting.weights, stiffness)
            return Trial(float(np.sum(fit.objective / variances + fit.log_determinant)), dof=0.0)

        chosen.append(search(try_stiffness, _STIFFNESSES, Criterion(0.0, math.inf)).strength)
        return chosen[-1]

    fit_envelope(spectra, width, likeliest, is_two_sided=direction == "both")
    return chosen[-1]


def _residuals(spectra: Spectra, direction: str) -> list[Floats]:
    """Return the smoothed heights of each row's known samples above a supple quantile."""
    spectra = spectra.facing(direction)
    quantile = fit_quantile(spectra, LEAST_START_STIFFNESS, is_two_sided=direction == "both")
    heights = np.sqrt(spectra.weights) * (spectra.values - quantile)
    known = [row[weights > 0] for row, weights in zip(heights, spectra.weights, strict=True)]
    return [ndimage.gaussian_filter1d(row, max(_SMOOTHING * len(row), 0.7)) for row in known]


def _geometric_mean(sizes: list[float]) -> float:
    """Average sizes in units of the noise, of which the tiny ones are all alike."""
    return float(np.exp(np.mean(np.log(np.maximum(sizes, 1e-3)))))


def _upper_quartile(widths: Floats, prominences: Floats) -> float:
    """Return the upper quartile of the widths by prominence, where no one peak outvotes all."""
    votes = np.minimum(prominences, np.median(np.sort(prominences)[-3:]))
    order = np.argsort(widths)
    totals = np.cumsum(votes[order])
    return float(widths[order[np.searchsorted(totals, 0.75 * totals[-1])]])
