"""The pursuit's side of the automatic procedure: its knots are counted by Schwarz's criterion."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from skdiffreg._auto.contest import Params, Path
from skdiffreg._auto.decide import Method
from skdiffreg._auto.risk import PLACE_COST, STEIN_PENALTY, KnotDof, Risk, Trial, schwarz_penalty
from skdiffreg._auto.search import count_grid
from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.interface.transformer import learning_sample
from skdiffreg._core.noise.model import NoiseModel, is_white, marginal_power, tail_std, variance_map
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats
from skdiffreg.approximation._options import KnotOptions
from skdiffreg.approximation._pursuit.problem import KnotModel, KnotProblem
from skdiffreg.approximation._pursuit.rules import Fit
from skdiffreg.approximation._pursuit.search import KnotSearch
from skdiffreg.approximation._pursuit.solve import WeightedSignal, project, shared_problem

_STRIDE = 16  # Of the search, along its grid: the number of knots about doubles.
_FEW = 10  # A variance that is estimated from this many samples is doubled, since it is often low.
_FEW_KNOTS = 8
_RATED_ROWS = 64
_PRUNED_SHARE = 1 / 8  # At most so many of the knots are removed before the others slide again.


class KnotMethod(Method):
    """The pursuit of signals of one length, which may have ``weights`` or share their knots."""

    def __init__(
        self,
        options: KnotOptions,
        model: KnotModel,
        weights: Any = None,
        *,
        shares_knots: bool = False,
    ) -> None:
        self.options = options
        self.noise_options = options.noise
        self.model = model
        self._weights = weights
        self._shares_knots = shares_knots

    def signal(self, data: Floats) -> WeightedSignal:
        """Return a signal with its weights, which are 0 in its gaps."""
        return WeightedSignal(data, check_weights(self._weights, data))

    def readings(self, data: Floats) -> Readings:
        return Readings.of(data, self._weights, self.model.grid)

    def candidates(
        self, examples: Sequence[Readings], noise: NoiseModel
    ) -> dict[str, Sequence[Any]]:
        return {"order": self.options.orders} if self.options.orders else {}

    def model_at(self, params: Params) -> KnotModel:
        """Return the model at a decided order."""
        if params.get("order", self.model.order) == self.model.order:
            return self.model
        return self.options.with_params(params).model(self.model.n_samples)

    def models(self) -> list[KnotModel]:
        """Return the model at each order that may be chosen, the default first."""
        return [self.model_at({"order": order}) for order in self.options.orders] or [self.model]

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        model = self.model_at(params)
        if noise.std > 4 * np.spacing(np.nanmax(np.abs(examples))):  # Rounding then plays no part.
            examples = [each.astype(np.float64) for each in examples]
        is_estimated = self.noise_options.given is None
        groups = [list(examples)] if self._shares_knots else [[each] for each in examples]
        risks = []
        for group in groups:
            signals = [*map(self.signal, group)]
            readings = [*map(self.readings, group)]
            if len(group) == 1:
                risks.append(KnotRisk(signals[0].problem(model), readings, noise, is_estimated))
            elif np.isnan(group).any():
                sample = [*map(self.signal, learning_sample(np.array(group), _RATED_ROWS))]
                problem = shared_problem(model, signals)
                risks.append(GappedKnotRisk(problem, readings, noise, is_estimated, sample))
            else:
                risks.append(
                    KnotRisk(shared_problem(model, signals), readings, noise, is_estimated)
                )
        capacity = max(risk.search.capacity for risk in risks)
        if noise.std == 0 or model.n_samples <= model.order:
            return Path({"n_knots": max(len(risk.search.run(capacity).knots) for risk in risks)})
        n_known = max(len(risk.search.problem.known) for risk in risks)
        penalty = knot_penalty(n_known, n_sharing=len(groups[0]))
        return Path({"n_knots": count_grid(0, capacity, 0, _STRIDE)}, risks, penalty)


class KnotRisk(Risk):
    """The trials of one search for knots, which one signal has, or several share."""

    def __init__(
        self,
        problem: KnotProblem,
        signals: Sequence[Readings],
        noise: NoiseModel,
        is_estimated: bool,
    ) -> None:
        self.search = KnotSearch(problem)
        self._n_signals = len(signals)
        self._dof = knot_dof(problem.model, signals, noise)
        self._fits: dict[int, Fit] = {0: self.search.resize(np.zeros(0, np.intp), 0)}
        self.size = len(problem.known) * len(signals)
        self.expected = float(self.size)
        # A count must stand out from the tails of the noise, and from the rounding of the data.
        std = tail_std(noise) * math.sqrt(1 + is_estimated * (_FEW / self.size) ** 2.5)
        self.unit = max(std, problem.unit * math.sqrt(problem.exact / self.size))
        self.long_run = self._dof.long_run
        self._spectrum: Floats | None = None
        if len(signals) == 1 and not is_white(noise):
            self._spectrum = marginal_power(noise, len(problem.known))
            self.long_run = 1.0

    def trial(self, *strengths: float) -> Trial:
        problem, n_knots = self.search.problem, int(strengths[0])
        fit = self._fit(min(n_knots, self.search.capacity))
        count = count_parameters(problem.model, n_knots, self._n_signals)
        to_noise_units = float(np.square(problem.unit / self.unit))
        if self._spectrum is not None:
            return Trial(to_noise_units * self._whitened_misfit(fit), count)
        dof = self._n_signals * self._dof(count, problem.known[fit.knots])
        return Trial(to_noise_units * fit.misfit, dof)

    def _whitened_misfit(self, fit: Fit) -> float:
        """Return the deviance under correlated noise, whose cosine coefficients are independent."""
        problem = self.search.problem
        values = self.search.solution(fit.knots).values[problem.known]
        residuals = (problem.data[:, 0] - values) * np.sqrt(problem.weights)
        return float(np.sum(scipy.fft.dct(residuals, norm="ortho") ** 2 / self._spectrum))

    def _fit(self, n_knots: int) -> Fit:
        """Prune more knots if they have been found, since that is more accurate than adding."""
        if n_knots in self._fits:
            return self._fits[n_knots]
        larger = min((count for count in self._fits if count > n_knots), default=None)
        if larger is None:
            fits = [self.search.resize(self._fits[max(self._fits)].knots, n_knots)]
            fits.append(self.search.spread(n_knots))
        else:
            fits = [self._prune(self._fits[larger], n_knots)]
        # A badly placed knot can look like the need for another.
        if larger is not None and (larger == n_knots + 1 or n_knots <= _FEW_KNOTS):
            fits.append(self.search.run(n_knots))
        fit = min(fits, key=lambda each: each.misfit)
        self._fits[n_knots] = fit
        return fit

    def _prune(self, fit: Fit, n_knots: int) -> Fit:
        while (count := len(fit.knots)) > n_knots:
            fewer = max(n_knots, count - 1 - int(_PRUNED_SHARE * count))
            fit = self.search.resize(fit.knots, fewer)
        return fit


class GappedKnotRisk(KnotRisk):
    """The trials of signals with gaps that share their knots.

    The search bridges the gaps, which cuts corners. So the misfit is that of a ``sample`` of the
    signals, at their known values alone.
    """

    def __init__(
        self,
        problem: KnotProblem,
        signals: Sequence[Readings],
        noise: NoiseModel,
        is_estimated: bool,
        sample: Sequence[WeightedSignal],
    ) -> None:
        super().__init__(problem, signals, noise, is_estimated)
        self._sample = sample

    def trial(self, *strengths: float) -> Trial:
        problem = self.search.problem
        fit = self._fit(min(int(strengths[0]), self.search.capacity))
        misfits = []
        for signal in self._sample:
            values = project(problem.model, signal, problem.known[fit.knots]).values
            misfits.append(np.nansum(np.square((values - signal.values) / self.unit)))
        return super().trial(*strengths)._replace(misfit=self._n_signals * float(np.mean(misfits)))


def knot_penalty(n_known: int, n_sharing: int) -> float:
    """Return the cost of a parameter. For one signal it is Schwarz's.

    What that adds to Stein's guards against chance, which averages out over signals that share.
    """
    return STEIN_PENALTY + (schwarz_penalty(n_known) - STEIN_PENALTY) / math.sqrt(n_sharing)


def count_parameters(model: KnotModel, n_knots: int, n_sharing: int) -> float:
    """Return the parameters of one signal. ``n_sharing`` signals split the knots' places."""
    n_coefficients = max(1, n_knots + model.has_sum)
    if model.boundary == "free":
        n_coefficients = n_knots + model.order
    return n_coefficients + PLACE_COST * n_knots / n_sharing


def knot_dof(model: KnotModel, examples: Sequence[Readings], noise: NoiseModel) -> KnotDof:
    """Prepare to count the noise that fits of these signals take up, by their knots' nodes."""
    variances = np.mean([each.to_caller(variance_map(noise, each)) for each in examples], axis=0)
    return KnotDof(noise, variances[model.to_samples(np.arange(model.n_nodes))])
