"""The search for the betas of least estimated error."""

import math
from collections.abc import Sequence

import numpy as np

from skdiffreg._auto.minimise import Range, minimise_each
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import CHANNEL, Layout
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.risk import RiskEstimator, rough_settings
from skdiffreg.denoising._images.solve import solve_reduced
from skdiffreg.denoising._images.state import Betas, State

# The best beta for an ordinary photograph, in units of the noise, without and with a second part.
_TYPICAL = {1: 0.75, 2: 0.42}
_TYPICAL_PAIR = {1: 0.85, 2: 0.7}
# A search takes several times a solve's memory, so it sees only a mosaic of a larger array.
_LARGEST_SEARCH, _MOSAIC_VALUES = 2**22, 2**21
_RATIO, _REACH = 1.4, 300  # The first step of the search, and how far from its guess it ends.
_LEAST_TILE, _MOST_TILES = 32, 8  # Along one axis.


def mosaic(array: Floats, layout: Layout) -> Floats:
    """Return the caller's array, or if it is large, evenly spread tiles of it side by side."""
    if array.size <= _LARGEST_SEARCH:
        return array
    picks = [np.arange(n) for n in array.shape]
    spatial = sorted(
        (k for k in range(array.ndim) if k != layout.channel), key=layout.shape.__getitem__
    )
    room = _MOSAIC_VALUES * math.prod(array.shape[k] for k in spatial) / array.size
    for done, axis in enumerate(spatial):
        n, length = array.shape[axis], max(int(room ** (1 / (len(spatial) - done)) + 0.01), 2)
        if length < n:
            count = min(max(length // _LEAST_TILE, 1), _MOST_TILES)
            starts = ((np.arange(count) + 0.5) * n / count - length / count / 2).astype(int)
            picks[axis] = np.add.outer(starts, np.arange(length // count)).ravel()
        room /= len(picks[axis])
    return array[np.ix_(*picks)]


def typical_betas(problem: ImageProblem, orders: Sequence[int], noise_std: float) -> Betas:
    """Guess the best betas from the noise alone."""
    # The penalty has to outweigh the noise's gradient, `A noise`, as long as a pixel's channels.
    layout, n_channels = problem.layout, problem.data.shape[CHANNEL]
    gradient = (
        noise_std
        * math.sqrt(problem.unit * n_channels)
        * (1 + 2.8 * problem.alpha / layout.finest**2)
    )
    step = layout.finest * math.sqrt(8 / layout.norm(1))  # 1 for square pixels.
    multiples = _TYPICAL if len(orders) == 1 else _TYPICAL_PAIR
    return {order: gradient * multiples[order] * step**order for order in orders}


class BetaSearch:
    """The summed risk of some images at some betas, in units of the noise's variance."""

    def __init__(self, risks: Sequence[RiskEstimator], orders: Sequence[int]) -> None:
        self.risks, self.orders = risks, orders
        self.states: list[State | None] = [None] * len(risks)
        self.tried: dict[tuple[float, ...], float] = {}
        self.n_iter = 0

    def choose(
        self, given: Sequence[float | None], typical: Betas, run: Run
    ) -> tuple[list[float], bool]:
        """Settle the betas that are None; say if one is at the end of its range."""
        spans = [
            Range(guess, _RATIO, guess / _REACH, guess * _REACH) if beta is None else beta
            for beta, guess in zip(given, typical.values(), strict=True)
        ]
        with progress_bar(run, None, "beta") as bar:

            def risk(*betas: float) -> float:
                bar.update()
                return self.risk(*betas)

            return minimise_each(risk, spans)

    def risk(self, *values: float) -> float:
        """Solve every image roughly, from where it was last."""
        if values not in self.tried:
            total, betas = 0.0, dict(zip(self.orders, values, strict=True))
            for k, risk in enumerate(self.risks):
                settings = rough_settings(risk.problem, betas)
                found = solve_reduced(risk.problem, settings, betas, risk.run, self.states[k])
                self.states[k], self.n_iter = found.state, self.n_iter + found.n_iter
                total += risk.summed(found.state, betas) / risk.noise / risk.noise
            self.tried[values] = total
        return self.tried[values]
