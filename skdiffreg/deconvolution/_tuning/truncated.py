"""`pptsvd`, `tsvd` and `tikhonov` in the automatic procedure: orders, borders and ranges."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skdiffreg._auto.contest import Params, Path
from skdiffreg._auto.decide import Decision, Method, decide
from skdiffreg._auto.noise.measure import Measurement, measure_noise
from skdiffreg._auto.risk import schwarz_penalty
from skdiffreg._auto.search import StrengthGrid, count_grid, weight_grid
from skdiffreg._core.noise.model import NoiseModel, is_white
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import norm, rms
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.deconvolution._blur.bases import Basis, Count, Shape
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._blur.operators import MAX_VECTOR_ENTRIES
from skdiffreg.deconvolution._options import PenalisedOptions, TruncatedOptions
from skdiffreg.deconvolution._truncated.penalty import MAX_HIGH_ORDER_SIDE
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._tuning.penalised import is_sparse
from skdiffreg.deconvolution._tuning.penalised_risk import make_blur_risk
from skdiffreg.deconvolution._tuning.truncated_risk import (
    ComponentRisk,
    PPTSVDRisk,
    TikhonovRisk,
    TSVDRisk,
)

# Of a component. Mallows's 2 predicts the data best, but one too many costs a signal far more
# than one too few.
_SIGNAL_PENALTY = 3.2
_IMAGE_PENALTY = 2.0
_SIGNAL_STRIDE = 4
_IMAGE_STRIDE = 2
_IMAGE_RATIO = 1.2  # Of the finest steps of k.
# The simplex method's work is about the length times k squared. This much takes some seconds.
_MAX_SIMPLEX_WORK = 2 * 10**9
_MAX_SIGNAL_K = 1000
_MANY_KNOTS = 200
_CLEAR = 10  # In deviations of the noise.

_MIN_TAIL = 8  # Of the weakest components, from which the noise is measured.
_MAX_TAIL = 256


class ComponentMethod(Method):
    """A solution in a basis of singular vectors, for data of one shape."""

    strength_name = "k"
    amplifies_noise = True
    fills_clipped = True

    def __init__(self, options: TruncatedOptions, data_shape: Shape) -> None:
        self.options = options
        self.noise_options = options.noise
        self._data_shape = data_shape
        self._truncation = options.truncate(data_shape)
        self.blur = self._truncation.operator
        self._bases: dict[Any, Basis] = {}

    @cached_property
    def psf(self) -> Floats | None:  # type: ignore[override]
        """The kernel of the blur, if it is a convolution."""
        return self.blur.kernel()

    @abstractmethod
    def make_risk(self, problem: TruncatedProblem, noise: NoiseModel, order: int) -> ComponentRisk:
        """Return the trials of one problem."""

    @abstractmethod
    def grid(self, risks: Sequence[ComponentRisk]) -> StrengthGrid:
        """Return the strengths that are worth trying."""

    def settle(self, examples: Sequence[Floats], run: Run) -> Decision:
        """Decide what is ``"auto"``. Beside a given strength, nothing is."""
        if self.options.strength is None:
            return decide(self, examples, run)
        return Decision(self.noise_options.given)

    def order(self, params: Params) -> int:
        """Return the order, as given or as decided."""
        return int(params["order"] if self.options.order is None else self.options.order)

    def truncation(self, params: Params) -> Truncation:
        """Return the blur at the decided border, which continues polynomials of that order."""
        blur = self.blur
        if isinstance(blur, Convolution) and params:
            boundary = params.get("boundary", blur.boundary)
            blur = replace(blur, boundary=boundary, trend_order=self.order(params))
        return replace(self._truncation, operator=blur)

    def problems(
        self, rows: Sequence[Floats], params: Params, k: Count | None = None
    ) -> list[TruncatedProblem]:
        """Expand some data. The basis of a search serves the solve that follows it too."""
        truncation = self.truncation(params)
        blur = truncation.operator
        key = None
        if isinstance(blur, Convolution):
            key = blur.boundary, blur.trend_order if blur.boundary == "unknown" else None
        if key not in self._bases and not truncation.lanczos:
            self._bases[key] = truncation.factorise(k)
        return truncation.problems(rows, k, self._bases.get(key))

    def readings(self, data: Floats) -> Readings:
        return Readings.of(data.reshape(self.blur.data_shape))

    def measure(self, examples: Sequence[Floats]) -> Measurement:
        readings = [*map(self.readings, examples)]
        is_blurred = self.psf is not None and np.count_nonzero(self.psf) > 1
        options = self.noise_options if is_blurred else self.noise_options.white_if_auto()
        noise = measure_noise(readings, options, self.psf).noise
        is_cheap = not isinstance(self.blur, Convolution) or self.blur.has_quick_svd
        if options.given is None and is_white(noise) and is_cheap and not readings[0].is_tied:
            # The components of least gain hold only noise. They show it where neighbours do not,
            # as behind an operator that does not smooth.
            damped = rms(np.array([*map(_damped_level, self.problems(examples, {}))]))
            noise = NoiseModel(damped) if 0 < damped < noise.std / 2 else noise
        return Measurement(noise)

    def candidates(
        self, examples: Sequence[Readings], noise: NoiseModel
    ) -> dict[str, Sequence[Any]]:
        blur = self.blur
        if self.options.boundary is not None or not isinstance(blur, Convolution):
            return {}
        if max(blur.spread) == 1:
            return {"boundary": ["neumann"]}
        # An image's border is too small a part of it, and correlated noise hides a wrong one.
        may_reflect = (
            blur.has_quick_svd and len(blur.shape) == 1 and (is_white(noise) or noise.step)
        )
        return {"boundary": ["unknown", "neumann"] if may_reflect else ["unknown"]}

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        order = self.order(params)
        problems = [each.without_trend(order) for each in self.problems(examples, params)]
        risks = [self.make_risk(problem, noise, order) for problem in problems]
        penalty = _SIGNAL_PENALTY if len(self.blur.shape) == 1 else _IMAGE_PENALTY
        if len(self.blur.shape) == 1 and not isinstance(self.blur, Convolution):
            # Its singular values may fall faster yet.
            penalty = max(penalty, schwarz_penalty(risks[0].size))
        return Path({self.strength_name: self.grid(risks)}, risks, penalty)

    def without(
        self, data: Floats, defects: Mask, noise: NoiseModel, saturation: float | None
    ) -> Floats:
        """Put the blurred fit of `deconvolve` in their place, since a basis allows no gap."""
        options = PenalisedOptions(
            operator=self.options.operator,
            psf=self.options.psf,
            beta=None,
            order=2 if len(self.blur.shape) == 1 else (1, 2),
            saturation=saturation,
            image_shape=self.options.image_shape,
            noise=self.noise_options,
            settings=Settings(),
        )
        is_clipped = data >= (math.inf if saturation is None else saturation)
        gapped = np.where(defects & ~is_clipped, np.nan, data)
        risk = make_blur_risk(options.model(self._data_shape), gapped, noise)
        return np.where(defects, risk.blurred_solution(risk.guess()).reshape(data.shape), data)


class TSVDMethod(ComponentMethod):
    """The truncated SVD."""

    def make_risk(self, problem: TruncatedProblem, noise: NoiseModel, order: int) -> ComponentRisk:
        return TSVDRisk(problem, noise)

    def grid(self, risks: Sequence[ComponentRisk]) -> StrengthGrid:
        return count_grid(1, _n_resolved(risks), 1, 2 * _SIGNAL_STRIDE)


class PPTSVDMethod(ComponentMethod):
    """PP-TSVD."""

    def make_risk(self, problem: TruncatedProblem, noise: NoiseModel, order: int) -> ComponentRisk:
        self.options.solver_settings(problem.basis.shape, order)
        return PPTSVDRisk(problem, noise, order)

    def candidates(
        self, examples: Sequence[Readings], noise: NoiseModel
    ) -> dict[str, Sequence[Any]]:
        candidates = super().candidates(examples, noise)
        if self.options.order is not None:
            return candidates
        shape = self.blur.shape
        orders = [2, 1, 3] if len(shape) == 1 else [2, 1]
        if len(shape) == 2 and max(shape) > MAX_HIGH_ORDER_SIDE:
            orders = [1]
        if self.psf is not None and is_sparse(examples, noise):
            orders.append(0)
        return {"order": orders} | candidates

    def margin(self, name: str, value: Any) -> float:
        is_slight = name == "order" and (value > 2 or not isinstance(self.blur, Convolution))
        # A smoother solution does little harm, and under an operator stairs pay in their trials.
        return 0.5 if is_slight else 1.0

    def grid(self, risks: Sequence[ComponentRisk]) -> StrengthGrid:
        basis, shape = risks[0].problem.basis, risks[0].problem.basis.shape
        # Fewer components would leave part of a polynomial undetermined, which no penalty sees.
        fewest = min(
            max(risks[0].order, 1) ** (1 if self._truncation.per_axis else len(shape)), basis.max_k
        )
        fewest = max(min(fewest, math.prod(self.blur.data_shape)), 1)
        n_resolved = max(_n_resolved(risks), fewest)
        if len(shape) == 2:  # Each solve is dear, so start where TSVD is best.
            ratio = _IMAGE_RATIO ** (0.5 if self._truncation.per_axis else 1)
            return count_grid(
                fewest, n_resolved, best_tsvd_k(risks, n_resolved), _IMAGE_STRIDE, ratio
            )
        affordable = min(math.isqrt(_MAX_SIMPLEX_WORK // shape[0]), MAX_VECTOR_ENTRIES // shape[0])
        grid = count_grid(fewest, min(n_resolved, affordable, _MAX_SIGNAL_K), 1, _SIGNAL_STRIDE)
        if n_resolved == shape[0] and min(map(self._n_clear_knots, risks)) > _MANY_KNOTS:
            # Data so exact, and so far from few pieces, needs every component.
            return count_grid(n_resolved, n_resolved, n_resolved, 1)
        if grid.values[-1] == n_resolved:
            return grid
        if n_resolved == shape[0]:  # With every component kept, there is nothing to solve.
            return grid._replace(values=np.append(grid.values, n_resolved))
        refusal = (
            f"For a signal of {shape[0]:,} samples, k='auto' is limited to {grid.values[-1]}, and "
            "so few components do not explain this one. Use deconvolve, which suits long signals "
            "with many features."
        )
        if (
            isinstance(self.blur, Convolution)
            and min(map(self._least_knots, risks)) > grid.values[-1]
        ):
            raise ValueError(refusal)
        return grid._replace(refusal=refusal)

    def _n_clear_knots(self, risk: ComponentRisk) -> int:
        """Return how many knots the differences of a blurred signal show, far above its noise."""
        if not isinstance(self.blur, Convolution):
            return 0
        differences = np.diff(risk.problem.data / risk.unit, risk.order)
        return (
            int(np.count_nonzero(np.abs(differences) > _CLEAR * 2**risk.order))
            // self.blur.spread[0]
        )

    def _least_knots(self, risk: ComponentRisk) -> int:
        """Return a lower bound on the knots of a signal, without solving.

        Between knots the blurred signal is a polynomial, and one knot disturbs two windows at most.
        """
        assert isinstance(self.blur, Convolution)
        width = 2 * max(self.blur.spread[0], 8)
        data = risk.problem.data / risk.unit
        windows = data[: len(data) // width * width].reshape(-1, width).T
        powers = np.vander(np.linspace(-1, 1, width), max(risk.order, 3))
        residuals = windows - powers @ np.linalg.lstsq(powers, windows, None)[0]
        return int(np.count_nonzero(np.mean(residuals**2, axis=0) > 4)) // 2

    def default_ks(self, risk: ComponentRisk, chosen: int) -> list[int]:
        """Return the values of a path: up to a little past the ``chosen`` one."""
        ks = np.array(self.grid([risk]).values)
        if len(risk.problem.basis.shape) == 2:
            ks = ks[ks >= chosen / 8][::_IMAGE_STRIDE]
        return sorted({*ks[ks <= 1.5 * chosen + 10].tolist(), chosen})


class TikhonovMethod(ComponentMethod):
    """Tikhonov's filter."""

    strength_name = "lam"

    def make_risk(self, problem: TruncatedProblem, noise: NoiseModel, order: int) -> ComponentRisk:
        return TikhonovRisk(problem, noise)

    def grid(self, risks: Sequence[ComponentRisk]) -> StrengthGrid:
        basis = risks[0].problem.basis
        largest, smallest = basis.singular_values[basis.ranking[[0, -1]]]
        least = risks[0].least_resolved()
        low = least / 2 if least > smallest or not basis.complete else smallest * 1e-4
        return weight_grid(largest, min(low, largest), 100 * largest, 3.0)


def _n_resolved(risks: Sequence[ComponentRisk]) -> int:
    """Return the largest ``k`` whose components are all resolved, in some of the problems."""
    return max(risk.n_resolved for risk in risks)


def best_tsvd_k(risks: Sequence[ComponentRisk], n_resolved: int) -> int:
    """Return about the best ``k`` of the truncated SVD."""

    def total(k: int) -> float:
        trials = (risk.rate(risk.problem.tsvd(k), k) for risk in risks)
        return sum(trial.misfit + _IMAGE_PENALTY * trial.dof for trial in trials)

    return int(min(count_grid(1, n_resolved, 1, 1, 1.4).values.tolist(), key=total))


def _damped_level(problem: TruncatedProblem) -> float:
    """Return the data's level in the dimensions of least gain, or 0 if they are not known."""
    basis, size = problem.basis, problem.data.size
    tail = min(size // 4, _MAX_TAIL)
    if not basis.is_full_svd or basis.extension is not None or tail < _MIN_TAIL:
        return 0.0
    kept = basis.ranking[: size - tail]
    fit = basis.combine(kept, problem.expanded[kept] / basis.singular_values[kept])
    return norm(problem.operator.apply(fit) - problem.data) / math.sqrt(size - len(kept))
