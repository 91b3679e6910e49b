"""Noticing data that contradicts the stated boundary, such as a cut from a larger scene.

A square blur explains any data, but under the wrong boundary only by ringing that starts at the
border. So the data is restored by linear filters, with that boundary and with the border unknown.
The evidence against the boundary is the product of two ratios, each near or below 1 if it is right:

- departure: how far the two restorations are apart, over how far the second is from the data;
- ringing: how much rougher the first is than the second, near the border.

A true feature at the border raises one of them, but seldom both.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.blurred import norm, rms
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import EPS, Count, Shape
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._blur.extension import window
from skdiffreg.deconvolution._blur.trends import fit_polynomial
from skdiffreg.deconvolution._truncated.criterion import estimate_noise, price
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._truncated.tikhonov import damped_least_squares, filter_components

# The evidence that counts, by the number of axes. A signal's two ends say less than a frame.
_CONVINCING = {1: 2.5, 2: 1.8}
_CROWDING = 5  # It takes more where the psf covers much of the data, so that all is border.
# Values of Tikhonov's lam, relative to the blur's gain, at which ringing is looked for.
_DAMPINGS = (0.2, 0.06, 0.02, 0.006, 0.002)
_LSQR_DAMPING, _LSQR_STEPS = 0.03, 40
_MIN_SIZE = 20
# Extending larger data costs far more than TSVD, so it is done only if the border stands out.
_ALWAYS_TESTED, _STANDS_OUT = 2**14, 1.05


def pose_problems(
    truncation: Truncation, rows: Floats, k: Count | None, *, automatic: bool
) -> list[TruncatedProblem]:
    """Return `Truncation.problems`, and warn if the rows contradict the boundary.

    Where the parameter is ``automatic``, the problems then have an unknown border.
    """
    problems, blur = truncation.problems(rows, k), truncation.operator
    if not isinstance(blur, Convolution) or not _is_testable(blur):
        return problems
    covered = max(min(width / side, 1) for width, side in zip(blur.spread, blur.shape, strict=True))
    needed = _CONVINCING[len(blur.shape)] * (1 + _CROWDING * covered**2)
    tested = problems
    if truncation.lanczos and blur.has_quick_svd:
        tested = Truncation(blur).problems(rows, None)
    if rms(np.array([_evidence(blur, problem) for problem in tested])) <= needed:
        return problems
    cause = f"The data contradicts boundary={blur.boundary!r}, as a cut from a larger scene does"
    if not automatic:
        warn(f"{cause}, so the result may ring from the border inwards. Pass boundary='unknown'.")
        return problems
    warn(f"{cause}, so boundary='unknown' is used. Pass that to avoid this warning.")
    return replace(truncation, operator=replace(blur, boundary="unknown")).problems(rows, k)


def _is_testable(blur: Convolution) -> bool:
    """Tell whether there is a boundary to test, and data that resembles the sharp array."""
    keeps_level = abs(blur.psf.sum()) > np.abs(blur.psf).sum() / 10
    spreads = max(blur.spread) > 1
    return (
        blur.boundary != "unknown"
        and keeps_level
        and spreads
        and math.prod(blur.shape) >= _MIN_SIZE
    )


def _evidence(blur: Convolution, problem: TruncatedProblem) -> float:
    """Return departure times ringing."""
    data, gain = problem.data, float(blur.psf.sum())
    # Filters shrink an offset, and so would ring for it. Each side takes out its own.
    trend = fit_polynomial(blur.apply, abs(gain), blur.shape, max(blur.trend_order, 1), data)
    rest = data - blur.apply(trend)
    if min(norm(rest), norm(data - data.mean())) <= 1e3 * EPS * norm(data):
        return 0.0
    has_svd = problem.basis.extension is None and problem.basis.is_full_svd
    if has_svd:
        stated = problem.with_data(rest)
        noise_std = estimate_noise([stated])
        kept = _worth_keeping(stated, noise_std)
        if data.size > _ALWAYS_TESTED and not _border_stands_out(stated, kept):
            return 0.0

    unknown = replace(blur, boundary="unknown", trend_order=1)
    [free] = Truncation(unknown).problems((data - data.mean())[None], None)
    if has_svd:
        weakest = stated.basis.singular_values[kept[-1]]
        lams = [
            lam for lam in abs(gain) * np.array(_DAMPINGS) if lam >= min(weakest, abs(gain)) / 10
        ]
        pairs = [
            (filter_components(stated, lam)[0], filter_components(free, lam)[0]) for lam in lams
        ]
        first, second = _restore(stated, kept), _restore(free, _worth_keeping(free, noise_std))
    else:
        lam = abs(gain) * _LSQR_DAMPING
        first = damped_least_squares(blur, rest, lam, _LSQR_STEPS)[0]
        second = filter_components(free, lam)[0]
        pairs = [(first, second)]

    ringing = max(
        _ringing(blur, with_boundary + trend, without) for with_boundary, without in pairs
    )
    second = second[free.basis.window()] + data.mean() / gain
    return ringing * _ratio(norm(first + trend - second), norm(data / gain - second))


def _worth_keeping(problem: TruncatedProblem, noise_std: float) -> Indices:
    """Return the components that TSVD's criterion keeps, judged from their sizes alone."""
    basis = problem.basis
    sizes = problem.expanded[basis.ranking] / max(noise_std, 64 * EPS * rms(problem.data))
    freedom = basis.freedom_per_component * np.arange(1, len(sizes) + 1)
    merit = np.cumsum(sizes**2) - price(freedom, len(basis.shape))
    return basis.ranking[: merit.argmax() + 1]


def _restore(problem: TruncatedProblem, kept: Indices) -> Floats:
    return problem.basis.combine(kept, problem.expanded[kept] / problem.basis.singular_values[kept])


def _border_stands_out(problem: TruncatedProblem, kept: Indices) -> bool:
    """Tell whether the weaker kept components shrink when the data is faded out at its border."""
    ramps = (
        np.minimum(np.arange(n) + 0.5, np.arange(n, 0, -1) - 0.5) / n for n in problem.data.shape
    )
    fade = reduce(np.multiply.outer, [np.sin(np.pi / 2 * np.minimum(8 * r, 1)) ** 2 for r in ramps])
    weaker = kept[len(kept) // 2 :]
    faded = problem.basis.expand(problem.data * fade / rms(fade))
    gains = problem.basis.singular_values[weaker]
    return norm(problem.expanded[weaker] / gains) > _STANDS_OUT * norm(faded[weaker] / gains)


def _ringing(blur: Convolution, with_boundary: Floats, without: Floats) -> float:
    """Compare roughness within a psf's width of the border.

    The extended solution may put a feature just outside, so it answers for all that the psf sees.
    """
    sides = list(zip(blur.shape, blur.spread, strict=True))
    calm = tuple(max(side - 2 * width, 0) if width > 1 else side for side, width in sides)
    seen = window(tuple(side + width - 1 for side, width in sides), without.shape)
    return _ratio(_roughness(with_boundary, calm), _roughness(without[seen], calm))


def _roughness(z: Floats, ignored: Shape) -> float:
    """Return the norm of the gradient, outside a middle part of the ``ignored`` shape."""
    outer = np.ones(z.shape, bool)
    outer[window(ignored, z.shape)] = False
    steps = (np.diff(z, axis=axis, append=z.take([-1], axis)) for axis in range(z.ndim))
    return math.hypot(*(norm(step[outer]) for step in steps))


def _ratio(size: float, unit: float) -> float:
    return size / unit if unit else 0.0
