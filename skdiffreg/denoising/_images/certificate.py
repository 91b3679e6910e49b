"""The duality gap: a proof of how far an image's objective is from the optimum.

For multipliers with ``|V| <= 1`` and ``p = beta L' V``, the gap is a sum of terms that
are never negative ::

    beta sum (|L u| - <V, L u>)  +  sum (loss(u) + conjugate(-p) + p u),

and likewise for the gradient fit. The second term, Fenchel's gap, is ``(w (u - f) + p)^2 / (2 w)``
for squares. It is infinite where ``-p`` is no slope of the loss, as in a gap, or differs between
two parts. Then the multipliers are first corrected, and afterwards shrunk back into their unit
balls.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from skdiffreg._core.objective.bounds import UNBOUNDED
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images import feasibility
from skdiffreg.denoising._images.kernels import sums as terms
from skdiffreg.denoising._images.layout import Layout, inside
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solvers.bands import Bands
from skdiffreg.denoising._images.state import Part, State

_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Certificate:
    """An objective and its gap, in the units of the problem.

    Attributes
    ----------
    penalty : float
        The penalty's share of the objective.
    slack : float
        The share of the gap that longer dual steps reduce; longer primal steps reduce the rest.
    rounding : float
        The share that allows for rounding errors, and that no step reduces.
    excused : float
        A gap that `meets` accepts even when the optimum is 0.
    """

    objective: float
    gap: float = 0.0
    penalty: float = 0.0
    slack: float = 0.0
    rounding: float = 0.0
    excused: float = 0.0

    def meets(self, tol: float) -> bool:
        """Tell whether the objective is within ``tol`` of the optimum, relative to that."""
        return self.gap <= tol * (self.objective - self.gap) + self.excused

    @property
    def exhausted(self) -> bool:
        """Whether rounding hides what is left of the gap."""
        return self.gap <= 2 * self.rounding

    @property
    def lag(self) -> float:
        """The rest of the gap over its slack: how far the primal steps lag behind the dual."""
        return max(self.gap - self.slack, 1e-9 * self.gap) / max(self.slack, 1e-9 * self.gap)

    @property
    def relative_gap(self) -> float:
        """The gap as a share of the objective."""
        return self.gap / self.objective if self.objective else 0.0

    def for_objective(self, objective: float, rounding: float) -> "Certificate":
        """Apply this bound on the optimum to another image."""
        gap = max(self.gap + (objective - self.objective), 0.0) + rounding
        return replace(self, objective=objective, gap=min(gap, objective))


def certify(
    problem: ImageProblem, state: State, bands: Bands, *, level: bool = False
) -> Certificate:
    """Bound the error of the images in ``state``, and of any within rounding of them.

    ``level`` corrects ``p`` at every pixel, which proves a flat image optimal when it is.
    """
    state = _in_double(problem, state, level)
    sums = _measure(problem, state, bands)
    objective, rounding = _objective(problem, state, sums)
    penalty, slack = sums[terms.PENALTY], sums[terms.PENALTY] - sums[terms.ALIGNMENT]
    p = inside(state.last.leading)
    correctable = (level or _may_correct(problem, state)) and all(
        part.beta > 0 for part in state.parts.values()
    )
    # The kernel's sums for squares hold only once the multipliers are corrected.
    premature = correctable and (level or problem.plain)
    gap = math.inf if premature else _least_gap(problem, state, sums, p)
    if correctable and gap > 2 * slack:
        gap = min(gap, _corrected_gap(problem, state, bands, p, level))
    gap += rounding
    # The optimum is not negative, which also covers a gap that is NaN.
    return Certificate(objective, gap if gap < objective else objective, penalty, slack, rounding)


def evaluate(problem: ImageProblem, state: State, bands: Bands) -> tuple[float, float]:
    """Return the objective of the images in ``state``, and an allowance for its rounding."""
    state = _in_double(problem, state)
    return _objective(problem, state, _measure(problem, state, bands))


def _may_correct(problem: ImageProblem, state: State) -> bool:
    return len(state.parts) > 1 or problem.loose is not None or problem.loss.has_link


def _corrected_gap(
    problem: ImageProblem, state: State, bands: Bands, p: Floats, level: bool
) -> float:
    """Correct the multipliers, so that all parts share one ``p``, which is feasible everywhere."""
    if (feasible := feasibility.feasible_dual(problem, state, p, level)) is None:
        return math.inf
    for order, part in state.parts.items():
        _subtract(problem, inside(part.leading) - feasible, part, order)
    return _least_gap(problem, state, _measure(problem, state, bands), feasible)


def _least_gap(problem: ImageProblem, state: State, sums: list[float], p: Floats) -> float:
    """Shrink the multipliers into their unit balls, or further if Huber's loss gains by it."""
    shrink = 1 / math.sqrt(max(1.0, sums[terms.LARGEST_SQUARE]))
    shrinks = {shrink, min(shrink, feasibility.feasible_scale(problem, p))}
    return min(_gap(problem, state, sums, p, each) for each in shrinks)


