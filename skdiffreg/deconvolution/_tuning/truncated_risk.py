"""The trials of a truncated or filtered solution, by Mallows's criterion.

The dropped components of the data are held out, so the misfit measures how well a solution
predicts them. Each kept one is fitted exactly, and takes up the noise that it holds.
"""

import math
from abc import abstractmethod
from bisect import bisect_left
from functools import cached_property

import numpy as np

from skdiffreg._auto.risk import PROBE_SEED, Risk, Trial, random_signs
from skdiffreg._core.noise.model import NoiseModel, colour, is_white, marginal_power, power_spectrum
from skdiffreg._core.norms import norm, rms
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import EPS, Basis, Count
from skdiffreg.deconvolution._blur.lanczos import LanczosBasis
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem
from skdiffreg.deconvolution._truncated.solver import SolverFactory, TruncatedSettings
from skdiffreg.deconvolution._truncated.tikhonov import filter_components, filter_factors

_PROBED_VALUES = 2**14
_MOST_PROBES = 16
_ROUNDING = 64 * EPS
# Solutions of images are only compared during the search, so they may be rough.
_ROUGH_IMAGE = {"tol": 1e-2, "max_iter": 1000}
_DECAYS = 0, 1, 2  # With their rank, the components of spikes, steps and bends fall so.
_FULL_JUMP = 4.0  # In deviations of the noise.
_IDLE_SHARE = 0.75  # Of the cost of a component whose jump vanishes.
_SAFE_GAIN = 0.1  # Components above this share of the largest singular value cannot explode.


