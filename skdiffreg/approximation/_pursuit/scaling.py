"""A signal brought to unit size, and the misfit below which only rounding is left of it.

No threshold follows the largest value, weight or trend alone, since that would hide the rest.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from skdiffreg._core.objective.units import dominant_polynomial, probes
from skdiffreg._core.typing import Floats
from skdiffreg.approximation._pursuit.problem import KnotModel, KnotProblem
from skdiffreg.approximation._pursuit.rules import RESOLVED

_EPS = float(np.finfo(np.float64).eps)
_EXACT = 5e-11  # Errors of this share of the ordinary values are an exact fit.
_FAR = 1e4  # A gap of this ratio among the sizes of the values parts far ones from ordinary ones.
# Tiny values beside ordinary ones look just like ordinary ones beside a fill value, but for their
# size. Those below this one, and within the rounding of the greatest, are zeros.
_TINY = 1e-9
_LIGHTEST = 1e-30  # The least weight, against the greatest.
_HEAVY = 1e4  # A sample with this many times the weight of all the others is as good as fixed.
_UNDERFLOW = 1e-120  # Values below this share of the greatest are lost when squared.


def make_problem(
    model: KnotModel, values: Floats, weights: Floats | None, dtype: DTypeLike = np.float64
) -> KnotProblem:
    """Centre and scale one signal, given at the nodes and once rounded to ``dtype``."""
    known = np.arange(len(values)) if weights is None else np.flatnonzero(weights)
    data = values[known].astype(np.float64, copy=False)
    low, high = float(data.min()), float(data.max())
    offset = min(max(low, 0.0), high)  # The nearest to 0, so that no value loses digits.
    data -= offset
    size = span = max(high - offset, offset - low)
    removed = abs(offset)
    trend = None  # A border other than the free one gives a polynomial knots.
    if model.boundary == "free" and (
        trend := dominant_polynomial(model.nodes()[known], data, model.order)
    ):
        data -= trend.to_ppoly()(model.nodes()[known])
        size, removed = float(np.abs(data).max()), removed + 2 * span
    # A sum of n terms, which is how ramps are made, drifts by this much.
    drift = _EPS * min(4 + len(data) / 8, 1000) * removed
    ordinary = _ordinary_size(data, max(drift, min(RESOLVED * size, _TINY)), size) or span
    scale = 2.0 ** (math.frexp(max(size, ordinary))[1] - 1)  # Dividing by it rounds nothing.
    data /= scale
    shares, counted, weight_scale = _shares(None if weights is None else weights[known], len(data))
    total = float(counted.sum())
    exact = ((_EXACT * ordinary / scale) ** 2 + min(_EPS * removed / scale / 2, 1) ** 2) * total
    if np.dtype(dtype) == np.float32 and model.order > 1:  # A level rounds to a level.
        stored = np.minimum(np.abs(values[known]), removed + ordinary).astype(np.float32)
        exact += float(counted @ (np.spacing(stored).astype(np.float64) / scale) ** 2) / 6
    blur = _blur(model, data, counted) if ordinary < size else 0.0
    return KnotProblem(
        model=model,
        known=known,
        data=data[:, None],
        weights=shares,
        offset=offset,
        trend=trend,
        scale=scale,
        weight_scale=weight_scale,
        exact=exact + blur,
        blur=blur,
        ordinary_norm=(ordinary / scale or 1.0) * math.sqrt(total),
    )


def tempered(problem: KnotProblem) -> KnotProblem:
    """Narrow the vast gaps among the weights, across which a search cannot rate knots.

    The heavier samples are as good as fixed either way, so the same knots are best.
    """
    widest = _HEAVY * len(problem.weights)
    if problem.weights.min() * widest >= 1:
        return problem
    levels, level_of = np.unique(problem.weights, return_inverse=True)
    ratios = levels[1:] / levels[:-1]
    if not (ratios > widest).any():
        return problem
    weights = np.cumprod(np.append(1, np.minimum(ratios, widest)))[level_of]
    middle = np.argsort(weights)[(len(weights) - 1) // 2]  # Ordinary weights keep their meaning.
    return replace(problem, weights=weights * (problem.weights[middle] / weights[middle]))


def _ordinary_size(values: Floats, least: float, greatest: float) -> float:
    """Return the greatest size that is not far, among those above ``least``, or else 0."""
    sizes = np.abs(values[probes(len(values))])
    sizes.sort()
    first = int(sizes.searchsorted(least, "right"))
    sizes = sizes[first + (len(sizes) - first) // 4 :]  # A few values lie near 0 by chance.
    if len(sizes) == 0 or greatest / _FAR <= sizes[0]:
        return greatest * (greatest > least)
    gaps = np.flatnonzero(np.append(sizes[1:], greatest) / _FAR > sizes)
    return float(sizes[gaps[0]]) if len(gaps) else greatest


def _shares(weights: Floats | None, n: int) -> tuple[Floats, Floats, float]:
    """Return the weights over the greatest, those cut to an ordinary size, and the greatest."""
    if weights is None:
        ones = np.ones(n)
        return ones, ones, 1.0
    probed = np.sort(weights[probes(n)])
    typical = float(probed[(len(probed) - 1) // 2])
    greatest = min(float(weights.max()), typical / _LIGHTEST)
    shares = np.maximum(np.minimum(weights, greatest) / greatest, _LIGHTEST)
    return shares, np.minimum(shares, _HEAVY * typical / greatest), greatest


def _blur(model: KnotModel, data: Floats, weights: Floats) -> float:
    """Return the misfit that a solver's rounding of far values may leave."""
    sizes = np.abs(data)
    if model.order == 1 and model.solver == "fast":  # A level of one sample is that sample.
        sizes, weights = np.minimum(sizes[1:], sizes[:-1]), weights[1:]
    return float(weights @ np.maximum(RESOLVED * sizes, _UNDERFLOW) ** 2)