def _gap(problem: ImageProblem, state: State, sums: list[float], p: Floats, shrink: float) -> float:
    """Return the gap of the multipliers times ``shrink``."""
    fit, fenchel_gap = sums[terms.SLOPE_FIT], sums[terms.SLOPE_GAP]
    if problem.plain:
        fit, fenchel_gap = fit + sums[terms.FIT], fenchel_gap + sums[terms.FENCHEL_GAP]
    # Shrinking turns a square's dual residual r into `shrink * r + (1 - shrink) * w (u - f)`.
    fenchel_gap = (shrink * math.sqrt(fenchel_gap) + (1 - shrink) * math.sqrt(fit)) ** 2
    if not problem.plain:
        fenchel_gap += feasibility.fenchel_gap(problem, state, shrink * p)
    return max(sums[terms.PENALTY] - shrink * sums[terms.ALIGNMENT], 0.0) + fenchel_gap


def _objective(problem: ImageProblem, state: State, sums: list[float]) -> tuple[float, float]:
    """Return the objective, and how far it changes when all values move by their rounding."""
    fit, sensitivity, penalty = sums[terms.FIT], sums[terms.SENSITIVITY], sums[terms.PENALTY]
    if not problem.plain:
        f, u, w = map(inside, (problem.data, state.last.image, problem.weights))
        fit = float(np.sum(problem.loss.excess(f, u, w)))
        sensitivity = float(np.sum(np.abs(problem.loss.derivative(f, u, w)) * (1 + np.abs(u))))
    curvature = state.alpha * problem.layout.norm(1) * problem.total_weight
    sensitivity += math.sqrt(sums[terms.SLOPE_FIT] * curvature)
    if penalty:  # Equal values are rounded alike, so a constant stays one.
        sensitivity += sum(part.beta for part in state.parts.values()) * problem.data.size
    objective = fit + sums[terms.SLOPE_FIT] + penalty
    return objective, 8 * _EPS * (objective + sensitivity)


def _in_double(problem: ImageProblem, state: State, level: bool = False) -> State:
    """Return what `measure` reads, with room for ``p`` and the corrections if they are needed."""
    with_duals = level or _may_correct(problem, state)
    with_p, parts = with_duals or not problem.plain, {}
    for order, (image, _, dual, beta) in state.parts.items():
        image = image.astype(np.float64, copy=False)
        parts[order] = Part(
            image if problem.bounds == UNBOUNDED else np.clip(image, *problem.box),
            np.empty(image.shape if with_p else 0),
            dual.astype(np.float64) if with_duals else dual,
            beta,
        )
    if with_duals and state.slope is not None:
        return replace(state, parts=parts, slope=state.slope.astype(np.float64, copy=False))
    return replace(state, parts=parts)


def _measure(problem: ImageProblem, state: State, bands: Bands) -> list[float]:
    """Return the sums of the last part, with the penalties of all."""
    *others, last = (_measure_part(problem, state, order, bands) for order in state.parts)
    for sums in others:
        for shared in (terms.PENALTY, terms.ALIGNMENT):
            last[shared] += sums[shared]
        last[terms.LARGEST_SQUARE] = max(last[terms.LARGEST_SQUARE], sums[terms.LARGEST_SQUARE])
    return last


def _measure_part(problem: ImageProblem, state: State, order: int, bands: Bands) -> list[float]:
    layout, data, weights = problem.layout, problem.data, problem.weights.ravel()
    if order > min(state.parts):  # The second part fits what the first has left.
        data = data - state.parts[1].image
    penalty, slope = state.parts[order].for_kernels(layout, order), state.slope_fit(layout)
    sides, table = layout.sides(data), np.zeros((len(data), terms.N_SUMS))

    def measure_band(slices: tuple[int, int]) -> None:
        spare = np.zeros((3, sides.width))
        terms.measure(data.ravel(), weights, penalty, slope, sides, table, spare, slices)
        table[slices[0], terms.LARGEST_SQUARE] = spare[2].max()

    bands.each(measure_band)
    totals = table.sum(axis=0)
    totals[terms.LARGEST_SQUARE] = table[:, terms.LARGEST_SQUARE].max()
    return totals.tolist()


def _subtract(problem: ImageProblem, p: Floats, part: Part, order: int) -> None:
    """Lower ``beta L' V`` by ``p``."""
    if p.any():
        change = problem.layout.penalty(order).preimage(p)
        if problem.layout.free:
            _clear_border(change, problem.layout)
        # A correction this large spoils the proof anyway; the cap keeps its square finite.
        change /= max(part.beta, 1e-100 * max(change.max(), -change.min()))
        inside(part.dual)[...] -= change


def _clear_border(v: Floats, layout: Layout) -> None:
    """Make yy and xx vanish at their borders, as those of a free Hessian must.

    Each loses the straight line between its ends. Such a line changes ``p`` only at its two end
    pixels, and the running sum of those changes, as a mixed component, makes up for them.
    """
    for k, (along, across) in enumerate([layout.axes, layout.axes[::-1]]):
        line = np.moveaxis(v[k], (along, across), (-2, -1))
        first, last = line[..., :1, :].copy(), line[..., -1:, :].copy()
        slope = (last - first) / max(line.shape[-2] - 1, 1)
        line -= first + slope * np.arange(line.shape[-2])[:, None]
        line[..., -1, :] = 0
        mixed = np.moveaxis(v[2 + k], (along, across), (-2, -1))
        ratio = layout.steps[1 - k] / layout.steps[k]
        mixed[..., :-1, 1:] = ratio * np.cumsum(slope[..., :-1], axis=-1)
