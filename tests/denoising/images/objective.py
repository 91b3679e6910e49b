"""The objectives of eq. (28) and (35), written with the sparse matrices, and images to try."""

import warnings
from functools import cache

import numpy as np
import pytest
from scipy.special import huber, xlogy
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import denoise
from skdiffreg.datasets import make_ramps_and_edges
from skdiffreg.operators import gradient_matrix, hessian_matrix

OPERATORS = {1: cache(gradient_matrix), 2: cache(hessian_matrix)}

GREY = make_ramps_and_edges((11, 16), random_state=0)[0]
COLOUR = np.stack([GREY, GREY[::-1], 255 - GREY[:, ::-1]], axis=-1)
WEIGHTS = np.exp(np.random.default_rng(0).normal(size=GREY.shape))
STRIPED = np.where(np.isin(np.arange(16), [5, 6]), np.nan, GREY)

KINDS = {
    "grey": (GREY, {}),
    "tall": (GREY.T, {}),
    "float32": (GREY.astype(np.float32), {}),
    "colour": (COLOUR, {"channel_axis": -1}),
    "weights": (GREY, {"weights": WEIGHTS}),
    "gaps": (STRIPED, {}),
    "faint weights": (GREY, {"weights": np.where(np.isnan(STRIPED), 1e-9, 1)}),
    "everything": (
        np.stack([STRIPED, GREY], axis=-1).astype(np.float32),
        {"channel_axis": 2, "weights": WEIGHTS},
    ),
}


def by_pixel(array, channel_axis):
    """One row for each pixel and one column for each colour, which are on the last axis."""
    return np.reshape(array, (-1, 1 if channel_axis is None else array.shape[-1])).astype(float)


def data_term(f, u, w, loss, noise_std):
    if loss == "poisson":
        return np.sum(w * (u - xlogy(f, u)))
    sizes = np.sqrt(w) * np.abs(u - f)
    return np.sum(huber(1.345 * noise_std, sizes) if loss == "huber" else sizes**2 / 2)


def penalty(u, sides, order, spacing=None, boundary=None):
    options = {"boundary": boundary} if boundary and order == 2 else {}
    derivatives = OPERATORS[order](sides, spacing=spacing, **options) @ (u - u[0])
    return np.sqrt(np.sum(derivatives.reshape(-1, *u.shape) ** 2, axis=(0, 2))).sum()


def objective(
    image,
    values,
    *,
    beta,
    order,
    alpha=0.0,
    weights=None,
    channel_axis=None,
    spacing=None,
    boundary=None,
    loss="squared",
    noise_std=None,
    bounds=None,
):
    low, high = bounds or (None, None)
    assert np.array_equal(
        values, np.clip(values.astype(float), low, np.inf if high is None else high)
    )
    sides = image.shape if channel_axis is None else image.shape[:-1]
    f, u = by_pixel(image, channel_axis), by_pixel(values, channel_axis)
    w = np.where(np.isnan(f), 0, 1.0 if weights is None else np.reshape(weights, (len(f), -1)))
    f = np.nan_to_num(f)
    total, grid = data_term(f, u, w, loss, noise_std), (*sides, -1)
    for axis, step in enumerate((spacing or [1] * len(sides)) if alpha else []):
        ends = np.moveaxis(w.reshape(grid), axis, 0)
        misfit = np.moveaxis((u - f).reshape(grid), axis, 0)
        total += (
            alpha
            / 2
            * np.sum(np.minimum(ends[1:], ends[:-1]) * (np.diff(misfit, axis=0) / step) ** 2)
        )
    return total + beta * penalty(
        np.log(u) if loss == "poisson" else u, sides, order, spacing, boundary
    )


def inf_objective(image, parts, *, beta1, beta2, weights=None, channel_axis=None):
    u1, u2 = (part.astype(float) for part in parts)
    fit = objective(image, u1 + u2, beta=0, order=1, weights=weights, channel_axis=channel_axis)
    first, second = (
        penalty(by_pixel(u, channel_axis), image.shape[:2], k) for k, u in ((1, u1), (2, u2))
    )
    return fit + beta1 * first + beta2 * second


def check_against_cvxpy(image, **model):
    """The objective is within 1e-6 of the reference's, and the gap is true from the start."""
    reference = denoise(image.astype(float), solver="cvxpy", **model)
    optimum = objective(image, reference.values, **model)
    result = denoise(image, tol=1e-6, **model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        early = denoise(image, tol=1e-6, max_iter=12, **model)
    for each in (result, early):
        found = objective(image, each.values, **model)
        assert each.values.dtype == image.dtype
        assert each.objective == pytest.approx(found, rel=1e-8)
        assert found - optimum <= each.dual_gap + 1e-12 * abs(optimum)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
