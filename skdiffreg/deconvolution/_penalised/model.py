"""The checked settings of a deconvolution, and all that the function and estimator ask of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from skdiffreg._core.input.arrays import as_floats, check_weights
from skdiffreg._core.input.images import check_image_axes
from skdiffreg._core.input.parameters import check_choice, check_integer, check_stopping
from skdiffreg._core.losses import Bounds, Loss, check_bounds, check_loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._penalised.forward import Forward, make_forward
from skdiffreg.deconvolution._penalised.penalty import Differences, make_penalties
from skdiffreg.deconvolution._penalised.pieces import knots_inside
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem, PenalisedSolution
from skdiffreg.deconvolution._penalised.selection import (
    Choice,
    Trials,
    choose_beta,
    estimate_noise,
)
from skdiffreg.deconvolution._penalised.solve import PenalisedSettings, solve
from skdiffreg.deconvolution._penalised.solvers.reference import check_reference

ADVICE = (
    "Raise max_iter or tol. A larger beta is solved sooner, and so is data whose outliers are "
    "replaced with NaN."
)
_MAX_BETA = 1e30  # In the problem's units. Long before it, nothing is left to penalise.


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
    """A blur, a loss, a penalty and bounds. Its methods take and return the caller's units."""

    forward: Forward
    channels: Channels
    penalties: list[Differences]
    loss: Loss
    bounds: Bounds
    weights: Floats | None
    settings: PenalisedSettings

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

    def problem(self, data: Floats) -> PenalisedProblem:
        """Check data against the model, and rescale it."""
        self.loss.check_data(data, "data")
        arranged = self.channels.first(data, self.forward.operator.data_shape)
        weights, poisson = check_weights(self.weights, arranged), self.loss.name == "poisson"
        if weights is not None and not weights.reshape(len(weights), -1).any(axis=1).all():
            raise ValueError("A channel of the data has no known value. Leave that channel out.")
        problem = PenalisedProblem.of(
            arranged, weights, self.forward, self.penalties, self.bounds, poisson=poisson
        )
        if poisson:
            _check_lit(problem)
        return problem

    def noise(self, problems: Sequence[PenalisedProblem], run: Run) -> float:
        """Estimate the noise level that some problems share."""
        with scipy.fft.set_workers(run.n_threads):
            return estimate_noise(problems, run)

    def choose(
        self, problems: Sequence[PenalisedProblem], noise_std: float | None, run: Run
    ) -> Choice:
        """Settle ``beta="auto"``, and the noise level if it is None."""
        level = self.noise(problems, run) if noise_std is None else noise_std
        with scipy.fft.set_workers(run.n_threads):
            return choose_beta(problems, level, run, trusted=noise_std is not None)

    def risk(self, data: Floats, beta: float, noise_std: float) -> float:
        """Return what ``"auto"`` minimises."""
        trials = Trials.of(self.problem(data), noise_std)
        return trials.risk(trials.fit(min(beta, _MAX_BETA * trials.problem.beta_unit)), noise_std)

    def solve(self, problem: PenalisedProblem, choice: Choice, run: Run) -> PenalisedSolution:
        """Solve a problem at the chosen beta."""
        beta = min(choice.beta / problem.beta_unit, _MAX_BETA)
        with scipy.fft.set_workers(run.n_threads):
            return solve(problem, beta, self.settings, run, choice.start)

    def describe(
        self, problem: PenalisedProblem, found: PenalisedSolution, dtype: Any
    ) -> dict[str, Any]:
        """Return the fields of a result."""
        values = np.clip(problem.restore(found.z), *self.bounds)  # Rescaling rounds.
        return {
            "values": np.ascontiguousarray(self.channels.back(values), dtype),
            "objective": found.proof.objective * problem.objective_unit + problem.least_loss,
            "dual_gap": found.proof.gap * problem.objective_unit,
            "n_iter": found.n_iter,
            "converged": found.converged,
            "knots": None if found.breaks is None else knots_inside(problem, found.breaks[-1]),
        }


def make_penalised_model(
    operator: Operator,
    channels: Channels,
    *,
    order: Any,
    loss: Any,
    bounds: Any,
    weights: Any,
    spacing: Any,
    solver: Any,
    tol: Any,
    max_iter: Any,
) -> PenalisedModel:
    """Check all settings against a checked operator."""
    orders = _check_order(order)
    steps: tuple[float, ...] = (1.0,)
    if len(operator.shape) > 1:
        axes = check_image_axes(channels.around(operator.shape), channels.axis, spacing)
        axes.check_order(orders[0] if len(orders) == 1 else orders)
        steps = axes.spacing
    elif spacing is not None:
        raise ValueError(
            "spacing is for images and volumes, but the data is a signal. Leave it out."
        )
    elif orders[0] > operator.shape[0] or len(orders) > operator.shape[0]:
        orders = (1,)  # One sample has no differences of either order.
    checked_loss = check_loss(loss, choices=("squared", "poisson"))
    low, high = check_bounds(bounds) or (-math.inf, math.inf)
    solver = check_choice(solver, "solver", ("fast", "cvxpy"))
    settings = PenalisedSettings(solver, *check_stopping(tol, max_iter))
    forward = make_forward(operator)
    if checked_loss.name == "poisson":
        low = max(low, 0.0)
        _check_for_counts(forward, high)
    if solver == "cvxpy":
        check_reference(forward, channels.count)
    return PenalisedModel(
        forward=forward,
        channels=channels,
        penalties=make_penalties(orders, steps),
        loss=checked_loss,
        bounds=(low, high),
        weights=_check_weights(weights, channels, operator.data_shape),
        settings=settings,
    )


def _check_order(order: Any) -> tuple[int, ...]:
    if not isinstance(order, tuple | list):
        return (check_integer(order, "order", 0, 2),)
    if [check_integer(each, "each of order") for each in order] != [1, 2]:
        raise ValueError(f"order must be 0, 1, 2 or (1, 2), got {order!r}.")
    return 1, 2


def _check_weights(weights: Any, channels: Channels, shape: Shape) -> Floats | None:
    """Take one weight for each value, flat or not, or one for each pixel of a colour image."""
    if weights is None:
        return None
    weights, whole = as_floats(weights, "weights"), channels.around(shape)
    if channels.axis is not None and weights.shape == shape:
        weights = channels.back(np.broadcast_to(weights, (channels.count, *shape)))
    elif weights.shape == (math.prod(whole),):
        weights = weights.reshape(whole)
    checked = check_weights(weights, np.broadcast_to(0.0, whole))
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
    if ((light < 1e-13) & (problem.misfit.data > 0)).any():
        raise ValueError(
            "data has counts at a sample that the blur sends no light to, which loss='poisson' "
            "cannot explain. Replace them with NaN."
        )
