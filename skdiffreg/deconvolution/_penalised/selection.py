"""The choice of beta: the least estimated error, among the solutions that are stable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from skdiffreg._auto.minimise import Range, minimise, stabilise
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel, counting_noise
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.solvers.splitting import Splitting
from skdiffreg.deconvolution._penalised.trials import HeldOutTrials, RoughFit, Trials

_SIGNAL_RATIO, _IMAGE_RATIO = 3.0, 1.8  # Of the first steps of the search.
_TILE_SAMPLES, _TILE_BLURS = 256**2, 8  # A tile has so many samples, and is so many blurs wide.
_REACH = 1e6  # How far from its guess it ends.
_REACH_BELOW = 30  # Behind a convolution, a beta further below the guess only lets noise through.
_SMOOTH = 0.8  # An image's noise with a higher correlation may be detail that the psf denies.


@dataclass(frozen=True, eq=False)
class DeconvolveChoice:
    """A beta, the noise for which it was chosen, and the first problem's last iterate."""

    beta: float
    noise: NoiseModel | None = None
    start: Splitting | None = None


def typical_tile(values: Floats, spread: tuple[int, ...]) -> tuple[slice, ...] | None:
    """Return the tile that is most nearly as rough and as bright as the whole, if that is large."""
    shape, side = values.shape[1:], _TILE_SAMPLES ** (1 / len(spread))
    sides = [min(n, max(round(side), _TILE_BLURS * w)) for n, w in zip(shape, spread, strict=True)]
    if len(shape) == 1 or 2 * math.prod(sides) > math.prod(shape):
        return None
    starts = (np.linspace(0, n - m, 5).astype(int) for n, m in zip(shape, sides, strict=True))
    tiles = [(slice(None), *map(slice, at, np.add(at, sides))) for at in product(*starts)]
    # Steps as long as the blur show the edges, where shorter ones would show the noise.
    lag = max(spread[-1] // 2, 1)
    steps = np.abs(np.nan_to_num(values[..., lag:] / 2 - values[..., :-lag] / 2))
    measures = [each / (each.mean() or 1) for each in (steps, np.abs(np.nan_to_num(values)))]
    best = min(tiles, key=lambda tile: sum(abs(each[tile].mean() - 1) for each in measures))
    return (
        None if np.isnan(values[best]).mean(axis=tuple(range(1, values.ndim))).max() > 0.9 else best
    )


def choose_beta(
    trials: Sequence[Trials | HeldOutTrials], noise: NoiseModel, run: Run
) -> DeconvolveChoice:
    """Return the beta for some problems together, in the caller's units."""
    first, problem = trials[0], trials[0].problem
    guess = float(np.median([each.guess() * each.problem.beta_unit for each in trials]))
    if not first.is_resolved:  # Without noise, the least that the solver resolves stands in.
        return DeconvolveChoice(guess, noise)
    ratio, size = _SIGNAL_RATIO if problem.is_signal else _IMAGE_RATIO, sum(t.size for t in trials)
    fits: dict[float, RoughFit] = {}
    with progress_bar(run, None, "beta") as bar:

        def fit(beta: float) -> RoughFit:
            """Return the first problem's unknowns, and the risk of all in units of the noise."""
            if (key := round(math.log(beta / guess), 6)) not in fits:
                each = [trial.fit(beta / trial.problem.beta_unit) for trial in trials]
                risk: float = sum(f.risk / t.noise**2 for f, t in zip(each, trials, strict=True))
                if isinstance(first, HeldOutTrials):  # The variance is then not known.
                    risk = size * math.log(max(risk, TINY))
                fits[key] = RoughFit(each[0].z[problem.forward.inside], risk)
                bar.update()
            return fits[key]

        below = _REACH if isinstance(first, HeldOutTrials) else _REACH_BELOW
        span = Range(guess, ratio, guess / below, guess * _REACH)
        best = minimise(lambda beta: fit(beta).risk, span, growth=1).best
        tried = guess * ratio ** round(math.log(best / guess, ratio) - 0.5)
        stable = stabilise(lambda beta: fit(beta).z, tried, ratio, span.high)
    # A risk that lay two steps from a stable beta rests on a wrong model.
    if stable > tried * ratio**1.5 or (not problem.is_signal and noise.correlation > _SMOOTH):
        warn(
            "The data has more detail than the psf lets through, so beta was raised to keep the "
            "solution stable. If the psf is a guess, try a narrower one, or estimate_psf."
        )
    if isinstance(first, HeldOutTrials):
        nearest = min(first.stds, key=lambda beta: abs(math.log(beta * problem.beta_unit / best)))
        std = first.stds[nearest] * problem.noise_unit
        noise = counting_noise(std) if problem.has_counts else NoiseModel(std)
    return DeconvolveChoice(max(best, stable), noise, first.state)
