"""The checked settings of a deconvolution, and its solution at a given beta."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.fft

from skdiffreg._core.input.arrays import check_array, check_weights
from skdiffreg._core.input.images import check_image_axes, check_image_weights
from skdiffreg._core.input.parameters import check_integer, check_number, is_auto
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.bounds import UNBOUNDED, Bounds, check_bounds
from skdiffreg._core.objective.losses import IntensityLoss, SquaredLoss, check_loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.blocks import rows_in_block
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._penalised.background import solve_with_background
from skdiffreg.deconvolution._penalised.forward import Forward, make_forward
from skdiffreg.deconvolution._penalised.pieces import knots_inside
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem, PenalisedSolution
from skdiffreg.deconvolution._penalised.solve import solve, solve_signals
from skdiffreg.deconvolution._penalised.solvers.reference import check_reference
from skdiffreg.operators._penalties import Differences, make_penalties

ADVICE = (
    "Raise max_iter or tol. A larger beta is solved sooner, and so is data whose outliers are "
    "replaced with NaN."
)


@dataclass(frozen=True)
class Channels:
    """Where the caller keeps the colours, if there are any."""

    axis: int | None = None
    count: int = 1

    def around(self, shape: Shape) -> Shape:
        """Add the colours to a spatial shape."""
        return (
            shape if self.axis is None else (*shape[: self.axis], self.count, *shape[self.axis :])
        )

    def first(self, array: Floats, shape: Shape) -> Floats:
        """Arrange the caller's values, which have a spatial ``shape``, with channels first."""
        array = array.reshape(self.around(shape))
        return (
            array[None] if self.axis is None else np.moveaxis(array, min(self.axis, len(shape)), 0)
        )

    def back(self, array: Floats) -> Floats:
        """Undo `first`."""
        return (
            array[0] if self.axis is None else np.moveaxis(array, 0, min(self.axis, array.ndim - 1))
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedModel:
    """A blur, a loss, a penalty and bounds. Its methods take and return the caller's units.

    A ``background`` of None is an unknown constant.
    """

    forward: Forward
    channels: Channels
    penalties: list[Differences]
    loss: SquaredLoss | IntensityLoss
    bounds: Bounds
    weights: Floats | None
    settings: Settings
    spacing: tuple[float, ...]
    background: Floats | float | None = 0.0
    saturation: float = math.inf

    @property
    def is_signal(self) -> bool:
        """Whether the solution has one axis."""
        return len(self.forward.shape) == 1

    @property
    def order(self) -> int | tuple[int, ...]:
        """The order, as the caller names it."""
        orders = tuple(penalty.order for penalty in self.penalties)
        return orders if len(orders) > 1 else orders[0]

    @property
    def shapes(self) -> tuple[Shape, Shape]:
        """The caller's shapes of the data and of the solution."""
        operator = self.forward.operator
        return self.channels.around(operator.data_shape), self.channels.around(operator.shape)

    def blur(self, z: Floats) -> Floats:
        """Apply the operator to each channel of a solution without its margin."""
        operator = self.forward.operator
        channels = self.channels.first(z, operator.shape)
        return self.channels.back(np.array([operator.apply(each) for each in channels]))

    def readings(self, data: Floats) -> Readings:
        """Arrange data for the estimates of its noise."""
        values = self.channels.first(data, self.forward.operator.data_shape).astype(np.float64)
        values[values >= self.saturation] = np.nan
        if self.weights is not None:
            values = np.where(self.weights > 0, values, np.nan)
        axis = self.channels.axis and min(self.channels.axis, values.ndim - 1)
        return Readings(values, self.weights, channel_axis=axis)

    def problem(self, data: Floats) -> PenalisedProblem:
        """Check data against the model, and rescale it."""
        self.loss.check_data(data, "data")
        arranged = self.channels.first(data, self.forward.operator.data_shape)
        weights = check_weights(self.weights, arranged)
        if weights is not None and not weights.reshape(len(weights), -1).any(axis=1).all():
            raise ValueError("A channel of the data has no known value. Leave that channel out.")
        if not (arranged < self.saturation).any():
            raise ValueError(
                f"All of the data is at or above saturation={self.saturation:g}. Raise it."
            )
        bounds = self.bounds
        if self._hides_background and self.loss.is_quadratic:
            bounds = UNBOUNDED  # The background takes up whatever lies below the lower bound.
        terms = self.forward, self.penalties, bounds, self.loss, self._known_background(data)
        problem = PenalisedProblem.of(arranged, weights, *terms, self.saturation)
        if problem.has_counts and self.background is not None:
            _check_lit(problem)
        return problem

    @cached_property
    def _hides_background(self) -> bool:
        """Whether the background is unknown, and looks just like a constant in the scene."""
        if self.background is not None or self.penalties[0].order == 0:
            return False
        flat = self.forward.apply(np.ones((1, *self.forward.shape)))
        return bool(np.ptp(flat) < 1e-9 * abs(flat.mean()))

    @property
    def seeks_background(self) -> bool:
        """Whether the background is an unknown of the solve."""
        return self.background is None and not self._hides_background

    def _known_background(self, data: Floats) -> Floats | float:
        """Return the background, or for an unknown one the level from which it is sought."""
        if self.background is not None:
            return self.background
        return 0.0 if self._hides_background else float(np.nanmedian(data))

    def with_params(self, params: Mapping[str, Any]) -> Self:
        """Return the model with a decided ``order``, ``bounds`` or ``saturation``."""
        changes: dict[str, Any] = {}
        if "order" in params:
            orders = _check_order(params["order"], self.forward.operator.shape)
            changes["penalties"] = make_penalties(orders, self.spacing)
        if "bounds" in params:
            changes["bounds"] = check_bounds(params["bounds"])
        if "saturation" in params:
            changes["saturation"] = params["saturation"]
        return replace(self, **changes) if changes else self

    def solve(self, problem: PenalisedProblem, beta: float, run: Run) -> PenalisedSolution:
        """Solve a problem at a beta in the caller's units."""
        with scipy.fft.set_workers(run.n_threads):
            method = solve_with_background if self.seeks_background else solve
            return method(problem, problem.reduce_beta(beta), self.settings, run)

    @property
    def block_size(self) -> int:
        """How many sets of data with the same gaps `solve_block` takes at once."""
        is_plain = self.is_signal and self.saturation == math.inf and not self.seeks_background
        if not is_plain or self.settings.solver == "cvxpy":
            return 1
        n = max(*self.forward.shape, *self.forward.operator.data_shape)
        return rows_in_block(n + n * n // 64)  # A band may be full; 64 entries weigh as a sample.

    def solve_block(
        self, problems: Sequence[PenalisedProblem], beta: float, run: Run
    ) -> list[PenalisedSolution]:
        """Solve problems together, at a beta in the caller's units."""
        if len(problems) == 1:
            return [self.solve(problems[0], beta, run)]
        betas = np.array([problem.reduce_beta(beta) for problem in problems])
        return solve_signals(problems, betas, self.settings, run)

    def describe(
        self, problem: PenalisedProblem, found: PenalisedSolution, data: Floats
    ) -> dict[str, Any]:
        """Return the fields of a result."""
        values, background = problem.restore(found.z), self._known_background(data)
        if np.ndim(background):
            background = self.channels.back(np.asarray(background))
        elif self._hides_background:  # Of the equal optima, take the one with the darkest scene.
            floor = values.min() - (self.bounds[0] if self.bounds[0] > -math.inf else 0.0)
            values = values - floor
            background = float(self.blur(np.full(self.shapes[1], floor)).mean())
        else:
            background += found.background * problem.scale
        values = np.clip(values, *self.bounds)  # Rescaling rounds.
        return {
            "values": np.ascontiguousarray(self.channels.back(values), data.dtype),
            "order": self.order,
            "background": background,
            "objective": found.proof.objective * problem.objective_unit + problem.least_loss,
            "dual_gap": found.proof.gap * problem.objective_unit,
            "n_iter": found.n_iter,
            "converged": found.converged,
            "knots": None if found.breaks is None else knots_inside(problem, found.breaks[-1]),
        }


def make_penalised_model(
    operator: Operator,
    channels: Channels,
    settings: Settings,
    *,
    order: Any,
    loss: Any,
    bounds: Any,
    background: Any,
    saturation: Any,
    weights: Any,
    spacing: Any,
) -> PenalisedModel:
    """Check the arguments of `deconvolve` against an operator."""
    orders = _check_order(order, operator.shape)
    steps: tuple[float, ...] = (1.0,)
    if len(operator.shape) > 1:
        steps = check_image_axes(channels.around(operator.shape), channels.axis, spacing).spacing
    elif spacing is not None:
        raise ValueError(
            "spacing is for images and volumes, but the data is a signal. Leave it out."
        )
    checked_loss: Any = check_loss(loss, choices=(SquaredLoss, IntensityLoss))
    low, high = check_bounds(bounds) or UNBOUNDED
    forward = make_forward(operator)
    if checked_loss.support != UNBOUNDED:
        low = max(low, 0.0)
        _check_for_counts(forward, high)
    if settings.solver == "cvxpy":
        check_reference(forward, channels.count)
    model = PenalisedModel(
        forward=forward,
        channels=channels,
        penalties=make_penalties(orders, steps),
        loss=checked_loss,
        bounds=(low, high),
        weights=_check_weights(weights, channels, operator.data_shape),
        settings=settings,
        spacing=steps,
        background=_check_background(background, channels, operator.data_shape),
        saturation=math.inf
        if saturation is None
        else check_number(saturation, "saturation", signed=True),
    )
    if model.background is not None:
        model.loss.check_data(np.asarray(model.background), "background")
    if model._hides_background and high < math.inf:
        raise ValueError(
            "background='auto' looks like a constant in the scene, which an upper bound cannot "
            "allow for. Pass the background as a number, or leave the bound out."
        )
    return model


def _check_order(order: Any, shape: Shape) -> tuple[int, ...]:
    orders: tuple[int, ...] = (1, 2)
    if not isinstance(order, tuple | list):
        orders = (check_integer(order, "order", 0, 2),)
    elif [check_integer(each, "each of order") for each in order] != [1, 2]:
        raise ValueError(f"order must be 0, 1, 2 or (1, 2), got {order!r}.")
    # One sample has no differences of either order.
    return (1,) if shape == (1,) and orders != (0,) else orders


def _check_background(given: Any, channels: Channels, shape: Shape) -> Floats | float | None:
    """Take a number, an array that broadcasts to the data, or ``"auto"``, which gives None."""
    if given is None or is_auto(given, "background"):
        return 0.0 if given is None else None
    if np.ndim(given) == 0:
        return check_number(given, "background", signed=True)
    values = check_array(given, "background", gaps="Give finite numbers.")
    whole = channels.around(shape)
    try:
        values = values if values.shape == (math.prod(whole),) else np.broadcast_to(values, whole)
    except ValueError:
        raise ValueError(
            f"background has shape {values.shape}, but the data has shape {whole}. Give one "
            "number, or one for each value."
        ) from None
    return channels.first(values, shape).astype(np.float64)


def _check_weights(weights: Any, channels: Channels, shape: Shape) -> Floats | None:
    """Take one weight for each value, flat or not, or one for each pixel of a colour image."""
    if weights is None:
        return None
    axis = channels.axis and min(channels.axis, len(shape))
    checked = check_image_weights(weights, channels.around(shape), axis)
    assert checked is not None
    return channels.first(checked, shape)


def _check_for_counts(forward: Forward, high: float) -> None:
    if high <= 0:
        raise ValueError(f"loss='poisson' needs room above 0, but bounds ends at {high}. Raise it.")
    if forward.has_negative_entry():
        raise ValueError(
            "loss='poisson' needs a blur that cannot make counts negative, but operator or psf has "
            "a negative entry. Clip it at 0, or use loss='squared'."
        )


def _check_lit(problem: PenalisedProblem) -> None:
    light = problem.forward.apply(np.ones((1, *problem.forward.shape)))
    if ((light + problem.background < 1e-13) & (problem.misfit.data > 0)).any():
        raise ValueError(
            "data has counts at a sample that the blur sends no light to, which loss='poisson' "
            "cannot explain. Replace them with NaN."
        )
