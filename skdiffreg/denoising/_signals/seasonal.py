"""The season of a signal, and the choice of a beta at which the trend does not take it up."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skdiffreg._auto.minimise import most_stable
from skdiffreg._auto.seasons.harmonics import KnownSamples, rough_season, settle_season
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.norms import norm
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._signals.criteria import noise_scales
from skdiffreg.denoising._signals.fitting import SignalFitter
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.model import SignalModel

_MOST_STEPS = 40
_BENDS_PER_CYCLE, _CLOSE = 2, 4  # With more bends, a trend could follow the longest season.


def known_samples(fitter: SignalFitter, signal: Floats) -> tuple[KnownSamples, Indices]:
    """Return a signal on the scale on which its season adds, and the caller's indices."""
    x = fitter.positions(len(signal))
    values: Floats = signal.astype(np.float64)
    weights = np.where(np.isnan(values), 0, 1.0 if fitter.weights is None else fitter.weights)
    samples = np.flatnonzero(weights)
    samples = samples[np.argsort(x[samples], kind="stable")]
    values, loss = values[samples], fitter.loss
    if isinstance(loss, LikelihoodLoss):
        values = loss.start(values, float(values[values > 0].min(initial=values.max() or 1.0)) / 2)
    return KnownSamples(x[samples], values, weights[samples]), samples


def with_season(
    fitter: SignalModel, signals: Sequence[Floats], period: Any, harmonics: Any
) -> SignalModel:
    """Check ``period`` and ``harmonics``, and settle their ``"auto"``."""
    examples = [known_samples(fitter, signal)[0] for signal in signals]
    return replace(fitter, season=settle_season(examples, period, harmonics, fitter.clock))


def without_season(fitter: SignalFitter, signal: Floats) -> Floats:
    """Return a signal less a rough estimate of its season, on the scale of the loss's link."""
    (series, samples), rest = known_samples(fitter, signal), np.full(len(signal), np.nan)
    rest[samples] = series.values - rough_season(series, fitter.season, fitter.clock)
    return rest


def choose_seasonal_beta(
    fitter: SignalModel,
    signals: Sequence[Floats],
    rests: Sequence[Floats],
    noise: NoiseModel,
    *,
    is_known: bool,
) -> float:
    """Choose beta on the ``rests`` from `without_season`, among trends too stiff to follow it.

    What a season leaves is seldom white, and no estimate of its spectrum can tell slow swings from
    the trend. So unless the noise ``is_known``, the rule is quasi-optimality, which needs none.
    """
    plain = replace(fitter.fast(), loss=SQUARED, limits=Limits(), season=Season())
    if not (top := max(map(plain.beta_max, rests))):
        return (
            0.0
            if noise.std == 0
            else plain.noise_beta(plain.problem(rests[0][None]), noise.std, plain.order)
        )
    problems = [plain.problem(rest[None]) for rest in rests]
    solvers = [plain.solver(*pair, diagnostics=False) for pair in zip(problems, rests, strict=True)]
    longest, ratio = max(fitter.season.periods), 2 ** (fitter.order / 2)

    def path() -> Iterator[tuple[float, Floats]]:
        for beta in top * ratio ** -np.arange(_MOST_STEPS):
            solutions = [solve(beta) for solve in solvers]
            pairs = zip(problems, solutions, strict=True)
            # Knots that lie close together bend the trend only once.
            bends = [
                np.unique(p.nodes[s.is_knot[0].nonzero()] // (longest / _CLOSE)) for p, s in pairs
            ]
            yield beta, np.concatenate([each.values[0] for each in solutions])
            if (
                np.mean([*map(len, bends)]) + fitter.order
                > _BENDS_PER_CYCLE * np.ptp(problems[0].nodes) / longest
                and beta < top
            ):
                return

    beta, lowest = most_stable(path())
    if is_known and not fitter.loss.has_link:
        beta = max(plain.choose(rests, [None], noise, Run())[0][0], lowest)
    return beta * _slope_ratio(fitter, signals[0], noise)


def _slope_ratio(fitter: SignalFitter, signal: Floats, noise: NoiseModel) -> float:
    """Return how much the loss's slopes spread, over those of squares on the scale of its link."""
    if fitter.loss.has_link:
        series, samples = known_samples(fitter, signal)
        return norm(np.diff(signal[samples], 2)) / (norm(np.diff(series.values, 2)) or 1.0) or 1.0
    return noise_scales(fitter, [signal], noise).slope / noise.std if noise.std else 1.0
