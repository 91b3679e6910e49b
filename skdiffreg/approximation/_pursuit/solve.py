"""From checked signals to results: the steps that the function and the estimator share."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.fast import FastSpace
from skdiffreg.approximation._pursuit.problem import KnotModel, KnotProblem
from skdiffreg.approximation._pursuit.scaling import make_problem
from skdiffreg.approximation._pursuit.search import KnotSearch
from skdiffreg.approximation._results import GreenOMPResult

_SHARED_COMPONENTS = 64
# The weight, against the least, of a guess that only keeps a fit unique. A larger one would bias
# the fit, and a smaller one leave the guess to rounding.
_FAINT = 1e-10
_HIDDEN = 1e-5  # If rounding may be this share of the ordinary values, it can hide their knots.


@dataclass(frozen=True, eq=False)
class WeightedSignal:
    """One checked signal. ``weights`` is 0 at its gaps, or None if every weight is 1."""

    values: Floats
    weights: Floats | None

    def at_nodes(self, model: KnotModel) -> tuple[Floats, Floats | None, float]:
        """Return each node's value and weight, and the misfit among tied samples."""
        if model.grid is None:
            return self.values, self.weights, 0.0
        return model.grid.merge(self.values, self.weights)

    def problem(self, model: KnotModel) -> KnotProblem:
        """Return the signal as a solver takes it."""
        values, weights, _ = self.at_nodes(model)
        return make_problem(model, values, weights, self.values.dtype)


def approximate(model: KnotModel, signal: WeightedSignal, n_knots: int) -> GreenOMPResult:
    """Find a signal's own knots, and fit it on them."""
    search = KnotSearch(signal.problem(model))
    return make_result(search, signal, search.run(n_knots).knots, n_knots)


def project(
    model: KnotModel, signal: WeightedSignal, nodes: Indices, target: WeightedSignal | None = None
) -> GreenOMPResult:
    """Fit a signal, or a ``target`` in its place, on given knots.

    Where gaps leave the fit open, it follows straight lines.
    """
    values, weights, _ = (target or signal).at_nodes(model)
    if weights is not None and not weights.all():
        values = _bridged(model, values, weights)
        weights = np.where(weights > 0, weights, _FAINT * weights[weights > 0].min())
    search = KnotSearch(make_problem(model, values, weights))
    return make_result(search, signal, nodes.astype(np.intp), len(nodes))


def shared_problem(model: KnotModel, signals: list[WeightedSignal]) -> KnotProblem:
    """Pose the search for knots that serve all ``signals``.

    A node counts as much as it is known, and a signal's gaps are bridged by straight lines.
    """
    bridged, weights = [], np.zeros(model.n_nodes)
    for signal in signals:
        values, own, _ = signal.at_nodes(model)
        bridged.append(values if own is None else _bridged(model, values, own))
        weights += 1 if own is None else own
    weights /= len(signals)
    known, dtype = np.flatnonzero(weights), signals[0].values.dtype
    rows, (scales, exacts) = np.empty((len(signals), len(known))), np.empty((2, len(signals)))
    uneven = None if (weights == 1).all() else weights
    for i, values in enumerate(bridged):
        single = make_problem(model, values, uneven, dtype)
        rows[i], scales[i], exacts[i] = single.data[:, 0], single.scale, single.exact
    scales[~rows.any(axis=1)] = 0  # A constant has no size of its own.
    shares, scale = single.weights, float(scales.max()) or 1.0
    rows *= scales[:, None] / scale
    if len(rows) > _SHARED_COMPONENTS:
        # An orthogonal mix of rows has the same total misfit on any knots, so the leading do.
        rows -= np.average(rows, axis=1, weights=shares)[:, None]
        _, sizes, components = scipy.linalg.svd(rows, full_matrices=False, overwrite_a=True)
        rows = (sizes[:, None] * components)[:_SHARED_COMPONENTS]
    return KnotProblem(
        model=model,
        known=known,
        data=rows.T,
        weights=shares,
        scale=scale,
        weight_scale=float(weights.max()),
        exact=float(exacts @ (scales / scale) ** 2),
    )


def _bridged(model: KnotModel, values: Floats, weights: Floats) -> Floats:
    """Fill a signal's gaps with straight lines."""
    known = weights > 0
    if model.dictionary is not None:  # The samples of a user's matrix lie on no line.
        return np.where(known, values, values[known].mean(dtype=np.float64))
    x = model.nodes()
    return np.interp(x, x[known], values[known])


def make_result(
    search: KnotSearch, signal: WeightedSignal, sites: Indices, n_knots: int
) -> GreenOMPResult:
    """Fit a search's problem on ``sites``, and report that as an approximation of ``signal``."""
    problem, model, dtype = search.problem, search.problem.model, signal.values.dtype
    values, g, g_sum, pieces, accurate = search.solution(sites)
    if pieces is None and model.dictionary is None:
        fitted = replace(problem, data=values[problem.known, None])
        pieces = FastSpace(fitted).pieces(sites)[0]
    accurate = accurate and not _is_hidden(search, sites)
    values = model.spread(problem.restore(values))
    errors = values - signal.values
    if signal.weights is not None:
        errors = np.where(signal.weights > 0, errors, 0) * np.sqrt(signal.weights)
    norm = float(scipy.linalg.norm(errors, check_finite=False))
    knots, coef = model.to_samples(problem.known[sites]), np.zeros(model.n_samples, dtype)
    # In extreme units a derivative may overflow, though the values do not.
    with np.errstate(over="ignore", invalid="ignore"):
        coef[knots] = g * problem.scale * np.float64(model.unit) ** (1 - problem.order)
        pieces = None if pieces is None else _in_user_units(pieces, problem)
    return GreenOMPResult(
        values=values.astype(dtype, copy=False),
        objective=norm * norm / 2,
        n_iter=search.space.n_iter,
        converged=accurate,
        knots=knots,
        coef=coef,
        n_knots=n_knots,
        order=model.order,
        _coef_sum=float(g_sum) * problem.scale * model.sum_unit if model.has_sum else 0.0,
        _pieces=pieces,
    )


def _is_hidden(search: KnotSearch, sites: Indices) -> bool:
    """Say if the fit is down to the rounding of far values, and that is large for the others."""
    problem = search.problem
    if problem.blur <= (_HIDDEN * problem.ordinary_norm) ** 2:
        return False
    return search.space.fit(sites).misfit <= 4 * problem.blur


def _in_user_units(pieces: Pieces, problem: KnotProblem) -> Pieces:
    unit, powers = problem.model.unit, np.arange(len(pieces.coefficients))[::-1, None]
    coefficients = pieces.coefficients * problem.scale
    if problem.trend is not None:
        trend = problem.trend.to_ppoly()
        for k in range(len(coefficients)):
            coefficients[-1 - k] += trend(pieces.breaks[:-1], k) / math.factorial(k)
    coefficients *= unit**-powers
    coefficients[-1] += problem.offset
    return Pieces(coefficients, pieces.breaks * unit, pieces.periodic)
