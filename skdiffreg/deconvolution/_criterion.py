"""Rating a solution without the truth: a noise estimate, and a penalised residual."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from skdiffreg._typing import Floats
from skdiffreg.deconvolution._bases import EPS
from skdiffreg.deconvolution._model import Case
from skdiffreg.deconvolution._operators import Operator

_NOISE_ORDER = 4
_MIN_TAIL = 8


def criterion(
    operator: Operator, data: Floats, values: Floats, freedom: float, noise_std: float
) -> float:
    """Return ``sqrt((|A z - b|^2 + price(freedom) noise_std^2) / m)``; lower is better.

    The dropped components of the data are held out, so the residual measures how well the
    solution predicts them. Each kept one is fitted exactly, and is charged for.
    """
    residual = scipy.linalg.norm((operator.apply(values) - data).ravel(), check_finite=False)
    # Even exact data has rounding errors, and fitting those is no merit.
    noise_std = max(noise_std, 64 * EPS * _rms(data))
    return math.hypot(residual, noise_std * math.sqrt(price(freedom))) / math.sqrt(data.size)


def price(freedom: float) -> float:
    """Return Mallows's charge of 2 for each component, plus a margin against chance."""
    return 2 * freedom + 8 * math.sqrt(freedom)


def estimate_noise(cases: Sequence[Case]) -> float:
    """Estimate the noise from the data's highest frequencies, which a blur leaves to it.

    This depends on no parameter. An operator that does not smooth leaves signal there too, and
    then the components that it damps most show far less; they are used instead.
    """
    rough = _rms(np.concatenate([_high_frequencies(case.data) for case in cases]))
    damped = [_damped_level(case) for case in cases]
    return level if (level := _rms(np.array(damped))) < rough / 2 else rough


def _high_frequencies(data: Floats) -> Floats:
    """Return high differences along every axis, scaled so that white noise keeps its level.

    Their mean square, unlike a median, gives the average variance of uneven noise.
    """
    for axis, side in enumerate(data.shape):
        order = min(_NOISE_ORDER, side // 2)
        data = np.diff(data, order, axis) / math.sqrt(math.comb(2 * order, order))
    return data.ravel()


def _damped_level(case: Case) -> float:
    """Return the level in the quarter of the data's dimensions with the least gain, if known."""
    basis, m = case.basis, case.data.size
    n_fitted = min(len(basis.ranking), m - m // 4)
    if not basis.is_full_svd or m - n_fitted < _MIN_TAIL:
        return math.inf
    kept = basis.ranking[:n_fitted]
    fit = basis.combine(kept, case.expanded[kept] / basis.singular_values[kept])
    return _rms(case.operator.apply(fit) - case.data) * math.sqrt(m / (m - n_fitted))


def _rms(values: Floats) -> float:
    return float(scipy.linalg.norm(values.ravel(), check_finite=False)) / math.sqrt(values.size)
