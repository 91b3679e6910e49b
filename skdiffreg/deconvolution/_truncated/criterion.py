"""Rating a solution without the truth: the noise, and a penalised residual."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from skdiffreg._auto.noise.fitting import settle_noise
from skdiffreg._auto.risk import PROBE_SEED, random_signs
from skdiffreg._core.noise.model import NoiseModel, colour, is_white, marginal_power
from skdiffreg._core.noise.options import check_noise
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import norm, rms
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import EPS, Basis, Count
from skdiffreg.deconvolution._blur.lanczos import LanczosBasis
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._blur.trends import fit_polynomial
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem

_MIN_TAIL, _TAIL = 8, 256
_DOMINANT = 30  # A trend this many times larger than the rest of the data hides it.
_PROBED_VALUES, _MOST_PROBES = 2**14, 16
_ROUNDING = 64 * EPS


class TruncationCriterion:
    """Mallows's criterion for the solutions of one problem, in the units of the data.

    The dropped components of the data are held out, so the residual measures how well a solution
    predicts them. Each kept one is fitted exactly, and is penalised for the noise that it holds.
    """

    def __init__(self, operator: Operator, data: Floats, basis: Basis, noise: NoiseModel) -> None:
        self._operator, self._data, self._basis = operator, data, basis
        # Even exact data has rounding errors, and fitting those is no merit.
        self.std = max(noise.std, _ROUNDING * rms(data))
        self.variances = component_variances(basis, data, noise)

    def __call__(self, values: Floats, k: Count) -> float:
        """Rate a solution with ``k`` components; lower is better."""
        kept = self._basis.kept(k)
        variance = float(self.variances[kept].mean()) if len(kept) else 1.0
        return self.at_dof(values, self._basis.dof(k), variance)

    def at_dof(self, values: Floats, dof: float, variance: float) -> float:
        """Return ``sqrt((|A z - b|^2 + penalty(dof) variance std^2) / m)``."""
        residual = norm(self._operator.apply(values) - self._data)
        penalty = self.std * math.sqrt(variance * dof_penalty(dof, values.ndim))
        return math.hypot(residual, penalty) / math.sqrt(self._data.size)


def component_variances(basis: Basis, data: Floats, noise: NoiseModel) -> Floats:
    """Return the noise's variance in each component over its mean, from draws of the model."""
    count = len(basis.singular_values)
    if is_white(noise):
        return np.ones(count)
    rng = np.random.default_rng(PROBE_SEED)
    n_probes = min(1 + _PROBED_VALUES // data.size, _MOST_PROBES)
    if isinstance(basis, LanczosBasis):  # Its vectors are smooth, where such noise is largest.
        return np.full(count, marginal_power(noise, len(data)).max())
    draws = (colour(noise, random_signs((1, *data.shape), rng))[0] for _ in range(n_probes))
    return np.mean([basis.expand(draw) ** 2 for draw in draws], axis=0) / basis.share


def dof_penalty(dof: Any, ndim: int) -> Any:
    """Return the penalty for fitting so many dimensions, in units of the noise variance.

    Mallows's 2 for each predicts the data best, and the root is a margin against chance. A
    signal pays 3: its singular values fall so steeply that a few components too many cost far
    more than a few too few.
    """
    return (3 if ndim == 1 else 2) * dof + 8 * np.sqrt(dof)


def without_trend(problem: TruncatedProblem, order: int) -> TruncatedProblem:
    """Take out a polynomial that the penalty ignores, if it dwarfs the rest of the data.

    No solution's residual changes. The noise estimate and TSVD, which guide the search for ``k``,
    would see little but the way in which the blur bends that polynomial at the border.
    """
    basis, blur = problem.basis, problem.operator.apply
    if basis.extension is not None:
        order = min(order, max(basis.extension.order, 1))
    if order == 0 or isinstance(basis, LanczosBasis):  # Lanczos vectors change with the data.
        return problem
    trend = blur(
        fit_polynomial(blur, basis.singular_values.max(), basis.shape, order, problem.data)
    )
    rest, size = problem.data - trend, norm(trend)
    return problem.with_data(rest) if 8 * EPS * size < norm(rest) < size / _DOMINANT else problem


def settle_truncated_noise(
    problems: Sequence[TruncatedProblem], noise: Any, noise_std: Any
) -> NoiseModel:
    """Return the noise as given, or estimate it. This depends on no parameter.

    The components of least gain hold only noise. They show its size where the data's neighbours
    do not, as behind an operator that does not smooth, or beside huge edges.
    """
    given, psf = check_noise(noise, noise_std, blurred=True), problems[0].operator.kernel()
    readings = [Readings(problem.data[None]) for problem in problems]
    model = settle_noise(readings, noise, noise_std, np.ones(1) if psf is None else psf)
    if (
        isinstance(given, NoiseModel)
        or noise_std is not None
        or not is_white(model)
        or readings[0].is_tied
    ):
        return model
    damped = rms(np.array([damped_level(problem) for problem in problems]))
    return NoiseModel(damped) if 0 < damped < model.std / 2 else model


def damped_level(problem: TruncatedProblem) -> float:
    """Return the data's level in the dimensions of least gain, or 0 if they are not known."""
    basis, m = problem.basis, problem.data.size
    # An extension's margin cancels some of the very weakest, so they alone would show too little.
    tail = min(m // 4, _TAIL if basis.share == 1 else m // 16)
    if not basis.is_full_svd or tail < _MIN_TAIL:
        return 0.0
    kept = basis.ranking[: round((m - tail) / basis.share)]
    fit = basis.combine(kept, problem.expanded[kept] / basis.singular_values[kept])
    return norm(problem.operator.apply(fit) - problem.data) / math.sqrt(m - basis.share * len(kept))
