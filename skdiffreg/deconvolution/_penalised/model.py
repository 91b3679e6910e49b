"""The checked settings of a deconvolution, and all that the function and estimator ask of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.fft

from skdiffreg._auto.noise.fitting import settle_noise
from skdiffreg._core.input.arrays import check_array, check_weights
from skdiffreg._core.input.images import check_image_axes, check_image_weights
from skdiffreg._core.input.parameters import check_integer, check_number, is_auto
from skdiffreg._core.noise.model import NoiseModel, counting_noise
from skdiffreg._core.noise.options import check_noise
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.bounds import UNBOUNDED, Bounds, check_bounds
from skdiffreg._core.objective.losses import IntensityLoss, SquaredLoss, check_loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings, check_settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._penalised.background import solve_with_background
from skdiffreg.deconvolution._penalised.forward import Forward, FramedBlur, make_forward
from skdiffreg.deconvolution._penalised.pieces import knots_inside
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem, PenalisedSolution
from skdiffreg.deconvolution._penalised.selection import DeconvolveChoice, choose_beta, typical_tile
from skdiffreg.deconvolution._penalised.solve import solve
from skdiffreg.deconvolution._penalised.solvers.reference import check_reference
from skdiffreg.deconvolution._penalised.trials import HeldOutTrials, dispersions, make_trials
from skdiffreg.operators._penalties import Differences, make_penalties

ADVICE = (
    "Raise max_iter or tol. A larger beta is solved sooner, and so is data whose outliers are "
    "replaced with NaN."
)
_PILOT = 3  # Of the guess at beta. At less, a faint even scene would take up the background.
_SPARSE = 1.5, 0.55  # Of the guess, for images and for signals: these keep the total of the spikes.
_FEWEST_HELD_OUT = 30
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
    background: Floats | float | None = 0.0
    saturation: float = math.inf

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
        if self.weights is None:
            return Readings(values)
        return Readings(np.where(self.weights > 0, values, np.nan), self.weights)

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

    def _known_background(self, data: Floats) -> Floats | float:
        """Return the background, or for an unknown one the level from which it is sought."""
        if self.background is not None:
            return self.background
        return 0.0 if self._hides_background else float(np.nanmedian(data))

    def known_noise(self, noise: Any, noise_std: Any) -> NoiseModel | None:
        """Return the noise if it was given. For counts, ``noise_std`` is that at a mean of 1."""
        given = check_noise(noise, noise_std, blurred=True)
        if noise_std is not None and not self.loss.is_quadratic:
            return counting_noise(noise_std)
        return given if isinstance(given, NoiseModel) else None

    def holds_out(self, noise: Any, noise_std: Any) -> bool:
        """Tell whether fits are judged on held-out measurements, and not by Stein's estimate."""
        is_large = math.prod(self.forward.operator.data_shape) >= _FEWEST_HELD_OUT
        return is_large and not self.known_noise(noise, noise_std) and self.forward.psf is None

    def noise(self, examples: Sequence[Floats], noise: Any, noise_std: Any) -> NoiseModel:
        """Return the noise as given, or estimate what some data shares."""
        psf = np.ones(1) if self.forward.psf is None else self.forward.psf
        readings = [self.readings(data) for data in examples]
        return self.known_noise(noise, noise_std) or settle_noise(readings, noise, noise_std, psf)

    def noise_std(self, data: Floats, noise: NoiseModel | None) -> float | None:
        """Return the deviation at a weight of 1; for counts, at a mean of 1 too."""
        if noise is None or self.loss.is_quadratic:
            return None if noise is None else noise.std
        return dispersions(self.problem(data), self.readings(data), noise)[0]

    def choose(
        self, examples: Sequence[Floats], noise: Any, noise_std: Any, run: Run
    ) -> DeconvolveChoice:
        """Settle ``beta="auto"``, and the noise."""
        found, holds_out = self.noise(examples, noise, noise_std), self.holds_out(noise, noise_std)
        tiles = (self._tile(data) for data in examples)
        trials = [model._trials(tile, found, holds_out) for model, tile in tiles]
        trials = [each for each in trials if each.problem.misfit.data.any()] or trials[:1]
        if found.std == 0 and self.forward.is_identity and not trials[0].problem.has_gaps:
            return DeconvolveChoice(0.0, found)
        if self.background is None and self.penalties[0].order == 0 and self.bounds[0] > -math.inf:
            # A higher background then acts just like a higher beta, so no trial tells them apart.
            betas = [each.guess() * each.problem.beta_unit for each in trials]
            return DeconvolveChoice(
                _SPARSE[trials[0].problem.is_signal] * float(np.median(betas)), found
            )
        with scipy.fft.set_workers(run.n_threads):
            return choose_beta(trials, found, run)

    def _tile(self, data: Floats) -> tuple[Self, Floats]:
        """Return a typical part of a large image and its model, on which to search for beta."""
        blur, values = self.forward.operator, self.readings(data).values
        if not isinstance(blur, Convolution) or (part := typical_tile(values, blur.spread)) is None:
            return self, data
        shape = values[part].shape[1:]
        forward = FramedBlur(replace(blur, shape=shape, data_shape=shape, boundary="unknown"))
        weights = None if self.weights is None else self.weights[part]
        background = (
            self.background[part] if isinstance(self.background, np.ndarray) else self.background
        )
        model = replace(self, forward=forward, weights=weights, background=background)
        return model, self.channels.back(self.channels.first(data, blur.data_shape)[part])

    def risk(self, data: Floats, beta: float, noise: NoiseModel, *, holds_out: bool) -> float:
        """Return what ``"auto"`` minimises, for each value."""
        trials = self._trials(data, noise, holds_out)
        risk = trials.fit(min(beta / trials.problem.beta_unit, _MAX_BETA)).risk
        return float(risk * trials.problem.objective_unit / trials.size)

    def _trials(self, data: Floats, noise: NoiseModel, holds_out: bool) -> Any:
        readings = self.readings(data)
        trials = make_trials(problem := self.problem(data), readings, noise)
        if self.background is None and not self._hides_background:
            rough = solve_with_background(
                problem, _PILOT * trials.guess(), Settings(tol=1e-2), Run()
            )
            trials.problem = replace(problem, background=problem.background + rough.background)
        return HeldOutTrials(trials, readings) if holds_out else trials

    def solve(
        self, problem: PenalisedProblem, choice: DeconvolveChoice, run: Run
    ) -> PenalisedSolution:
        """Solve a problem at the chosen beta."""
        beta = min(choice.beta / problem.beta_unit, _MAX_BETA)
        with scipy.fft.set_workers(run.n_threads):
            is_known = self.background is not None or self._hides_background
            method = solve if is_known else solve_with_background
            return method(problem, beta, self.settings, run, choice.start)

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
            "background": background,
            "objective": found.proof.objective * problem.objective_unit + problem.least_loss,
            "dual_gap": found.proof.gap * problem.objective_unit,
            "n_iter": found.n_iter,
            "converged": found.converged,
            "knots": None if found.breaks is None else knots_inside(problem, found.breaks[-1]),
        }


