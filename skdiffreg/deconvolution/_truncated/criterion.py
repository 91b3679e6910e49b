"""Rating a solution without the truth: a noise estimate, and a penalised residual."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from skdiffreg._core.noise.blurred import high_differences
from skdiffreg._core.norms import norm, rms
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import EPS
from skdiffreg.deconvolution._blur.extension import window
from skdiffreg.deconvolution._blur.lanczos import LanczosBasis
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._blur.trends import fit_polynomial
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem

_MIN_TAIL, _TAIL = 8, 256
_DOMINANT = 30  # A trend this many times larger than the rest of the data hides it.
_HUGE_EDGE = 1e4
_MEDIAN_OF_NORMAL = 0.6745
_MISSED_ROUNDING = 0.7  # An estimate below this share of the rounding error is not chance.
_EXACT_READINGS = 0.02  # Below this share, the readings are whole numbers and not rounded ones.


def criterion(
    operator: Operator, data: Floats, values: Floats, freedom: float, noise_std: float
) -> float:
    """Return ``sqrt((|A z - b|^2 + price(freedom) noise_std^2) / m)``; lower is better.

    The dropped components of the data are held out, so the residual measures how well the
    solution predicts them. Each kept one is fitted exactly, and is charged for.
    """
    residual = norm(operator.apply(values) - data)
    # Even exact data has rounding errors, and fitting those is no merit.
    noise_std = max(noise_std, 64 * EPS * rms(data))
    charge = noise_std * math.sqrt(price(freedom, values.ndim))
    return math.hypot(residual, charge) / math.sqrt(data.size)


def price(freedom: Any, ndim: int) -> Any:
    """Return the charge for fitting so many dimensions, in units of the noise variance.

    Mallows's 2 for each predicts the data best, and the root is a margin against chance. A
    signal pays 3: its singular values fall so steeply that a few components too many cost far
    more than a few too few.
    """
    return (3 if ndim == 1 else 2) * freedom + 8 * np.sqrt(freedom)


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


def estimate_noise(problems: Sequence[TruncatedProblem]) -> float:
    """Estimate the noise from the data's highest frequencies, which a blur leaves to it.

    This depends on no parameter. An operator that smooths little leaves signal there too. The
    dimensions that it damps most then show less than half as much, and are used instead.
    """
    roughs = [high_differences(problem.data) for problem in problems]
    rough = rms(np.array([rms(differences) for differences in roughs]))
    damped, nearby = np.transpose([*map(_damped_level, problems, roughs)])
    # With no blur, readings in steps are as likely to be clean steps.
    gains = problems[0].basis.singular_values
    is_blurred = gains.size > 0 and not np.allclose(gains, gains[0], rtol=1e-9, atol=0)
    rounding = min(problem.rounding for problem in problems) if is_blurred else 0.0
    level = rough
    if rms(damped) < min(rough, rms(nearby)) / 2:
        level = rms(damped)
        if level <= _EXACT_READINGS * rounding or not rounding:
            return _beside_large_edges(problems, roughs, level)
    return rounding if level < _MISSED_ROUNDING * rounding else level


def _beside_large_edges(
    problems: Sequence[TruncatedProblem], roughs: Sequence[Floats], level: float
) -> float:
    """Return the noise of the quiet stretches, if ``level`` is only what huge edges leave."""
    quiet = max(float(np.median(np.abs(differences))) / _MEDIAN_OF_NORMAL for differences in roughs)
    resolved = 100 * EPS * max(float(np.abs(problem.data).max()) for problem in problems)
    is_exact = problems[0].basis.extension is None  # A guessed margin has errors of its own.
    return quiet if is_exact and resolved < quiet < level / _HUGE_EDGE else level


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
    return rms(unfitted(problem.data, problem.expanded)), rms(coverage * differences)
