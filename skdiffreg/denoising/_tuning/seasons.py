"""The season of a signal, and the choice of a beta at which the trend does not take it up."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from skdiffreg._auto.contest import Params, Path
from skdiffreg._auto.decide import decide
from skdiffreg._auto.minimise import most_stable
from skdiffreg._auto.noise.measure import Measurement, measure_noise
from skdiffreg._auto.seasons.harmonics import KnownSamples, rough_season, settle_season
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.options import NoiseOptions
from skdiffreg._core.norms import norm
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._options import DenoiseOptions
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.model import SignalModel
from skdiffreg.denoising._tuning.signal_risk import noise_scales
from skdiffreg.denoising._tuning.signals import SignalMethod

_MOST_STEPS = 40
_BENDS_PER_CYCLE, _CLOSE = 2, 4  # With more bends, a trend could follow the longest season.


def known_samples(fitter: SignalModel, signal: Floats) -> tuple[KnownSamples, Indices]:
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


def find_season(options: DenoiseOptions, signals: Sequence[Floats]) -> Season:
    """Check ``period`` and ``harmonics``, and settle their ``"auto"``."""
    model = options.model(signals[0])
    assert isinstance(model, SignalModel)
    examples = [known_samples(model, signal)[0] for signal in signals]
    return settle_season(examples, options.period, options.harmonics, model.clock)


class SeasonalMethod(SignalMethod):
    """Trend filtering beside a season. The noise and beta are those of the data less the season."""

    def measure(self, examples: Sequence[Floats]) -> Measurement:
        if self.model.loss.has_link:
            return super().measure(examples)
        rests = [self.readings(without_season(self.model, each)) for each in examples]
        options = self.noise_options
        # What a season leaves is seldom independent.
        return measure_noise(
            rests, options if options.known else options._replace(kind="correlated")
        )

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        model = self.model_at(examples[0], noise, params)
        rests = [without_season(model, each) for each in examples]
        beta, lowest = _most_stable_beta(model, rests, noise)
        if self.noise_options.given is not None and not model.loss.has_link and lowest:
            assert isinstance(self.options, DenoiseOptions)
            plain = replace(
                self.options,
                noise=NoiseOptions("given", noise),
                loss=SQUARED,
                order=model.order,
                constraint=None,
                season=Season(),
            )
            method = SignalMethod(plain, plain.model(rests[0]), self.run)
            beta = max(decide(method, rests, self.run).params["beta"], lowest)
        return Path({"beta": beta * _slope_ratio(model, examples[0], noise)})


def without_season(fitter: SignalModel, signal: Floats) -> Floats:
    """Return a signal less a rough estimate of its season, on the scale of the loss's link."""
    (series, samples), rest = known_samples(fitter, signal), np.full(len(signal), np.nan)
    rest[samples] = series.values - rough_season(series, fitter.season, fitter.clock)
    return rest


def _most_stable_beta(
    fitter: SignalModel, rests: Sequence[Floats], noise: NoiseModel
) -> tuple[float, float]:
    """Choose beta on the ``rests`` from `without_season`, among trends too stiff to follow it.

    What a season leaves is seldom white, and no estimate of its spectrum can tell slow swings from
    the trend. So unless the noise ``is_known``, the rule is quasi-optimality, which needs none.
    """
    plain = replace(fitter.fast(), loss=SQUARED, limits=Limits(), season=Season())
    if not (top := max(map(plain.beta_max, rests))):
        return plain.noise_beta(plain.problem(rests[0][None]), noise.std, plain.order), 0.0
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

    return most_stable(path())


def _slope_ratio(fitter: SignalModel, signal: Floats, noise: NoiseModel) -> float:
    """Return how much the loss's slopes spread, over those of squares on the scale of its link."""
    if fitter.loss.has_link:
        series, samples = known_samples(fitter, signal)
        return norm(np.diff(signal[samples], 2)) / (norm(np.diff(series.values, 2)) or 1.0) or 1.0
    return noise_scales(fitter, [signal], noise).slope / noise.std if noise.std else 1.0
