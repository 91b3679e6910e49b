"""Autocorrelated noise, modelled as AR(1): each value is a share of the last, plus an innovation.

A residual is 1-D and in order of position. Its gaps (NaN, or a weight of 0) are closed up.
"""

import math

import numpy as np

from skdiffreg._auto.noise.contrasts import (
    Contrasts,
)
from skdiffreg._auto.noise.variance import fit_variance_function
from skdiffreg._core.noise.model import (
    NoiseModel,
    relative_variance,
    with_residual,
)
from skdiffreg._core.typing import Floats

_MAX_RESIDUALS = 2**15  # So many show how their variance follows the level.


def lag_one(residual: Floats, weights: Floats | None = None, n_parameters: float = 0) -> float:
    """Estimate the correlation of neighbours in the noise, from 0 to ``1 - 1 / n``.

    A fit takes slow swings out of its residual: each of its ``n_parameters`` lowers a
    correlation ``r`` by about ``(1 + 3 r) / n``, which is added back.
    """
    return _corrected_lag_one(_standardise(residual, weights)[0], n_parameters)


def innovation_loss(residual: Floats, weights: Floats | None = None, floor: float = 0.0) -> float:
    """Return ``n log(variance of the innovations)``: minus twice the AR(1) log-likelihood.

    Adding a penalty for each parameter makes it a criterion that compares fits of the same data.
    Innovations count as having a deviation of at least ``floor``, so that exact fits tie.
    """
    unit, scale = _standardise(residual, weights)
    least = max(floor, float(np.finfo(np.float64).tiny))
    if scale == 0:
        return 2 * len(unit) * math.log(least)
    earlier = float(unit[:-1] @ unit[:-1])
    correlation = min(max(float(unit[1:] @ unit[:-1]) / earlier, 0.0), 1.0) if earlier else 0.0
    innovations = unit[1:] - correlation * unit[:-1]
    squares = float(innovations @ innovations) + (1 - correlation**2) * float(unit[0]) ** 2
    return 2 * len(unit) * math.log(max(scale * math.sqrt(squares / len(unit)), least))


def _corrected_lag_one(unit: Floats, n_parameters: float) -> float:
    if not (squares := float(unit @ unit)):
        return 0.0
    raw = max(float(unit[1:] @ unit[:-1]) / squares, 0.0)
    return min(raw + (1 + 3 * raw) * n_parameters / len(unit), 1 - 1 / len(unit))


def _standardise(residual: Floats, weights: Floats | None) -> tuple[Floats, float]:
    """Return the known ``sqrt(weights) * residual`` over its largest size, and that size."""
    known = np.asarray(residual, np.float64)
    if weights is not None:
        known = known[weights > 0] * np.sqrt(weights[weights > 0])
    if (gaps := np.isnan(known)).any():
        known = known[~gaps]
    scale = float(np.abs(known).max(initial=0))
    return known / (scale or 1), scale


def residual_noise(
    residuals: Floats, fit: Floats, n_parameters: float, *, correlated: bool
) -> NoiseModel:
    """Return the noise that a fit's residuals show. They are in order of time."""
    some = np.s_[:: 1 + len(fit) // _MAX_RESIDUALS]
    std, variance = fit_variance_function(Contrasts(np.abs(residuals[some, None]), fit[some]))
    model = NoiseModel(0.0, _variance=variance)
    correlation = 0.0
    if correlated:
        correlation = lag_one(
            residuals / np.sqrt(relative_variance(model, fit)), None, n_parameters
        )
    # A fit takes up more of correlated noise, whose slow swings it follows.
    taken = n_parameters / len(fit) * (1 + correlation) / (1 - correlation)
    return with_residual(
        model, std / math.sqrt(max(1 - taken, 0.1 if not correlated else 0.5)), correlation
    )
