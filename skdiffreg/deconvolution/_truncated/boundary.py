"""Noticing data that contradicts the stated boundary, such as a cut from a larger scene.

A square blur explains any data, but under the wrong boundary only by ringing that starts at the
border. So the data is restored by a linear filter with the border unknown, and then changed as
the boundary demands. The evidence is the product of two ratios, each near or below 1 if the
boundary is right:

- departure: the size of that change, over the distance from the data to its restoration;
- ringing: how much rougher the change makes the restoration near the border.

A true feature at the border raises one of them, but seldom both.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from skdiffreg._core.calculus import difference
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import is_white
from skdiffreg._core.norms import norm, rms
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import EPS, Count, Shape
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._blur.extension import EXTENDED_CUTOFF, window
from skdiffreg.deconvolution._truncated.criterion import (
    damped_level,
    dof_penalty,
    settle_truncated_noise,
    without_trend,
)
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._truncated.tikhonov import damped_least_squares, filter_components

# The evidence that counts, by the number of axes. A signal's two ends say less than a frame.
_CONVINCING = {1: 2.3, 2: 1.1}
_CROWDING = 5  # It takes more where the psf covers much of the data, so that all is border.
# Values of Tikhonov's lam, relative to the blur's gain, at which ringing is looked for.
_DAMPINGS = (0.2, 0.06, 0.02, 0.006, 0.002)
_LSQR_DAMPING, _LSQR_STEPS = 0.03, 40
_MAX_RINGING = 5  # Beside a flat border, the least change is infinitely rough.
_FINEST_ORDER = 8
_MIN_SIZE = 20
# Extending larger data costs far more than TSVD, so it is done only if the border stands out.
_ALWAYS_TESTED, _STANDS_OUT = 2**15, 1.02
_FADE = 1 / 8  # The share of each side over which that test fades the data out.


def pose_problems(
    truncation: Truncation, rows: Floats, k: Count | None, *, automatic: bool
) -> list[TruncatedProblem]:
    """Return `Truncation.problems`, and warn if the rows contradict the boundary.

    Where the parameter is ``automatic``, the problems then have an unknown border.
    """
    problems, blur = truncation.problems(rows, k), truncation.operator
    if not isinstance(blur, Convolution) or not _is_testable(blur):
        return problems
    needed = _CONVINCING[len(blur.shape)] * (1 + _CROWDING * _coverage(blur) ** 2)
    tested = problems
    if truncation.lanczos and blur.has_quick_svd:
        tested = Truncation(blur).problems(rows, None)

    def is_convincing(stds: Iterable[float]) -> bool:
        return rms(np.array([*map(partial(_evidence, blur), tested, stds)])) > needed

    if not is_convincing(map(_white_level, tested)):
        return problems
    # Correlated noise can pass for such evidence, but is dearer to estimate.
    noise = settle_truncated_noise(tested, "auto", None)
    if not is_white(noise) and not is_convincing([noise.std] * len(tested)):
        return problems
    cause = f"The data contradicts boundary={blur.boundary!r}, as a cut from a larger scene does"
    if not automatic:
        warn(f"{cause}, so the result may ring from the border inwards. Pass boundary='unknown'.")
        return problems
    warn(f"{cause}, so boundary='unknown' is used. Pass that to avoid this warning.")
    return replace(truncation, operator=replace(blur, boundary="unknown")).problems(rows, k)


def _is_testable(blur: Convolution) -> bool:
    """Tell whether there is a boundary to test, and data that resembles the sharp array."""
    if blur.boundary == "unknown" or max(blur.spread) == 1 or math.prod(blur.shape) < _MIN_SIZE:
        return False
    return bool(abs(blur.psf.sum()) > np.abs(blur.psf).sum() / 10)


def _white_level(problem: TruncatedProblem) -> float:
    """Return the size of white noise, from the finest detail or from what the blur damps most."""
    finest = problem.data
    for axis, side in enumerate(finest.shape):
        order = min(_FINEST_ORDER // problem.data.ndim, side // 2)
        finest = np.diff(finest, order, axis) / math.sqrt(math.comb(2 * order, order))
    damped = damped_level(without_trend(problem, 1))
    return damped if 0 < damped < rms(finest) / 2 else rms(finest)


def _evidence(blur: Convolution, problem: TruncatedProblem, noise_std: float) -> float:
    """Return departure times ringing."""
    if np.ptp(problem.data) <= 1e3 * EPS * np.abs(problem.data).max():
        return 0.0
    if problem.basis.extension is None and problem.basis.is_full_svd:
        return _evidence_by_svd(blur, problem, noise_std)
    scene = _Scene(blur, problem.data)
    lam = _LSQR_DAMPING * abs(scene.gain)
    z = scene.smoothed(lam)
    change = damped_least_squares(blur, scene.mismatch(z), lam, _LSQR_STEPS)[0]
    return scene.departure(z, change) * scene.ringing(z, change)


def _evidence_by_svd(blur: Convolution, problem: TruncatedProblem, noise_std: float) -> float:
    """Measure the departure with the components that TSVD would keep, and ringing down to them."""
    stated = without_trend(problem, max(blur.trend_order, 1))
    kept = _worth_keeping(stated, noise_std)
    if _has_room_to_fade(blur) and not _border_stands_out(stated, kept):
        return 0.0

    scene, gains, ringing = _Scene(blur, problem.data), stated.basis.singular_values[kept], 0.0
    for lam in abs(scene.gain) * np.array(_DAMPINGS):
        if lam >= min(gains[-1], abs(scene.gain)) / 10:
            z = scene.smoothed(lam)
            change = filter_components(stated.with_data(scene.mismatch(z)), lam)
            ringing = max(ringing, scene.ringing(z, change))

    seen = _worth_keeping(scene.problem, noise_std)
    coefficients = _coefficients(scene.problem, seen)
    z = scene.problem.basis.combine(seen, coefficients) + scene.level
    unexplained = stated.with_data(problem.data - blur.apply(z[scene.inside]))
    change = stated.basis.combine(kept, _coefficients(unexplained, kept))
    # Exact data has true detail below the extension's cutoff, which is at most white.
    n_hidden = np.count_nonzero(gains < EXTENDED_CUTOFF * gains[0])
    detail = math.sqrt(n_hidden) * rms(coefficients[len(seen) // 2 :])
    return scene.departure(z, change, detail) * ringing


class _Scene:
    """The data with its border unknown. Solutions ``z`` have a margin, and changes have none."""

    def __init__(self, blur: Convolution, data: Floats) -> None:
        self._blur, self._data, self.gain = blur, data, float(blur.psf.sum())
        self.level = data.mean() / self.gain  # Filters would shrink it, so they work on the rest.
        unknown = Truncation(replace(blur, boundary="unknown", trend_order=1))
        [self.problem] = unknown.problems((data - data.mean())[None], None)
        self.inside = self.problem.basis.window()

    def smoothed(self, lam: float) -> Floats:
        """Return Tikhonov's solution."""
        return filter_components(self.problem, lam) + self.level

    def mismatch(self, z: Floats) -> Floats:
        """Return the light that the margin sends in, less what the stated boundary would."""
        return self._blur.apply(z) - self._blur.apply(z[self.inside])

    def departure(self, z: Floats, change: Floats, detail: float = 0.0) -> float:
        """Compare ``change`` with all that is restored: by ``z``, and any further ``detail``."""
        restored = norm(z[self.inside] - self._data / self.gain)
        return _ratio(norm(change), math.hypot(restored, detail))

    def ringing(self, z: Floats, change: Floats) -> float:
        """Return how much rougher ``change`` makes ``z``, within a psf's width of the border.

        ``z`` may put a feature just outside the data, so it answers for all that the psf sees.
        """
        sides = list(zip(self._blur.shape, self._blur.spread, strict=True))
        interior = tuple(max(side - 2 * width, 0) if width > 1 else side for side, width in sides)
        reached = z[window(tuple(side + width - 1 for side, width in sides), z.shape)]
        ratio = _ratio(_roughness(z[self.inside] + change, interior), _roughness(reached, interior))
        return min(ratio, _MAX_RINGING)


