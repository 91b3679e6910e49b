"""Images and volumes: Chambolle and Pock's primal-dual method, preconditioned by the FFT.

It minimises ``misfit(A z + background) + beta sum |D z|`` within bounds. ``y``, ``p`` and ``s`` are
the multipliers of these three, and ``a``, ``r`` and ``t`` their steps. An iteration is ::

    y+ = prox(y + a A z),    p+ = project(p + r D z),    s+ = prox(s + t z),
    z+ = z - M^-1 (A' (2 y+ - y) + D' (2 p+ - p) + 2 s+ - s),

and all go `_RELAX` times that far. It converges if ``M >= a A'A + r D'D + t I``, and is ADMM where
they are equal. ``M`` is circulant on the frame, a padded FFT grid in which the unknowns lie at
``place`` and the data at ``window``. So for a convolution the two differ only along the border and
at missing data. A boundary condition may make the padding ``tied`` to the unknowns: ``extend``
copies them out as far as ``reach``, and ``fold`` is its adjoint.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skdiffreg._core.norms import rms
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.forward import FramedBlur
from skdiffreg.deconvolution._penalised.kernels.balls import ascend_within
from skdiffreg.deconvolution._penalised.misfit import Misfit
from skdiffreg.deconvolution._penalised.problem import Multipliers, PenalisedProblem
from skdiffreg.operators._penalties import lengths

_RELAX = 1.8
_WARM_UP = 12  # Iterations with a long data step, which settle all but the unobserved border.
_LEAST_FLOAT32_BETA = 1e-6  # The multipliers of a smaller beta are lost in single precision.
_LEAST_BETA = 1e-9  # The steps are those of a beta at least this large.


@dataclass(frozen=True)
class Steps:
    """The step lengths ``a``, ``r`` and ``t``."""

    misfit: float
    penalties: tuple[float, ...]
    bounds: float

    def far_from(self, other: "Steps") -> bool:
        """Tell whether a change is worth the disturbance that it causes."""
        pairs = zip(self._all(), other._all(), strict=True)
        return any(max(pair) > 1.5 * min(pair) for pair in pairs)

    def _all(self) -> tuple[float, ...]:
        return self.misfit, self.bounds, *self.penalties


class Splitting:
    """The state of the iteration, which can go on with another beta or other data."""

    steps: Steps
    inverse: Floats  # The spectrum of `_RELAX / M`.

    def __init__(self, problem: PenalisedProblem, beta: float) -> None:
        dtype = (
            np.float32 if beta * problem.penalties[0].factor > _LEAST_FLOAT32_BETA else np.float64
        )
        self.problem, self.forward, self.beta = problem, problem.forward, beta
        self.blur = problem.forward if isinstance(problem.forward, FramedBlur) else None
        self.misfit = problem.misfit
        self.framed: Floats = self._start().astype(dtype)
        self.y = np.zeros(self.misfit.data.shape, dtype)
        self.p = [np.zeros_like(each.apply(self._unknowns)) for each in problem.penalties]
        constrained = problem.bounded or self.forward.tied
        self.s = np.zeros_like(self.framed) if constrained else None
        self.n_iter = 0
        self._noise_gain = min(rms(np.abs(self.blur.transfer)), 0.2) if self.blur else 0.2
        self._cast(dtype)

    @property
    def z(self) -> Floats:
        """The current solution, within its bounds."""
        return self.problem.clip(self._unknowns.astype(np.float64))

    def use_double(self) -> None:
        """Go on in double precision."""
        if self.y.dtype != np.float64:
            self._cast(np.float64)

    def _cast(self, dtype: Any) -> None:
        self.misfit = self.problem.misfit.astype(dtype)
        self.framed, self.y = self.framed.astype(dtype), self.y.astype(dtype)
        self.p = [p.astype(dtype) for p in self.p]
        self.s = None if self.s is None else self.s.astype(dtype)
        self.spectrum = self.forward.spectrum(self.framed)
        if self.blur:
            self.transfer = self.blur.transfer.astype(self.spectrum.dtype)
            self.adjoint_transfer = self.transfer.conj()
        self._set_steps(self._balanced_steps())

    def fork(self, misfit: Misfit) -> Self:
        """Return a copy that goes on with other data."""
        twin = copy.copy(self)
        for name in ("framed", "spectrum", "y", "p", "s"):
            setattr(twin, name, copy.deepcopy(getattr(self, name)))
        twin.misfit = misfit.astype(self.y.dtype)
        return twin

    def retune(self, beta: float, other: Self | None = None) -> None:
        """Suit the steps to ``beta`` and the state, or take the ``other`` iteration's."""
        if beta != self.beta and self.beta > 0:
            for p in self.p:
                p *= beta / self.beta
        self.beta = beta
        if other:
            self.steps, self.inverse = other.steps, other.inverse
        elif (steps := self._balanced_steps()).far_from(self.steps):
            self._set_steps(steps)

    def advance(self, count: int) -> None:
        """Take some steps."""
        for _ in range(count):
            checkpoint()
            self._step()
            self.n_iter += 1
            if self.n_iter == _WARM_UP:
                self._set_steps(self._balanced_steps())

    def blurred(self) -> Floats:
        """Return ``A z + background``."""
        if self.blur:
            u = self.blur.framed(self.spectrum * self.transfer)[self.blur.window]
        else:
            u = self.forward.apply(self._unknowns.astype(np.float64)).astype(self.y.dtype)
        if np.any(self.problem.background):
            u += self.problem.background
        return u

    def multipliers(self) -> Multipliers:
        """Return the next step's multipliers which, unlike the relaxed ones, are in their sets."""
        y = self.misfit.dual_step(self.y, self.blurred(), self.steps.misfit)
        projected = [p.copy() for p in self.p]
        for k, p in enumerate(projected):
            self._ascend(k, p, 1.0)
        if not self.problem.bounded:
            return Multipliers(y, projected)
        s = self._ascend_bounds()
        s = self.blur.fold(s) if self.blur else s[self.forward.place]
        lowest = -np.inf if self.problem.low is not None else 0.0
        highest = np.inf if self.problem.high is not None else 0.0
        return Multipliers(y, projected, np.clip(s, lowest, highest))

    @property
    def _unknowns(self) -> Floats:
        return self.framed[self.forward.place]

    def _step(self) -> None:
        forward = self.forward
        gradient = np.zeros_like(self.framed)
        for k, penalty in enumerate(self.problem.penalties):
            gradient[forward.place] += penalty.adjoint(self._ascend(k, self.p[k], _RELAX))
        if self.s is not None:
            gradient += _relax(self.s, self._ascend_bounds())
        dual = _relax(self.y, self.misfit.dual_step(self.y, self.blurred(), self.steps.misfit))
        if self.blur:
            move = forward.spectrum(forward.embed(dual, self.blur.window))
            move *= self.adjoint_transfer
            move += forward.spectrum(gradient)
        else:
            gradient[forward.place] += forward.adjoint(dual.astype(np.float64))
            move = forward.spectrum(gradient)
        move *= self.inverse
        self.spectrum -= move
        np.copyto(move, self.spectrum)
        self.framed = forward.framed(move)

    def _ascend(self, k: int, p: Floats, relax: float) -> Floats:
        """Move the multipliers of one penalty, and return ``2 p+ - p``."""
        slope = self.problem.penalties[k].apply(self._unknowns)
        radius = self.problem.radii(self.beta)[k]
        if radius == 0:
            return 0 * slope
        shape = len(p) * p.shape[1], -1
        numbers = np.array([self.steps.penalties[k], radius, relax], p.dtype)
        ascend_within(p.reshape(shape), slope.reshape(shape), *numbers)
        return slope

    def _ascend_bounds(self) -> Floats:
        """Return ``s+``: ``t`` times how far ``z + s / t`` is from the bounds and the boundary."""
        assert self.s is not None
        place, step = self.forward.place, self.steps.bounds
        point = self.s / step + self.framed
        beyond = np.zeros_like(point)
        if self.blur and self.blur.tied:
            place = self.blur.reach
            mean = self.blur.fold(point) / self.blur.copies
            beyond[place] = point[place] - self.blur.extend(self.problem.clip(mean))[place]
        else:
            low, high = (
                None if side is None else side.astype(point.dtype)
                for side in (self.problem.low, self.problem.high)
            )
            beyond[place] = point[place] - np.clip(point[place], low, high)
        beyond *= step
        return beyond

    def _start(self) -> Floats:
        """Start from the data, continued outward, if the blur keeps most of the mean."""
        problem, blur = self.problem, self.blur
        if not blur or abs(dc_gain := blur.transfer.flat[0].real) < 0.5:
            return self.forward.embed(problem.flat(), self.forward.place)
        known = problem.misfit.data - problem.background
        # Gaps start at the mean, which is 1 for counts and 0 otherwise.
        known = np.where(problem.misfit.weights > 0, known, float(problem.has_counts))
        sides = zip(blur.window[1:], blur.frame, strict=True)
        return np.pad(
            known / dc_gain, [(0, 0), *((at.start, n - at.stop) for at, n in sides)], "edge"
        )

    def _balanced_steps(self) -> Steps:
        """Make each step ``|multipliers| / |K z|``, for its operator ``K``.

        The factors come from trials on photographs, phantoms and fields of stars.
        """
        problem, started = self.problem, self.n_iter >= _WARM_UP
        radii = problem.radii(max(self.beta, _LEAST_BETA / problem.penalties[0].factor))
        height = _magnitude(self._unknowns)
        slopes = [height if each.order == 0 else 0.2 for each in problem.penalties]
        if started and problem.penalties[0].order > 0:
            slopes = [float(lengths(d.apply(self._unknowns)).mean()) for d in problem.penalties]
        penalties = tuple(
            0.6 * r / max(slope, 1e-4) for r, slope in zip(radii, slopes, strict=True)
        )
        misfit = min(3 * math.sqrt(penalties[0]), 1.0)
        if started:
            # Where there is no data, the data's step only holds `z` back.
            complete = math.prod(problem.shape) <= problem.n_known and not self.forward.tied
            size = max(rms(self.y) / _magnitude(self.misfit.data), 0.12 * misfit)
            misfit = (6.0 if complete else 0.8) * size
        if self.s is None:
            return Steps(misfit, penalties, 0.0)
        least = max(
            (4.0 if self.forward.tied else 0.5) * penalties[0],
            self._noise_gain * misfit * problem.has_counts,
        )
        return Steps(misfit, penalties, max(least, 2.5 * rms(self.s) / height))

    def _set_steps(self, steps: Steps) -> None:
        metric: Any = steps.misfit * (np.abs(self.transfer) ** 2 if self.blur else 1) + steps.bounds
        for penalty, step in zip(self.problem.penalties, steps.penalties, strict=True):
            metric = metric + step * penalty.bound(self.forward.frame)
        # A blur that removes the mean leaves it free.
        metric.flat[0] = max(metric.flat[0], 1e-3 * steps.misfit)
        self.steps, self.inverse = steps, (_RELAX / metric).astype(self.y.dtype)


def _relax(old: Floats, new: Floats) -> Floats:
    """Move ``old`` past ``new``, and return ``2 new - old`` in the place of ``new``."""
    move = new - old
    new += move
    move *= _RELAX
    old += move
    return new


def _magnitude(array: Floats) -> float:
    """Return ``sum x^2 / sum |x|``, which also suits sparse arrays, but at least 1."""
    mean = float(np.abs(array).mean(dtype=np.float64))
    return max(rms(array) ** 2 / mean, 1.0) if mean else 1.0
