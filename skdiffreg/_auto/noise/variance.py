"""Fitting variances: as a sum of known parts, and as a function of the level."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from skdiffreg._auto.noise.contrasts import MIN_BLOCKS, Contrasts
from skdiffreg._core.noise.model import VarianceFunction
from skdiffreg._core.norms import robust_std
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.typing import Floats

_SCORING_STEPS, _SETTLED = 4, 0.3
_MAX_BINS = 10
# A bin of blocks is textured if its coarse detail over its fine is this many times the least.
_MAX_TEXTURE = 1.5
# The most degrees of freedom that one measured variance is credited with. Texture and edges bias
# it by a tenth or so, however many contrasts it rests on.
MAX_DOF = 100


def fit_components(
    observed: Floats, dof: Floats, parts: Floats, *, known: float = 0.0, signed: bool = False
) -> tuple[float, Floats]:
    """Fit mean squares by ``known + parts @ amounts``; return the deviance and the amounts.

    Each of ``observed`` is chi-squared with its ``dof``, so this is a gamma model
    with the identity link, fitted by Fisher's scoring. Amounts are not negative, unless ``signed``.
    """
    fitted = observed = np.maximum(observed, 1e-30 * observed.max())
    sizes = np.abs(parts / observed[:, None]).max(axis=0) + TINY
    for _ in range(_SCORING_STEPS):
        roots = np.sqrt(dof) / fitted
        rows = parts / sizes * roots[:, None]
        target = (observed - known) * roots
        found = np.linalg.lstsq(rows, target, None) if signed else nnls(rows, target, maxiter=100)
        amounts = found[0] / sizes
        before = fitted
        fitted = np.maximum(known + parts @ amounts, observed / MAX_DOF)
        if np.abs(fitted / before - 1).max() < _SETTLED:
            break
    ratios = observed / fitted
    return float((ratios - np.log(ratios) - 1) @ dof), amounts


def fit_variance_function(
    contrasts: Contrasts, measure: Callable[[Floats], float] = robust_std
) -> tuple[float, VarianceFunction]:
    """Return the noise's standard deviation, and how its variance follows the level.

    A polynomial of degree 0, 1 or 2 covers read noise, counts with a gain and an offset, and a
    constant percentage. Schwarz's criterion picks the degree, from bins of equal size, in each
    of which ``measure`` estimates the deviation.
    """
    std, n_groups = measure(contrasts.smoothest().sizes), len(contrasts.levels)
    n_bins = min(
        n_groups // (MIN_BLOCKS if contrasts.roughness is None else 2 * MIN_BLOCKS), _MAX_BINS
    )
    if std == 0 or n_bins < 2:
        return std, VarianceFunction()
    by_level = np.argsort(contrasts.levels, kind="stable")
    bins = [contrasts.take(groups).smoothest() for groups in np.array_split(by_level, n_bins)]
    if contrasts.roughness is not None:
        bins = _without_texture(bins)
    variances = np.array([min(measure(each.sizes) / std, 1e50) ** 2 for each in bins])
    # Neighbouring contrasts of a signal share samples, and trimming loses some more.
    dof = np.minimum([each.sizes.size / 3 for each in bins], MAX_DOF)
    penalty = 2 * math.log(n_groups)
    ratios = np.maximum(variances / np.average(variances, weights=dof), 1 / MAX_DOF)
    losses = [float(dof @ (ratios - np.log(ratios) - 1))]
    if losses[0] <= penalty or not np.ptp(levels := np.array([b.levels.mean() for b in bins])):
        return std, VarianceFunction()
    origin, unit = float(levels[0]), float(np.ptp(levels))
    powers = np.array([np.vander((each.levels - origin) / unit, 3).mean(axis=0) for each in bins])
    degrees = range(1, min(len(bins), 3))
    fits = [fit_components(variances, dof, powers[:, -1 - d :], signed=True) for d in degrees]
    losses += [deviance + penalty * degree for degree, (deviance, _) in enumerate(fits, 1)]
    if not (degree := int(np.argmin(losses))):
        return std, VarianceFunction()
    coefficients = fits[degree - 1][1]
    fitted = np.maximum(powers[:, -1 - degree :] @ coefficients, variances.min() + TINY)
    floor, ends = fitted.min() / 2, np.quantile(contrasts.levels, np.linspace(0.01, 0.99, 50))
    everywhere = np.maximum(np.polyval(coefficients, (ends - origin) / unit), floor)
    mean = float(everywhere.mean())
    function = VarianceFunction(
        tuple((coefficients / mean).tolist()),
        origin,
        unit,
        floor=float(floor) / mean,
        peak=float(everywhere.max()) / mean,
    )
    return std * math.sqrt(mean), function


def _without_texture(bins: list[Contrasts]) -> list[Contrasts]:
    """Drop the bins whose fine detail is the scene's, as at the level of thin lines or stars."""
    textures = [np.mean(each.roughness) / each.sizes.mean() for each in bins]  # type: ignore[arg-type]
    limit = _MAX_TEXTURE * min(textures)
    return [each for each, texture in zip(bins, textures, strict=True) if texture <= limit]
