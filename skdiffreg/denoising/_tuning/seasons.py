"""The season of a signal, and the choice of beta beside it.

What a real season leaves is seldom white noise, and no estimate of its spectrum can tell its slow
swings from the trend. So the safest trend is a stiff one, chosen by quasi-optimality, which needs
no model of the noise. Its rival is a sharp trend, with steps or corners that the stiff one cuts.
Schwarz's criterion under AR(1) noise chooses the rival's beta, and the winner. Stein's would take a
lower beta, at which trend and season can trade smooth waves at almost no cost.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._auto.contest import Params, Path
from skdiffreg._auto.decide import decide
from skdiffreg._auto.minimise import most_stable
from skdiffreg._auto.noise.autoregression import innovation_loss
from skdiffreg._auto.noise.measure import Measurement, measure_noise
from skdiffreg._auto.noise.white import fit_white_noise, without_outliers
from skdiffreg._auto.risk import schwarz_penalty
from skdiffreg._auto.seasons.harmonics import (
    KnownSamples,
    choose_harmonics,
    is_auto_period,
    richest_season,
    rough_season,
    settle_season,
)
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.options import NoiseOptions
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import norm
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._options import DenoiseOptions
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.model import SignalModel
from skdiffreg.denoising._tuning.signal_risk import noise_scales
from skdiffreg.denoising._tuning.signals import SignalMethod

_MOST_STEPS = 40
_BEND_WIDTH = 1 / 4  # Of the longest period. Knots that lie closer bend the trend only once.
_MAX_BENT_SHARE = 0.5  # Of such stretches. With more bends, a trend could follow the season.
_MAX_KNOT_SHARE = 0.5  # Of the samples. With more knots, a trend is the data.
_FAINT_NOISE = 1e-6  # Of the data's range: the noise that clean data is given.
_HOPELESS = 30  # A trend that loses by the cost of so many knots ends the search.
_MARGIN = 2  # The sharp trend must win by the cost of so many knots.


class _SharpTrend(NamedTuple):
    """A signal's trend at some beta, and by the cost of how many knots it beats the stiff one."""

    beta: float
    values: Floats
    gain: float


class _Trends(NamedTuple):
    """The beta of some signals' stiff trends, and their ``sharp`` trends if those win.

    Below ``least_beta``, a trend could follow the season.
    """

    stiff_beta: float
    least_beta: float
    sharp: list[_SharpTrend]

    @property
    def sharp_beta(self) -> float:
        """The beta that the sharp trends share."""
        return geometric_mean(each.beta for each in self.sharp)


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
    season = settle_season(examples, options.period, options.harmonics, model.clock)
    if not (season and options.is_automatic and is_auto_period(options.harmonics)):
        return season
    trends = _read_trends(replace(model, season=season), signals)
    if not trends.sharp:
        return season
    # A step leaks into all frequencies, and hides harmonics. So count them again without it.
    richest = replace(model, season=richest_season(examples, season.periods, model.clock))
    detrended = []
    for signal in signals:
        series, samples = known_samples(model, signal)
        trend = _sharpest_trend(richest, signal, trends.stiff_beta).values
        detrended.append(series._replace(values=series.values - trend[samples]))
    return choose_harmonics(detrended, season.periods, model.clock)


