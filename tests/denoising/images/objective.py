"""The objectives of eq. (28) and (35), written with the sparse matrices, and images to try."""

from functools import cache

import numpy as np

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


def fit(image, values, alpha=0.0, weights=None):
    """The two quadratic terms; colours are on the last axis."""
    f, u = np.atleast_3d(image).astype(float), np.atleast_3d(values).astype(float)
    w = np.where(np.isnan(f), 0, 1.0 if weights is None else np.atleast_3d(weights))
    misfit = np.nan_to_num(u - f)
    down = np.minimum(w[1:], w[:-1]) * np.diff(misfit, axis=0) ** 2
    across = np.minimum(w[:, 1:], w[:, :-1]) * np.diff(misfit, axis=1) ** 2
    return (np.sum(w * misfit**2) + alpha * (down.sum() + across.sum())) / 2


def penalty(values, order):
    u = np.atleast_3d(values).astype(float)
    n, m, n_channels = u.shape
    matrix = OPERATORS[order]((n, m))
    derivatives = matrix @ (u - u[0, 0]).reshape(n * m, n_channels)
    return np.sqrt(np.sum(derivatives.reshape(-1, n * m, n_channels) ** 2, axis=(0, 2))).sum()


def objective(image, values, *, beta, order, alpha=0.0, weights=None, channel_axis=None):
    return fit(image, values, alpha, weights) + beta * penalty(values, order)


def inf_objective(image, parts, *, beta1, beta2, weights=None, channel_axis=None):
    u1, u2 = (part.astype(float) for part in parts)
    return fit(image, u1 + u2, 0.0, weights) + beta1 * penalty(u1, 1) + beta2 * penalty(u2, 2)