class ComponentRisk(Risk):
    """The trials of one problem in its basis of singular vectors."""

    order = 0  # Of the polynomials that the penalty ignores.

    def __init__(self, problem: TruncatedProblem, noise: NoiseModel) -> None:
        self.problem = problem
        # Even exact data has rounding errors, and fitting those is no merit.
        self.unit = max(noise.std, _ROUNDING * rms(problem.data)) or 1.0
        self.variances = _component_variances(problem.basis, problem.data, noise)
        self.size = problem.data.size
        self.expected = float(self.size)
        self.long_run = float(marginal_power(noise, len(problem.data))[0])

    @abstractmethod
    def trial(self, *strengths: float) -> Trial: ...

    def rate(self, values: Floats, k: Count) -> Trial:
        """Return the trial of a solution with ``k`` components."""
        return Trial(self._misfit(values), self.problem.basis.dof(k) * self._mean_variance(k))

    def criterion(self, values: Floats, k: Count) -> float:
        """Rate a solution at any ``k``, in the units of the data; lower is better.

        Nothing bounds ``k`` here, so the penalty has a margin against chance. A signal pays more,
        since its singular values fall so steeply.
        """
        dof = self.problem.basis.dof(k)
        penalty = (3 if values.ndim == 1 else 2) * dof + 8 * math.sqrt(dof)
        total = self._misfit(values) + penalty * self._mean_variance(k)
        return self.unit * math.sqrt(total / self.size)

    def least_resolved(self) -> float:
        """Return the singular value below which noise outweighs a typical component.

        This is the discrete Picard condition, by marginal likelihood. A weaker component may look
        significant by chance, or because the blur is not quite as stated, and would be amplified
        without bound.
        """
        basis = self.problem.basis
        ranks = np.arange(1, len(basis.ranking), 1 + len(basis.ranking) // 4096)  # 0 is the mean.
        if isinstance(basis, LanczosBasis) or not len(ranks):
            return 0.0
        largest = float(basis.singular_values.max())
        ranked = basis.ranking[ranks]
        gains = basis.singular_values[ranked] / largest
        squares = np.minimum(np.abs(self.problem.expanded[ranked]) / self.unit, 1e100) ** 2
        noise = self.variances[ranked] * basis.share
        fits = []
        for decay in _DECAYS:
            sizes = gains * ranks ** (-decay / len(basis.shape))
            deviance, crossing = _fit_crossing(squares, sizes, noise)
            fits.append((deviance, gains[sizes >= crossing].min()))
        return largest * min(float(min(fits)[1]), _SAFE_GAIN) * (1 - _ROUNDING)

    @cached_property
    def n_resolved(self) -> int:
        """The largest ``k`` whose components are all resolved."""
        basis, least = self.problem.basis, self.least_resolved()

        def is_too_many(k: int) -> bool:
            return bool(basis.singular_values[basis.kept(k)].min(initial=math.inf) < least)

        return max(bisect_left(range(1, basis.max_k + 1), True, key=is_too_many), 1)

    def _misfit(self, values: Floats) -> float:
        residual = self.problem.operator.apply(values) - self.problem.data
        return min(norm(residual) / self.unit, 1e100) ** 2

    def _mean_variance(self, k: Count) -> float:
        kept = self.problem.basis.kept(k)
        return float(self.variances[kept].mean()) if len(kept) else 1.0


class TSVDRisk(ComponentRisk):
    """The trials of the truncated SVD."""

    def trial(self, *strengths: float) -> Trial:
        k = int(strengths[0])
        return self.rate(self.problem.tsvd(k), k)


class PPTSVDRisk(ComponentRisk):
    """The trials of PP-TSVD. Each solve starts from one that came before."""

    def __init__(self, problem: TruncatedProblem, noise: NoiseModel, order: int) -> None:
        super().__init__(problem, noise)
        self.order = order
        self._is_signal = len(problem.basis.shape) == 1
        settings = TruncatedSettings(order, **{} if self._is_signal else _ROUGH_IMAGE)  # type: ignore[arg-type]
        self._solvers = SolverFactory(settings, problem.basis)
        self._solutions: dict[int, TruncatedSolution] = {}

    def trial(self, *strengths: float) -> Trial:
        k = int(strengths[0])
        if self._is_signal:  # The simplex method can only add components.
            start = self._solutions.get(
                max((each for each in self._solutions if each < k), default=0)
            )
        else:
            start = self._solutions.popitem()[1] if self._solutions else None
        solution = self._solvers.make(k).solve(self.problem.expanded, Run(), start)
        self._solutions[k] = solution
        trial = self.rate(solution.values, k)
        if not self._is_signal or self.order != 1:
            return trial
        # A solution has k jumps. Once it has found the true ones, the others are faint.
        gain = self.problem.basis.singular_values.max(initial=0)
        jumps = np.abs(np.diff(solution.values)) * gain / self.unit
        clearness = np.minimum(jumps / _FULL_JUMP, 1)
        used = min(clearness.sum() / k, 1)
        idle = _IDLE_SHARE * clearness.max(initial=0) * (1 - used) * trial.dof
        if self.problem.boundary is not None:
            return Trial(trial.misfit, trial.dof - idle, idle)
        # A general operator may leave so few components to predict that stairs do so by chance.
        return Trial(trial.misfit, trial.dof - idle, idle + 2 * (k / self.n_resolved) ** 3)


class TikhonovRisk(ComponentRisk):
    """The trials of Tikhonov's filter."""

    def trial(self, *strengths: float) -> Trial:
        basis, [lam] = self.problem.basis, strengths
        count = float(filter_factors(basis, lam) @ self.variances[basis.ranking])
        values = filter_components(self.problem, lam)
        return Trial(self._misfit(values), basis.dof_per_component * count)


def _fit_crossing(squares: Floats, sizes: Floats, noise: Floats) -> tuple[float, float]:
    """Return the least deviance of some components, and the size at which they meet the noise.

    Their variance is ``scale * (noise + (sizes / crossing) ** 2)``, with a scale of 1 or more.
    """
    crossings = np.geomspace(sizes.min() / 2, sizes.max(), 60)
    variances = noise + (sizes / crossings[:, None]) ** 2
    variances *= np.maximum(np.mean(squares / variances, axis=1, keepdims=True), 1)
    deviances = np.sum(np.log(variances) + squares / variances, axis=1)
    return float(deviances.min()), float(crossings[deviances.argmin()])


def _component_variances(basis: Basis, data: Floats, noise: NoiseModel) -> Floats:
    """Return the noise's variance in each component over its mean, from draws of the model."""
    count = len(basis.singular_values)
    if is_white(noise):
        return np.ones(count)
    if isinstance(basis, LanczosBasis):  # Its vectors are smooth, where such noise is largest.
        return np.full(count, marginal_power(noise, len(data)).max())
    rng = np.random.default_rng(PROBE_SEED)
    n_probes = min(1 + _PROBED_VALUES // data.size, _MOST_PROBES)
    draws = (colour(noise, random_signs((1, *data.shape), rng))[0] for _ in range(n_probes))
    variances = np.mean([basis.expand(draw) ** 2 for draw in draws], axis=0) / basis.share
    # An unknown border continues a draw as if it were a scene, which adds to its smooth components.
    return np.minimum(variances, power_spectrum(noise, (1, *data.shape)).max())