class SeasonalMethod(SignalMethod):
    """Trend filtering beside a season. The noise and beta are those of the data less the season."""

    _trends: _Trends | None = None

    def candidates(
        self, examples: Sequence[Readings], noise: NoiseModel
    ) -> dict[str, Sequence[Any]]:
        """Keep the default order, since quasi-optimality cannot compare models."""
        return {name: values[:1] for name, values in super().candidates(examples, noise).items()}

    def measure(self, examples: Sequence[Floats]) -> Measurement:
        if self.model.loss.has_link:
            return super().measure(examples)
        options = self.noise_options
        if self.options.is_automatic and (trends := self._read(examples).sharp):
            pairs = zip(examples, trends, strict=True)
            rests = [_SeasonFit(self.model, each).rest(trend.values) for each, trend in pairs]
        else:
            rests = _rough_rests(self.model, examples)
            options = options if options.known else options._replace(kind="correlated")
        return measure_noise([*map(self.readings, rests)], options)

    def lone_spikes(self, data: Floats, noise: NoiseModel) -> Indices:
        """Leave out those of the season, and those at which the trend does not bend."""
        if self.model.loss.has_link or not (self._trends and self._trends.sharp):
            return np.zeros(0, np.intp)
        [rest] = _rough_rests(self.model, [data])
        fit = _plain_model(self.model).solve(rest, self._trends.sharp_beta, run=Run())
        assert fit.knots is not None
        return np.intersect1d(super().lone_spikes(rest, noise), fit.knots)

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        model = self.model_at(examples[0], noise, params)
        trends = self._read(examples)
        if trends.sharp:
            beta = trends.sharp_beta
        elif not trends.stiff_beta:
            # Any beta gives this fit, but 0 would not tell trend from season.
            problem = model.problem(examples[0][None])
            beta = model.noise_beta(problem, noise.std or _faint_noise(examples[0]), model.order)
        elif self.noise_options.given is not None and not model.loss.has_link:
            beta = max(self._plain_beta(model, examples, noise), trends.least_beta)
        else:
            beta = trends.stiff_beta
        return Path({"beta": beta * _slope_ratio(model, examples[0], noise)})

    def _read(self, examples: Sequence[Floats]) -> _Trends:
        if self._trends is None:
            self._trends = _read_trends(self.model, examples)
        return self._trends

    def _plain_beta(
        self, model: SignalModel, examples: Sequence[Floats], noise: NoiseModel
    ) -> float:
        """Return the procedure's beta for the examples less their season, under squares."""
        rests = _rough_rests(model, examples)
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
        return float(decide(method, rests, self.run).params["beta"])


def _faint_noise(signal: Floats) -> float:
    return _FAINT_NOISE * float(np.nanmax(signal) - np.nanmin(signal)) or 1.0


class _SeasonFit:
    """The season of one signal by least squares, beside any trend."""

    def __init__(self, model: SignalModel, signal: Floats) -> None:
        self._series, self._samples = known_samples(model, signal)
        self._length = len(signal)
        waves = model.season.waves(self._series.x, model.clock)
        self._waves = waves.identifiable(self._series.weights > 0)

    def rest(self, trend: Floats) -> Floats:
        """Return the signal less the season that fits what ``trend`` leaves."""
        _, values, weights = self._series
        detrended = values - trend[self._samples]
        detrended -= np.average(detrended, weights=weights)
        rest = np.full(self._length, np.nan)
        rest[self._samples] = values - self._waves.apply(self._waves.fit(detrended, weights))
        return rest


def _rough_rests(model: SignalModel, signals: Sequence[Floats]) -> list[Floats]:
    """Return signals less a rough estimate of their season, on the scale of the loss's link."""
    rests = []
    for signal in signals:
        series, samples = known_samples(model, signal)
        rest = np.full(len(signal), np.nan)
        rest[samples] = series.values - rough_season(series, model.season, model.clock)
        rests.append(rest)
    return rests


def _plain_model(model: SignalModel) -> SignalModel:
    return replace(model.fast(), loss=SQUARED, limits=Limits(), season=Season())


def _read_trends(model: SignalModel, signals: Sequence[Floats]) -> _Trends:
    """Find the stiff trends, and hold the sharp ones against them."""
    stiff_beta, least_beta = _most_stable_beta(model, _rough_rests(model, signals))
    if not stiff_beta:
        return _Trends(0.0, 0.0, [])
    rivals = [_sharpest_trend(model, signal, stiff_beta) for signal in signals]
    is_sharp = np.mean([each.gain for each in rivals]) > _MARGIN
    return _Trends(stiff_beta, least_beta, rivals if is_sharp else [])


