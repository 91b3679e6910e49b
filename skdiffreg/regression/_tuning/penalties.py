"""The penalties of single features. They come from a fit without knots, so beta has no say."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skdiffreg._auto.risk import PLACE_COST, schwarz_penalty
from skdiffreg._core.objective.bounds import UNBOUNDED
from skdiffreg._core.objective.loss import TINY, LikelihoodLoss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.typing import Floats
from skdiffreg.denoising import denoise
from skdiffreg.regression._trend.problem import Factor, TrendFeature, TrendProblem
from skdiffreg.regression._trend.working_set import WorkingSet

_VARIANCE_RANGE = 1e-4, 1e4  # Of the levels' effects, over that of the noise.
_MAX_BINS = 256  # Of a feature's values, for the fit that rates its own beta.


def penalty_factors(problems: Sequence[TrendProblem]) -> dict[int, float]:
    """Return multiples of beta for the features that the common beta plainly does not suit.

    One step of backfitting gives each feature's risk at each beta. A feature gets its own where
    that gains more than Schwarz's penalty, as one with sharp detail does among smooth ones.
    """
    features, n_rows = problems[0].features, len(problems[0].targets)
    bendable = [j for j, feature in enumerate(features) if feature.n_sites]
    if len(bendable) < 2:
        return {}
    betas = math.sqrt(n_rows) * np.logspace(-3.5 * (features[bendable[0]].order - 1) - 2, 0, 12)
    risks = np.zeros((len(bendable), len(betas)))
    for problem in problems:
        fit = WorkingSet(problem).polynomials().optimum.fit
        risks += [_backfitting_risks(problem, features[j], fit, betas) for j in bendable]
    # A count of knots is a jagged measure, and of two betas as good, the larger is the safer.
    own = np.argmin(risks - np.arange(len(betas)), axis=1)
    excess = risks - risks.min(axis=1, keepdims=True)
    penalty = PLACE_COST * schwarz_penalty(problems[0].n_draws)
    common = int(np.argmin(np.minimum(excess, penalty).sum(axis=0)))
    rows = np.flatnonzero(excess[:, common] > penalty)
    return {bendable[k]: float(betas[own[k]] / betas[common]) for k in rows}


def _backfitting_risks(
    problem: TrendProblem, feature: TrendFeature, fit: Floats, betas: Floats
) -> list[float]:
    """Return Akaike's criterion for one curve through the working residuals, at each beta."""
    bins = feature.node_of_row * min(_MAX_BINS, len(feature.nodes)) // len(feature.nodes)
    weights = np.bincount(bins, problem.weights * problem.loss.curvature(problem.targets, fit))
    weights += 1e-6 * weights.max() + TINY
    slopes = np.bincount(bins, problem.weights * problem.loss.derivative(problem.targets, fit))
    x, residuals = np.bincount(bins, feature.x) / np.bincount(bins), -slopes / weights
    fits = (
        denoise(residuals, beta=b, order=feature.order, positions=x, weights=weights) for b in betas
    )
    share = problem.n_draws / len(fit)
    return [
        share * float(weights @ (residuals - f.values) ** 2)
        + PLACE_COST * 2 * len(np.asarray(f.knots))
        for f in fits
    ]


def level_penalties(problems: Sequence[TrendProblem]) -> dict[int, float]:
    """Return the caller's penalty of each feature's levels, by empirical Bayes.

    It is the noise's variance over that of the effects, as in a mixed model, times the loss's
    curvature. Both variances come from least squares.
    """
    logarithms: dict[int, list[float]] = {factor.feature: [] for factor in problems[0].factors}
    for problem in problems:
        targets, loss = problem.targets, problem.loss
        if loss.resists_outliers:
            targets = targets.clip(*np.quantile(targets, [0.02, 0.98]))
        free = [replace(feature, shape_order=0, shape_sign=0) for feature in problem.features]
        linear = replace(
            problem, features=free, targets=targets, loss=SQUARED, bounds=UNBOUNDED, ridge=0.0
        )
        found = WorkingSet(linear).polynomials()
        residuals = problem.weights * (targets - found.optimum.fit)
        spare = max(1 - found.optimum.dof / problem.n_draws, 0.05)
        variance = max(2 * linear.misfit(found.optimum.fit) / len(targets) / spare, 1e-24)
        if isinstance(loss, LikelihoodLoss):  # The deviance's scale is the fit's over that of data.
            mean = np.asarray(np.average(targets, weights=problem.weights))
            curvature = max(float(loss.variance(mean)), TINY)
        else:
            curvature = loss.noise_scales(math.sqrt(variance), 0.0, 1.0)[1] / math.sqrt(variance)
        for factor, block in zip(problem.factors, found.space.level_blocks, strict=True):
            effects = found.optimum.unknowns[block]
            ratio = _variance_ratio(factor, effects, residuals, problem, variance)
            logarithms[factor.feature].append(math.log(curvature / ratio * problem.level_unit))
    return {j: math.exp(np.mean(each)) for j, each in logarithms.items()}


def _variance_ratio(
    factor: Factor, effects: Floats, residuals: Floats, problem: TrendProblem, variance: float
) -> float:
    """Return the variance of the effects over the noise's, from the levels' means."""
    counts = np.bincount(factor.codes, problem.weights, factor.n_levels)
    means = effects + np.bincount(factor.codes, residuals, factor.n_levels) / counts
    ratios = np.geomspace(*_VARIANCE_RANGE, 41)
    precisions = 1 / (ratios[:, None] + len(problem.targets) / problem.n_draws / counts)
    centred = means - (precisions @ means / precisions.sum(axis=1))[:, None]
    deviances = np.sum(precisions * centred**2 / variance - np.log(precisions), axis=1)
    deviances += np.log(precisions.sum(axis=1))  # The restricted likelihood.
    # The posterior mean of the logarithm keeps a few levels from being shrunk to nothing.
    chances = np.exp((deviances.min() - deviances) / 2) * ratios**0.25
    return float(np.exp(np.average(np.log(ratios), weights=chances)))
