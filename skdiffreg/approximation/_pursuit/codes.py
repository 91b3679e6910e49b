"""Signals as their values at a few samples, and back. The manual fixes this format for good."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.fast import FastSpace
from skdiffreg.approximation._pursuit.problem import KnotModel
from skdiffreg.approximation._pursuit.scaling import make_problem

CODE_FORMAT = 1


class Rebuilt(NamedTuple):
    """Signals from their anchors, and whether rounding has spared their digits."""

    values: Floats
    is_accurate: bool


def anchors(model: KnotModel, knots: Indices) -> Indices:
    """Return the nodes whose values fix a fit on the nodes ``knots``.

    A free polynomial needs ``order`` more, outside the knots. They are spread out, since the
    values of neighbours would fix a slope only through their rounding.
    """
    last, order = model.n_nodes - 1, model.order
    if model.boundary != "free":
        return knots if len(knots) else np.zeros(1, np.intp)
    if len(knots) == 0:
        return np.unique(np.linspace(0, last, order).round().astype(np.intp))
    left = [0, knots[0] // 2][: (order + 1) // 2]
    right = [(knots[-1] + last + 1) // 2, last][2 - order // 2 :]
    return np.array([*left, *knots, *right], np.intp)


def code_size(model: KnotModel, knots: Indices) -> int:
    """Return how many numbers the code of a fit on the samples ``knots`` holds."""
    return len(anchors(model, model.to_nodes(knots))) + model.has_sum


def encode(
    model: KnotModel, values: Floats, knots: list[Indices], sums: Floats, shared: bool
) -> Any:
    """Return each row's values at its anchors, and then its ``sum(g)`` if that is free."""
    sums = sums.astype(values.dtype)[:, None]
    if shared:
        codes = values[:, model.to_samples(anchors(model, model.to_nodes(knots[0])))]
        return np.hstack([codes, sums]) if model.has_sum else codes
    columns = [np.sort(model.to_samples(anchors(model, model.to_nodes(k)))) for k in knots]
    counts, indices = [len(row) for row in columns], np.concatenate(columns)
    data = values[np.repeat(np.arange(len(values)), counts), indices]
    data[data == 0] = np.finfo(data.dtype).tiny  # A dense copy would lose a zero, and its knot.
    # Many of scikit-learn's estimators take only 32-bit indices.
    index = np.int32 if max(len(data), model.n_samples) < 2**31 - 1 else np.int64
    layout = (data, indices.astype(index), np.cumsum([0, *counts], dtype=index))
    sparse = scipy.sparse.csr_array(layout, shape=values.shape)
    if not model.has_sum:
        return sparse
    return scipy.sparse.hstack([sparse, scipy.sparse.csr_array(sums)], format="csr")


def decode(model: KnotModel, codes: Any, shared_nodes: Indices | None) -> Rebuilt:
    """Return the signals of some codes: a dense array if they share knots, or else a CSR array."""
    signals = np.empty((codes.shape[0], model.n_samples), codes.dtype)
    is_accurate = True
    for i in range(len(signals)):
        if shared_nodes is None:
            nodes, values, coef_sum = _read_sparse(model, codes, i)
        else:
            nodes = anchors(model, shared_nodes)
            values = codes[i, : len(nodes)]
            coef_sum = float(codes[i, -1]) if model.has_sum else 0.0
        rebuilt = interpolate(model, nodes, values, coef_sum)
        signals[i] = model.spread(rebuilt.values)
        is_accurate &= rebuilt.is_accurate
    return Rebuilt(signals, is_accurate)


def as_csr(X: Any) -> Any:
    """Return a copy of codes that stores just their anchors. Sparse ones may store a 0 as one."""
    codes = scipy.sparse.csr_array(X, copy=True)
    codes.sum_duplicates()
    if scipy.sparse.issparse(X) and X.format == "bsr":  # Blocks are padded with zeros.
        codes.eliminate_zeros()
    return codes


def _read_sparse(model: KnotModel, codes: Any, row: int) -> tuple[Indices, Floats, float]:
    """Return a row's anchors, its values there, and its ``sum(g)``."""
    entries = slice(codes.indptr[row], codes.indptr[row + 1])
    columns, values = codes.indices[entries], codes.data[entries]
    is_anchor = columns < model.n_samples
    coef_sum = float(values[~is_anchor].sum())
    if not is_anchor.any():
        return model.to_nodes(np.zeros(1, np.intp)), np.zeros(1), coef_sum
    values = np.where(values == np.finfo(values.dtype).tiny, 0, values)
    return model.to_nodes(columns[is_anchor].astype(np.intp)), values[is_anchor], coef_sum


def interpolate(model: KnotModel, nodes: Indices, values: Floats, coef_sum: float = 0.0) -> Rebuilt:
    """Solve ``u[nodes] = values`` with ``L u = -coef_sum / n`` elsewhere: (3.14), if that is 0."""
    if model.dictionary is not None:
        return Rebuilt(_interpolate_by_columns(model.dictionary, nodes, values, coef_sum), True)
    filled, weights = np.zeros(model.n_nodes), np.zeros(model.n_nodes)
    filled[nodes], weights[nodes] = values, 1
    problem = make_problem(model, filled, weights)
    # Between anchors of nearly one value, it is the sum that sets the size of the signal.
    longest = float(np.diff(problem.known, prepend=-1, append=model.n_nodes).max())
    if (swing := abs(coef_sum) * longest**model.order / model.n_nodes) > problem.scale:
        data, norm = problem.data * (problem.scale / swing), math.sqrt(len(nodes))
        problem = replace(problem, data=data, scale=swing, ordinary_norm=norm)
    scaled_sum = coef_sum / problem.scale / model.sum_unit if model.has_sum else None
    space = FastSpace(problem, scaled_sum)
    knots = np.arange(problem.sites.start, problem.sites.stop)
    solution = space.solution(knots)
    signal = problem.restore(solution.values)
    signal[nodes] = values
    return Rebuilt(signal, solution.accurate)


def _interpolate_by_columns(
    dictionary: Floats, nodes: Indices, values: Floats, coef_sum: float
) -> Floats:
    """Find ``g`` on ``nodes`` and the mean of ``u = L+ g + mean``, given ``sum(g)``."""
    columns = dictionary[:, nodes]
    scale, ones = np.abs(columns).max() or 1.0, np.ones((len(nodes), 1))
    system = np.block([[columns[nodes] / scale, ones], [ones.T, 0]])
    try:
        solution = np.linalg.solve(system, np.append(values, coef_sum * scale))
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "The values at these knots do not fix a signal, because difference_matrix is "
            "indefinite. Use output='signal'."
        ) from error
    return columns @ solution[:-1] / scale + solution[-1]