def _most_stable_beta(model: SignalModel, rests: Sequence[Floats]) -> tuple[float, float]:
    """Return the beta of quasi-optimality, and the least that keeps a trend off the season."""
    plain = _plain_model(model)
    if not (top := max(map(plain.beta_max, rests))):
        return 0.0, 0.0
    problems = [plain.problem(rest[None]) for rest in rests]
    solvers = [plain.solver(*pair, diagnostics=False) for pair in zip(problems, rests, strict=True)]
    width = _BEND_WIDTH * max(model.season.periods)
    n_stretches = len(np.unique(problems[0].nodes // width))
    most = min(_MAX_BENT_SHARE * n_stretches, _MAX_KNOT_SHARE / 2 * problems[0].n_known)

    def path() -> Iterator[tuple[float, Floats]]:
        for beta in _falling_betas(top, model.order):
            solutions = [solve(beta) for solve in solvers]
            yield beta, np.concatenate([each.values[0] for each in solutions])
            pairs = zip(problems, solutions, strict=True)
            knots = [problem.nodes[each.is_knot[0].nonzero()] for problem, each in pairs]
            n_bends = np.mean([len(np.unique(each // width)) for each in knots])
            if n_bends + model.order > most and beta < top:
                return

    return most_stable(path())


def _falling_betas(first: float, order: int) -> Floats:
    """Return betas at each of which a trend follows detail that is finer by the root of 2."""
    return first * 2 ** (-order / 2 * np.arange(_MOST_STEPS))


def _sharpest_trend(model: SignalModel, signal: Floats, stiff_beta: float) -> _SharpTrend:
    """Lower beta from the stiff trend's, and return the best trend by Schwarz's criterion.

    The season is refitted at each step, since a trend that cuts a corner leaves some of it there.
    """
    plain, season = _plain_model(model), _SeasonFit(model, signal)
    [rest] = _rough_rests(model, [signal])
    n_known = int(np.count_nonzero(~np.isnan(rest)))
    penalty = schwarz_penalty(n_known)
    floor = _faint_noise(rest)
    trials: list[tuple[float, float, Floats]] = []
    for beta in _falling_betas(stiff_beta, model.order):
        if model.loss.resists_outliers:  # The caller has said that they are no part of the trend.
            rest = _without_outliers(plain, rest)
        fit = plain.solve(rest, beta, run=Run())
        assert fit.knots is not None
        if trials and len(fit.knots) > _MAX_KNOT_SHARE * n_known:
            break
        residual = plain.readings(rest - fit.values)
        weights = None if residual.weights is None else residual.weights[0]
        loss = innovation_loss(residual.values[0], weights, floor)
        trials.append((loss / penalty + len(fit.knots), beta, fit.values))
        if trials[-1][0] > min(trials, key=itemgetter(0))[0] + _HOPELESS:
            break
        rest = season.rest(fit.values)
    criterion, beta, values = min(trials, key=itemgetter(0))
    return _SharpTrend(float(beta), values, trials[0][0] - criterion)


def _without_outliers(model: SignalModel, signal: Floats) -> Floats:
    readings = model.readings(signal)
    [inliers], _ = without_outliers([readings], fit_white_noise([readings]))
    return readings.to_caller(inliers.values)


def _slope_ratio(fitter: SignalModel, signal: Floats, noise: NoiseModel) -> float:
    """Return how much the loss's slopes spread, over those of squares on the scale of its link."""
    if fitter.loss.has_link:
        series, samples = known_samples(fitter, signal)
        return norm(np.diff(signal[samples], 2)) / (norm(np.diff(series.values, 2)) or 1.0) or 1.0
    return noise_scales(fitter, [signal], noise).slope / noise.std if noise.std else 1.0
