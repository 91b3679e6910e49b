"""Rating a solution without the truth: a noise estimate, and a penalised residual."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import EPS
from skdiffreg.deconvolution._blur.extension import window
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem

_NOISE_ORDER = 4
_MIN_TAIL, _TAIL = 8, 256


def criterion(
    operator: Operator, data: Floats, values: Floats, freedom: float, noise_std: float
) -> float:
    """Return ``sqrt((|A z - b|^2 + price(freedom) noise_std^2) / m)``; lower is better.

    The dropped components of the data are held out, so the residual measures how well the
    solution predicts them. Each kept one is fitted exactly, and is charged for.
    """
    residual = norm(operator.apply(values) - data)
    # Even exact data has rounding errors, and fitting those is no merit.
    noise_std = max(noise_std, 64 * EPS * _rms(data))
    charge = noise_std * math.sqrt(price(freedom, values.ndim))
    return math.hypot(residual, charge) / math.sqrt(data.size)


def price(freedom: float, ndim: int) -> float:
    """Return the charge for fitting so many dimensions, in units of the noise variance.

    Mallows's 2 for each predicts the data best, and the root is a margin against chance. A
    signal pays 3: its singular values fall so steeply that a few components too many cost far
    more than a few too few.
    """
    return (3 if ndim == 1 else 2) * freedom + 8 * math.sqrt(freedom)


def estimate_noise(problems: Sequence[TruncatedProblem]) -> float:
    """Estimate the noise from the data's highest frequencies, which a blur leaves to it.

    This depends on no parameter. An operator that smooths little leaves signal there too. The
    dimensions that it damps most then show less than half as much, and are used instead.
    """
    roughs = [_high_frequencies(problem.data) for problem in problems]
    rough = _rms(np.array([_rms(differences) for differences in roughs]))
    damped, nearby = np.transpose([*map(_damped_level, problems, roughs)])
    return _rms(damped) if _rms(damped) < min(rough, _rms(nearby)) / 2 else rough


def _high_frequencies(data: Floats) -> Floats:
    """Return high differences along every axis, scaled so that white noise keeps its level.

    Their mean square, unlike a median, gives the average variance of uneven noise.
    """
    for axis, side in enumerate(data.shape):
        order = min(_NOISE_ORDER, side // 2)
        data = np.diff(data, order, axis) / math.sqrt(math.comb(2 * order, order))
    return data


def _damped_level(problem: TruncatedProblem, differences: Floats) -> tuple[float, float]:
    """Return the data's level in the dimensions of least gain, and its roughness where they lie.

    Those dimensions may cover only a quiet stretch of uneven noise, which the second figure
    shows. Both are 0 if the dimensions are not known.
    """
    basis, m = problem.basis, problem.data.size
    # An extension's margin cancels some of the very weakest, so they alone would show too little.
    tail = min(m // 4, _TAIL if basis.share == 1 else m // 16)
    if not basis.is_full_svd or tail < _MIN_TAIL:
        return 0.0, 0.0
    kept = basis.ranking[: round((m - tail) / basis.share)]

    def unfitted(data: Floats, expanded: Floats) -> Floats:
        fit = basis.combine(kept, expanded[kept] / basis.singular_values[kept])
        return (problem.operator.apply(fit) - data) * math.sqrt(m / (m - basis.share * len(kept)))

    probe = np.random.default_rng(0).choice([-1.0, 1.0], problem.data.shape)
    coverage = unfitted(probe, basis.expand(probe))[window(differences.shape, probe.shape)]
    return _rms(unfitted(problem.data, problem.expanded)), _rms(coverage * differences)


def norm(values: Floats) -> float:
    """Return the 2-norm of all entries, even where their squares would overflow."""
    return float(scipy.linalg.norm(values.ravel(), check_finite=False))


def _rms(values: Floats) -> float:
    return norm(values) / math.sqrt(values.size)
