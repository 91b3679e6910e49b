"""From a denoiser's options to its decision, and the warning for a solve that stops short."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from skdiffreg._auto.contest import Params
from skdiffreg._auto.decide import Decision, decide
from skdiffreg._auto.findings import report
from skdiffreg._auto.seasons.harmonics import is_auto_period
from skdiffreg._core.interface.results import noise_fields
from skdiffreg._core.interface.warnings import warn, warn_stopped_short
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.seasons.periods import report_periods
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._options import DenoiseOptions, SmoothingOptions
from skdiffreg.denoising._results import DenoiseResult, InfConvolutionResult
from skdiffreg.denoising._signals.inf_convolution.model import SignalInfModel
from skdiffreg.denoising._signals.large_numbers import describe_far_sample
from skdiffreg.denoising._signals.model import SignalModel
from skdiffreg.denoising._tuning.base import SmoothingMethod
from skdiffreg.denoising._tuning.images import ImageMethod, find_channel_scales
from skdiffreg.denoising._tuning.seasons import SeasonalMethod, find_season
from skdiffreg.denoising._tuning.signals import SignalInfMethod, SignalMethod

_Options = TypeVar("_Options", bound=SmoothingOptions)


def make_method(options: SmoothingOptions, data: Floats, run: Run) -> SmoothingMethod:
    """Check the options against data that is shaped like this, and return their method."""
    model = options.model(data)
    if isinstance(model, SignalModel):
        return (SeasonalMethod if model.season else SignalMethod)(options, model, run)
    return (SignalInfMethod if isinstance(model, SignalInfModel) else ImageMethod)(
        options, model, run
    )


def prepare(options: _Options, examples: Sequence[Floats]) -> _Options:
    """Settle what the noise is measured beside: a signal's season, or the scales of channels."""
    if not isinstance(options, DenoiseOptions):
        return options
    changes: dict[str, Any] = {}
    if examples[0].ndim == 1 and not (options.period is None and is_auto_period(options.harmonics)):
        changes["season"] = find_season(options, examples)
    if options.channel_axis is not None and options.is_automatic:
        changes["channel_scales"] = find_channel_scales(options, examples)
    return replace(options, **changes)


def settle(method: SmoothingMethod, examples: Sequence[Floats], *, needs_noise: bool) -> Decision:
    """Decide what is ``"auto"``. Beside given betas, measure the noise only if that is needed."""
    options = method.options
    if options.is_automatic:
        decision = decide(method, examples, method.run)
        for name in (name for name, beta in options.betas.items() if beta is not None):
            del decision.params[name]
        if (
            isinstance(options, DenoiseOptions)
            and options.channel_scales
            and decision.params["beta"]
        ):
            beta = decision.params["beta"]
            decision.params["beta"] = tuple(beta * scale for scale in options.channel_scales)
    elif needs_noise or options.loss.needs_noise:
        decision = Decision(method.measure(examples).noise)
    else:
        return Decision(options.noise.given)
    if options.loss.needs_noise and options.noise.given is None and options.is_automatic:
        assert decision.noise is not None
        decision.params["noise_std"] = decision.noise.std
    return decision


def settled_model(method: SmoothingMethod, decision: Decision, data: Floats) -> Any:
    """Return the model with all that was decided."""
    params = {k: v for k, v in decision.params.items() if k not in method.options.betas}
    if method.options.loss.needs_noise:
        assert decision.noise is not None
        params["noise_std"] = decision.noise.std
        if decision.noise.std == 0 and not method.options.is_automatic:
            warn(
                "The noise level is 0, so loss='huber' has no scale for outliers, and fits "
                "squares. Pass a noise_std above 0."
            )
    return method.options.with_params(params).model(data) if params else method.model


def denoise_one(options: SmoothingOptions, data: Floats, run: Run) -> tuple[Any, Any, Floats]:
    """Decide, solve and warn. Return the result, its model, and the data that was fitted."""
    options.loss.check_data(data, "data")
    method = make_method(prepare(options, [data]), data, run)
    decision = settle(method, [data], needs_noise=False)
    report(decision.findings)
    model = settled_model(method, decision, data)
    cleaned, defects = decision.clean(method, data)
    betas = options.with_params(decision.params).betas.values()
    result = model.solve(cleaned, *betas, run=run)
    warn_if_short(result, model, cleaned)
    params = decision.params | season_params(options, model)
    fields = noise_fields(decision.noise)
    return replace(result, params=params, defects=defects, **fields), model, cleaned


def season_params(options: SmoothingOptions, model: Any) -> Params:
    """Return ``period`` and ``harmonics``, where they were ``"auto"``."""
    if not isinstance(options, DenoiseOptions) or options.period is None:
        return {}
    if not model.season:
        return {"period": None}
    found = {
        "period": report_periods(model.season, model.clock),
        "harmonics": model.season.harmonics,
    }
    return {name: found[name] for name in found if is_auto_period(getattr(options, name))}


def warn_if_short(result: DenoiseResult | InfConvolutionResult, model: Any, data: Floats) -> None:
    """Warn of a result that did not reach ``tol``."""
    if result.converged:
        return
    trend, advice = model.trend if isinstance(model, SignalInfModel) else model, model.advice
    if isinstance(trend, SignalModel) and trend.settings.max_iter is None:
        advice = describe_far_sample(data, trend.weights) or advice
    warn_stopped_short("The solver", result, advice)