def make_penalised_model(operator: Operator, channels: Channels, given: Any) -> PenalisedModel:
    """Check the arguments of `deconvolve`, as attributes of ``given``, against an operator."""
    spacing = given.spacing
    orders = _check_order(given.order)
    steps: tuple[float, ...] = (1.0,)
    if len(operator.shape) > 1:
        steps = check_image_axes(channels.around(operator.shape), channels.axis, spacing).spacing
    elif spacing is not None:
        raise ValueError(
            "spacing is for images and volumes, but the data is a signal. Leave it out."
        )
    elif orders[0] > operator.shape[0] or len(orders) > operator.shape[0]:
        orders = (1,)  # One sample has no differences of either order.
    checked_loss: Any = check_loss(given.loss, choices=(SquaredLoss, IntensityLoss))
    low, high = check_bounds(given.bounds) or UNBOUNDED
    settings = check_settings(given.solver, given.tol, given.max_iter)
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
        weights=_check_weights(given.weights, channels, operator.data_shape),
        settings=settings,
        background=_check_background(given.background, channels, operator.data_shape),
        saturation=math.inf
        if given.saturation is None
        else check_number(given.saturation, "saturation", signed=True),
    )
    if model.background is not None:
        model.loss.check_data(np.asarray(model.background), "background")
    if model._hides_background and high < math.inf:
        raise ValueError(
            "background='auto' looks like a constant in the scene, which an upper bound cannot "
            "allow for. Pass the background as a number, or leave the bound out."
        )
    return model


def _check_order(order: Any) -> tuple[int, ...]:
    if not isinstance(order, tuple | list):
        return (check_integer(order, "order", 0, 2),)
    if [check_integer(each, "each of order") for each in order] != [1, 2]:
        raise ValueError(f"order must be 0, 1, 2 or (1, 2), got {order!r}.")
    return 1, 2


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
