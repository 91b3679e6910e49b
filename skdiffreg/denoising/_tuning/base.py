"""What the denoisers decide alike, for signals and for images."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skdiffreg._auto.contest import Params
from skdiffreg._auto.decide import Method
from skdiffreg._auto.noise.measure import Measurement
from skdiffreg._auto.noise.white import fit_white_noise
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.outliers import find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._options import DEFAULT_ORDER, DenoiseOptions, SmoothingOptions

_FAINT_NOISE = 1e-3  # Of a typical spike's height: the noise that clean data with spikes is given.


class SmoothingMethod(Method):
    """A denoiser with its options, for data of one shape."""

    max_order: int

    def __init__(self, options: SmoothingOptions, model: Any, run: Run) -> None:
        self.options = options
        self.model = model
        self.run = run
        has_given_beta = any(beta is not None for beta in options.betas.values())
        self.noise_options = options.noise.white_if_auto() if has_given_beta else options.noise
        self.resists_outliers = options.loss.resists_outliers

    @abstractmethod
    def trace(
        self, data: Floats, betas: Sequence[Sequence[float]], noise: NoiseModel
    ) -> Iterator[tuple[Any, float]]:
        """Yield the result at each set of betas in turn, with its estimated mean squared error."""

    def readings(self, data: Floats) -> Readings:
        return self.model.readings(data)

    def candidates(
        self, examples: Sequence[Readings], noise: NoiseModel
    ) -> dict[str, Sequence[Any]]:
        if not isinstance(self.options, DenoiseOptions) or self.options.order is not None:
            return {}
        others = set(range(1, self.max_order + 1)) - {DEFAULT_ORDER}
        return {"order": [DEFAULT_ORDER, *sorted(others)]}

    def limits(self, saturation: float | None, is_nonnegative: bool) -> Params:
        options = self.options
        if not (is_nonnegative and isinstance(options, DenoiseOptions)):
            return {}
        is_open = options.bounds is None and options.period is None and not options.loss.has_link
        return {"bounds": (0.0, None)} if is_open and options.settings.solver != "chambolle" else {}

    def measure(self, examples: Sequence[Floats]) -> Measurement:
        readings = [*map(self.readings, examples)]
        options, is_automatic = self.noise_options, self.options.is_automatic
        if options.given is not None or not self.resists_outliers:
            return super().measure(examples)
        if is_automatic or options.kind != "white":
            found = super().measure(examples)
        else:  # The noise is then part of the objective, whose results must stay as they are.
            found = Measurement(fit_white_noise(readings))
        if found.noise.std == 0 and (is_automatic or not readings[0].is_signal):
            return Measurement(replace(found.noise, std=_faint_noise(readings)))
        return found

    def model_at(self, data: Floats, noise: NoiseModel, params: Params) -> Any:
        """Return the model on which to search: at the candidate's order, and without new bounds.

        Bounds that were decided only trim what the noise has pushed below 0, and would slow each
        trial down.
        """
        changes = {name: value for name, value in params.items() if name != "bounds"}
        if self.options.loss.needs_noise:
            changes["noise_std"] = noise.std
        return self.options.with_params(changes).model(data) if changes else self.model


def _faint_noise(examples: Sequence[Readings]) -> float:
    """Return a level at which a robust loss takes the spikes off data without noise."""
    heights: list[float] = []
    for each in examples:
        spikes = find_outliers(each, NoiseModel(0.0)).lone()
        heights.extend(np.abs(each.values.flat[spikes.places] - spikes.medians))
    weights = examples[0].weights
    weight = 1.0 if weights is None else float(weights.mean())
    return _FAINT_NOISE * float(np.median(heights)) * weight**0.5 if heights else 0.0
