"""Noticing a linear filter that leaves the solution worse than the data.

The criterion rates how well the data is predicted, which amplified noise hardly changes. For a
solution ``z`` of data ``b`` and the truth ``x``,

    |z - x|^2 - |b - x|^2 = 2 <z - b, z - x> - |z - b|^2,

and two parts of that product are known: the noise that the filter lets through, and what it takes
from the data's mean.
"""

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._truncated.criterion import component_variances
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem
from skdiffreg.deconvolution._truncated.tikhonov import filter_factors

_ROUNDING = 1e-10  # Of the data's size: a smaller change is none.


def warn_if_k_harms(
    problem: TruncatedProblem, k: int, noise: NoiseModel, values: Floats | None = None
) -> bool:
    """Report a truncation that amplifies noise beyond what is gained, and tell if it does.

    ``values`` is the solution, if it has more than the kept components.
    """
    basis = problem.basis
    if harms := _harms(problem, basis.mask(basis.kept(k))[basis.ranking], noise, values):
        _warn(f"k={k}")
    return harms


def warn_if_lam_harms(problem: TruncatedProblem, lam: float, noise: NoiseModel) -> None:
    """Report a Tikhonov filter that amplifies noise beyond what is gained."""
    if _harms(problem, filter_factors(problem.basis, lam), noise):
        _warn(f"lam={lam:.3g}")


def _warn(choice: str) -> None:
    warn(
        f"At {choice} the filter adds more error than it removes, so the result may be worse than "
        "the data. Use deconvolve, which suits a slight blur, strong noise or a large offset."
    )


def _harms(
    problem: TruncatedProblem, factors: Floats, noise: NoiseModel, values: Floats | None = None
) -> bool:
    """Tell whether the filter that keeps these shares of the ranked components does harm."""
    basis, blur, data = problem.basis, problem.operator, problem.data
    if blur.shape != blur.data_shape or not (scale := float(np.abs(data).max())):
        return False
    gain = basis.singular_values.max()
    boosts = factors * (gain / basis.singular_values[basis.ranking])

    def restored(expanded: Floats) -> Floats:
        return basis.combine(basis.ranking, boosts * expanded[basis.ranking] / scale)

    z, lost = gain * values / scale if values is not None else None, 0.0
    if z is None:
        z, level = restored(problem.expanded)[basis.window()], np.full(data.shape, data.mean())
        kept = restored(basis.expand(blur.apply(level) / gain))[basis.window()]
        lost = norm(kept - level / scale)
    variances = (noise.std / scale) ** 2 * component_variances(basis, data, noise)[basis.ranking]
    amplified = basis.share * float((variances * boosts) @ (boosts - 1))
    change = max(norm(z - data / scale), _ROUNDING)
    return 2 * (amplified + lost**2) > change**2
