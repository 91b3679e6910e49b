"""The choice of beta: the least estimated error, among the solutions that are stable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel, counting_noise
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.selection.search import Range, minimise, stabilise
from skdiffreg.deconvolution._penalised.solvers.splitting import Splitting
from skdiffreg.deconvolution._penalised.trials import HeldOutTrials, RoughFit, Trials

_SIGNAL_RATIO, _IMAGE_RATIO = 3.0, 1.8  # Of the first steps of the search.
_REACH = 1e6  # How far from its guess it ends.
_REACH_BELOW = 30  # Behind a convolution, a beta further below the guess only lets noise through.
_SUSPECT = 8  # A risk that was this far from a stable beta rests on a wrong model.


@dataclass(frozen=True, eq=False)
class DeconvolveChoice:
    """A beta, the noise for which it was chosen, and the first problem's last iterate."""

    beta: float
    noise: NoiseModel | None = None
    start: Splitting | None = None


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
    if stable > _SUSPECT * best:
        warn(
            "The data has detail that the blur and the noise do not explain, so beta was raised to "
            "keep the solution stable. If the psf is a guess, try a narrower one, or estimate_psf."
        )
    if isinstance(first, HeldOutTrials):
        nearest = min(first.stds, key=lambda beta: abs(math.log(beta * problem.beta_unit / best)))
        std = first.stds[nearest] * problem.noise_unit
        noise = counting_noise(std) if problem.has_counts else NoiseModel(std)
    return DeconvolveChoice(max(best, stable), noise, first.state)
