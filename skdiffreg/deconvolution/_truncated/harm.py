"""Noticing a linear filter that leaves the solution worse than the data.

The criterion rates how well the data is predicted, which amplified noise hardly changes. For a
solution ``z`` of data ``b`` and the truth ``x``,

    |z - x|^2 - |b - x|^2 = 2 <z - b, z - x> - |z - b|^2,

and two parts of that product are known: the noise that the filter lets through, and what it takes
from the data's mean.
"""

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.signals import signal_noise
from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem

_ROUNDING = 1e-10  # Of the data's size: a smaller change is none.


def warn_if_k_harms(problem: TruncatedProblem, k: int, noise_std: float, *, square: bool) -> None:
    """Report a truncation that amplifies noise beyond what is gained."""
    basis = problem.basis
    if not _harms(problem, basis.mask(basis.kept(k))[basis.ranking], noise_std):
        return
    if square:
        warn(
            f"With truncation='square', k={k} keeps components that are mostly noise, so the "
            "result may be worse than the data. Use truncation='largest', or give a smaller k."
        )
    else:
        _warn(f"k={k}")


def warn_if_lam_harms(problem: TruncatedProblem, lam: float, noise_std: float) -> None:
    """Report a Tikhonov filter that amplifies noise beyond what is gained."""
    sigma = problem.basis.singular_values[problem.basis.ranking]
    if _harms(problem, (sigma / np.hypot(sigma, lam)) ** 2, noise_std):
        _warn(f"lam={lam:.3g}")


def _warn(choice: str) -> None:
    warn(
        f"At {choice} the filter adds more error than it removes, so the result may be worse than "
        "the data. Use deconvolve, which suits a slight blur, strong noise or a large offset."
    )


def _harms(problem: TruncatedProblem, factors: Floats, noise_std: float) -> bool:
    """Tell whether the filter that keeps these shares of the ranked components does harm."""
    basis, blur, data = problem.basis, problem.operator, problem.data
    if blur.shape != blur.data_shape or not (scale := float(np.abs(data).max())):
        return False
    gain = basis.singular_values.max()
    boosts = factors * (gain / basis.singular_values[basis.ranking])

    def restored(expanded: Floats) -> Floats:
        return basis.combine(basis.ranking, boosts * expanded[basis.ranking] / scale)

    z = restored(problem.expanded)
    # Sharp edges can pass for noise, but there is no more of it than neighbours show.
    variance = (min(noise_std, signal_noise([data.ravel()])) / scale) ** 2
    noise = variance * basis.share * float(boosts @ (boosts - 1))

    level = np.full(data.shape, data.mean())
    lost = norm(restored(basis.expand(blur.apply(level) / gain))[basis.window()] - level / scale)
    change = max(norm(z[basis.window()] - data / scale), _ROUNDING)
    return 2 * (noise + lost**2) > change**2
