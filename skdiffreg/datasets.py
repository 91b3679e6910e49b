"""Test problems that come with their truth."""

from typing import Any

import numpy as np

from skdiffreg._core.input.parameters import check_grey_shape, check_integer, check_number
from skdiffreg._core.typing import Floats, Indices

__all__ = ["make_doppler", "make_ramps_and_edges", "make_spline"]


def make_doppler(
    n: int = 1000, *, noise_std: float = 0.2, random_state: Any = None
) -> tuple[Floats, Floats]:
    """Make a slowing oscillation with one jump: ``sin(4 / (t + 0.15)) + (t > 0.6)`` on [0, 1].

    Parameters
    ----------
    n : int, default=1000
        The number of samples.
    noise_std : float, default=0.2
        The standard deviation of the white Gaussian noise.
    random_state : int or numpy.random.Generator, optional
        The seed of the noise.

    Returns
    -------
    noisy, clean : ndarray of shape (n,)
        The signal with and without noise.

    Examples
    --------
    >>> from skdiffreg.datasets import make_doppler
    >>> noisy, clean = make_doppler(500, random_state=0)
    >>> print(round((noisy - clean).std(), 1))
    0.2
    """
    t = np.linspace(0, 1, check_integer(n, "n", 1))
    clean = np.sin(4 / (t + 0.15)) + (t > 0.6)
    return _add_noise(clean, noise_std, random_state), clean


def make_spline(
    n: int = 300,
    n_knots: int = 5,
    *,
    order: int = 2,
    noise_std: float = 0.05,
    random_state: Any = None,
) -> tuple[Floats, Floats, Indices]:
    """Make a random piecewise polynomial with well-separated knots and values from 0 to 1.

    Parameters
    ----------
    n : int, default=300
        The number of samples: at least ``4 * order`` for each piece.
    n_knots : int, default=5
        The number of knots.
    order : int, default=2
        From 1 (piecewise constant) to 4 (piecewise cubic).
    noise_std : float, default=0.05
        The standard deviation of the white Gaussian noise.
    random_state : int or numpy.random.Generator, optional
        The seed of the spline and the noise.

    Returns
    -------
    noisy, clean : ndarray of shape (n,)
        The signal with and without noise.
    knots : ndarray of shape (n_knots,)
        The true knots.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg.datasets import make_spline
    >>> noisy, clean, knots = make_spline(100, 3, order=1, random_state=0)
    >>> np.array_equal(knots, np.flatnonzero(np.diff(clean)) + 1)
    True
    """
    order, n_knots = check_integer(order, "order", 1, 4), check_integer(n_knots, "n_knots")
    n = check_integer(n, "n", 4 * order * (n_knots + 1))
    rng = np.random.default_rng(random_state)
    places = np.arange(1, n_knots + 1) + rng.uniform(-0.25, 0.25, n_knots)
    knots = np.round(places * n / (n_knots + 1)).astype(np.intp)
    # The last derivative alternates in sign, so that every knot shows.
    levels = (-1.0) ** np.arange(n_knots + 1) * rng.uniform(0.5, 1, n_knots + 1)
    clean = np.repeat(levels, np.diff([0, *(knots - (order + 1) // 2 + 1), n - order + 1]))
    for _ in range(order - 1):
        clean = np.concatenate([[0], np.cumsum(clean - (clean.mean() if n_knots else 0))])
    clean = (clean - clean.min()) / (np.ptp(clean) or 1)
    return _add_noise(clean, noise_std, rng), clean, knots


def make_ramps_and_edges(
    shape: tuple[int, int] = (256, 256), *, noise_std: float = 20.0, random_state: Any = None
) -> tuple[Floats, Floats]:
    """Make a grey image, from 0 to 255, of ramps and a cone that meet at sharp edges.

    Parameters
    ----------
    shape : (int, int), default=(256, 256)
        The numbers of rows and columns.
    noise_std : float, default=20.0
        The standard deviation of the white Gaussian noise.
    random_state : int or numpy.random.Generator, optional
        The seed of the noise.

    Returns
    -------
    noisy, clean : ndarray
        The image with and without noise.

    Examples
    --------
    >>> from skdiffreg.datasets import make_ramps_and_edges
    >>> noisy, clean = make_ramps_and_edges((64, 96), random_state=0)
    >>> clean.shape
    (64, 96)
    """
    n, m = check_grey_shape(shape)
    y, x = np.meshgrid(np.linspace(0, 1, n), np.linspace(0, 1, m), indexing="ij")
    clean = 20 + 70 * y + 30 * x
    slab = (abs(x - 0.28) < 0.18) & (abs(y - 0.3) < 0.2)
    clean = np.where(slab, 255 - 330 * (x - 0.1), clean)
    radius = np.hypot(x - 0.73, y - 0.32)
    clean = np.where(radius < 0.19, 250 - 500 * radius, clean)
    diamond = abs(x - 0.3) + abs(y - 0.75)
    clean = np.where(diamond < 0.2, 150 * diamond, clean)
    roof = (abs(x - 0.75) < 0.16) & (abs(y - 0.76) < 0.14)
    clean = np.where(roof, 250 - 450 * abs(y - 0.76), clean)
    return _add_noise(clean, noise_std, random_state), clean


def _add_noise(clean: Floats, noise_std: float, random_state: Any) -> Floats:
    noise = np.random.default_rng(random_state).normal(size=clean.shape)
    return clean + check_number(noise_std, "noise_std") * noise
