"""The one procedure that settles every ``"auto"``, as the manual's page on parameters describes it.

1. Measure the noise, and set aside what cannot be signal.
2. Search the safest model for the strength of least risk.
3. Search each rival model too, and take it only on clear evidence.

A family takes part through `Method`, and gets back a `Decision`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from skdiffreg._auto.contest import Contest, Params, Path
from skdiffreg._auto.findings import Finding
from skdiffreg._auto.noise.defects import find_defects, find_saturation, find_spikes, is_at_zero
from skdiffreg._auto.noise.measure import Measurement, measure_noise
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.options import NoiseOptions
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats, Indices, Mask

# A method that amplifies noise allows for so many times the variance that was measured.
_DOUBT = 2.5


class Method(ABC):
    """A family's side of the procedure. ``params`` are the arguments that are decided so far."""

    noise_options: NoiseOptions
    psf: Floats | None = None
    amplifies_noise = False  # Whether too weak a strength is worse than leaving the data alone.
    resists_outliers = False  # Whether its loss deals with lone values by itself.
    fills_clipped = False  # Whether clipped values are defects to it, for want of a censored loss.

    @abstractmethod
    def readings(self, data: Floats) -> Readings:
        """Arrange one signal or image for the measures of its noise."""

    @abstractmethod
    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        """Prepare the trials of one model."""

    def candidates(
        self, examples: Sequence[Readings], noise: NoiseModel
    ) -> dict[str, Sequence[Any]]:
        """Return the values that each other ``"auto"`` argument may take, the safest first."""
        return {}

    def margin(self, name: str, value: Any) -> float:
        """Return by the cost of how many parameters a candidate has to beat the safest."""
        return 1.0

    def measure(self, examples: Sequence[Floats]) -> Measurement:
        """Return the noise as it was given, or measure it."""
        return measure_noise([*map(self.readings, examples)], self.noise_options, self.psf)

    def lone_spikes(self, data: Floats, noise: NoiseModel) -> Indices:
        """Return the samples of a signal that the fit keeps, though they could be glitches."""
        signal = self.readings(data)
        if self.psf is not None or not signal.is_signal or noise.std == 0:
            return np.zeros(0, np.intp)
        spikes = find_spikes(signal, noise)
        return spikes if signal.samples is None else signal.samples[spikes]

    def limits(self, saturation: float | None, is_nonnegative: bool) -> Params:
        """Return the arguments that allow for clipped readings, and for counts."""
        return {}

    def without(
        self, data: Floats, defects: Mask, noise: NoiseModel, saturation: float | None
    ) -> Floats:
        """Return data in which the defects have no say."""
        return np.where(defects, np.nan, data)


@dataclass(frozen=True)
class Decision:
    """What was decided for some examples.

    Attributes
    ----------
    noise : NoiseModel or None
        The noise, as given or as measured; None if nothing needed it.
    params : dict
        The arguments that were decided.
    sets_aside : bool
        Whether defects are to be set aside, in these examples and in later data.
    saturation : float or None
        The value from which readings are clipped, if that makes them defects.
    findings : list of Finding
        The readings of the data that were ambiguous.
    """

    noise: NoiseModel | None
    params: Params = field(default_factory=dict)
    sets_aside: bool = False
    saturation: float | None = None
    findings: list[Finding] = field(default_factory=list)

    def value(self, name: str, given: Any) -> Any:
        """Return an argument as it was decided, or else as it was given."""
        return self.params.get(name, given)

    def clean(self, method: Method, data: Floats) -> tuple[Floats, Mask]:
        """Return one signal or image as it is to be fitted, and the mask of its defects."""
        if self.noise is None or not self.sets_aside:
            return data, np.zeros(data.shape, bool)
        readings = method.readings(data)
        defects = find_defects(readings, self.noise, method.psf)
        if self.saturation is not None:
            defects |= readings.values >= self.saturation
        if not defects.any():
            return data, np.zeros(data.shape, bool)
        defects = readings.to_caller(defects).reshape(data.shape)
        cleaned = method.without(data, defects, self.noise, self.saturation)
        return cleaned.astype(data.dtype, copy=False), defects


def decide(method: Method, examples: Sequence[Floats], run: Run) -> Decision:
    """Settle the automatic arguments of a method for some examples together."""
    noise, is_random_walk = method.measure(examples)
    readings = [*map(method.readings, examples)]
    decision = Decision(noise)
    if method.noise_options.kind == "auto":
        decision = _inspect(method, examples, readings, noise, is_random_walk)
        examples = [decision.clean(method, each)[0] for each in examples]

    candidates = method.candidates(readings, noise)
    is_in_doubt = method.amplifies_noise and method.noise_options.given is None
    with progress_bar(run, None, "trial") as bar:
        contest = Contest(partial(method.path, examples, noise), method.margin, bar.update)
        best = contest.winner(decision.params, candidates, _DOUBT if is_in_doubt else 1.0)
        if best.refusal:
            raise ValueError(best.refusal)
        if is_in_doubt and not best.is_adequate:
            # The blur is not as stated, then. Its error counts as noise, or it would be amplified.
            best = contest.winner(decision.params, candidates, math.inf)
    return replace(decision, params=best.model | best.strengths)


def _inspect(
    method: Method,
    examples: Sequence[Floats],
    readings: Sequence[Readings],
    noise: NoiseModel,
    is_random_walk: bool,
) -> Decision:
    """Decide on defects, clipping and counts, and note what is ambiguous."""
    saturation = find_saturation(readings, noise)
    params = method.limits(saturation, is_at_zero(readings, noise))
    findings = [Finding("random walk")] if is_random_walk else []
    if method.resists_outliers:
        return Decision(noise, params, findings=findings)
    findings = findings or _first_lone_spike(method, examples, noise)
    return Decision(noise, params, True, saturation if method.fills_clipped else None, findings)


def _first_lone_spike(
    method: Method, examples: Sequence[Floats], noise: NoiseModel
) -> list[Finding]:
    for data in examples:
        if len(spikes := method.lone_spikes(data, noise)):
            return [Finding("spike", float(data.flat[spikes[0]]), int(spikes[0]))]
    return []