def _worth_keeping(problem: TruncatedProblem, noise_std: float) -> Indices:
    """Return the components that TSVD's criterion keeps, judged from their sizes alone."""
    basis = problem.basis
    sizes = problem.expanded[basis.ranking] / max(noise_std, 64 * EPS * rms(problem.data))
    dof = basis.dof_per_component * np.arange(1, len(sizes) + 1)
    gain = np.cumsum(sizes**2) - dof_penalty(dof, len(basis.shape))
    return basis.ranking[: gain.argmax() + 1]


def _coefficients(problem: TruncatedProblem, kept: Indices) -> Floats:
    return problem.expanded[kept] / problem.basis.singular_values[kept]


def _has_room_to_fade(blur: Convolution) -> bool:
    """Tell whether the data is large, and a fade is gentle enough to commute with the blur."""
    return math.prod(blur.shape) > _ALWAYS_TESTED and _coverage(blur) <= _FADE / 2


def _coverage(blur: Convolution) -> float:
    """Return the largest share of a side that the psf covers."""
    return max(min(width / side, 1) for width, side in zip(blur.spread, blur.shape, strict=True))


def _border_stands_out(problem: TruncatedProblem, kept: Indices) -> bool:
    """Tell whether the weaker kept components shrink when the data is faded out at its border."""
    fades = []
    for side in problem.data.shape:
        depth = (0.5 - np.abs((np.arange(side) + 0.5) / side - 0.5)) / _FADE
        fades.append(np.sin(np.pi / 2 * np.minimum(depth, 1)) ** 2)
    fade, weaker = reduce(np.multiply.outer, fades), kept[len(kept) // 2 :]
    faded = problem.with_data((problem.data - problem.data.mean()) * fade / rms(fade))
    return norm(_coefficients(problem, weaker)) > _STANDS_OUT * norm(_coefficients(faded, weaker))


def _roughness(z: Floats, ignored: Shape) -> float:
    """Return the norm of the gradient, outside a middle part of the ``ignored`` shape."""
    outer = np.ones(z.shape, bool)
    outer[window(ignored, z.shape)] = False
    steps = (difference(z, axis) for axis in range(z.ndim))
    return math.hypot(*(norm(step[outer]) for step in steps))


def _ratio(size: float, unit: float) -> float:
    return size / unit if unit else 0.0
