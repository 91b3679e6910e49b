"""The search for the betas of least estimated error."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.search import REACH, line_search
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import CHANNEL, Layout
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.risk import RiskEstimator, rough_settings
from skdiffreg.denoising._images.solve import minimise
from skdiffreg.denoising._images.state import Betas, State

# The best beta for an ordinary photograph, in units of the noise, without and with a second part.
_TYPICAL = {1: 0.75, 2: 0.42}
_TYPICAL_PAIR = {1: 0.85, 2: 0.7}
# A search takes several times a solve's memory, so it sees only a mosaic of a larger array.
_LARGEST_SEARCH, _MOSAIC_VALUES = 2**22, 2**21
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


def typical_betas(
    problem: ImageProblem, alpha: float, orders: Sequence[int], noise_std: float
) -> Betas:
    """Guess the best betas from the noise alone."""
    # The penalty has to outweigh the noise's pull: `A noise`, as long as a pixel's channels.
    layout, n_channels = problem.layout, problem.data.shape[CHANNEL]
    pull = noise_std * math.sqrt(problem.unit * n_channels) * (1 + 2.8 * alpha / layout.finest**2)
    step = layout.finest * math.sqrt(8 / layout.norm(1))  # 1 for square pixels.
    multiples = _TYPICAL if len(orders) == 1 else _TYPICAL_PAIR
    return {order: pull * multiples[order] * step**order for order in orders}


class BetaSearch:
    """The mean risk of some images as a function of the betas, in units of the noise's variance."""

    def __init__(
        self, problems: Sequence[ImageProblem], alpha: float, noise_std: float, run: Run
    ) -> None:
        self.alpha, self.noise_std, self.run = alpha, noise_std, run
        self.risks = [RiskEstimator(problem, alpha, noise_std, run) for problem in problems]
        self.states: list[State | None] = [None] * len(problems)
        self.tried: dict[tuple[float, ...], float] = {}
        self.n_iter = 0

    def choose(self, given: dict[int, float | None]) -> tuple[Betas, bool]:
        """Settle the betas that are None, one at a time; say if one is at the end of its range."""
        typical = typical_betas(self.risks[0].problem, self.alpha, list(given), self.noise_std)
        places = {order: 0.0 for order, beta in given.items() if beta is None}

        def betas_at(changes: dict[int, float]) -> Betas:
            moved = places | changes
            chosen = {order: typical[order] * math.exp(x) for order, x in moved.items()}
            return {order: chosen[order] if beta is None else beta for order, beta in given.items()}

        def risk_at(order: int, x: float) -> float:
            return self.risk(betas_at({order: x}))

        turns = list(places)[::-1] * len(places)  # Two betas interact, so each has two turns.
        with progress_bar(self.run, len(turns), "search") as bar:
            for order in turns:
                places[order] = line_search(partial(risk_at, order), places[order])
                bar.update()
        return betas_at({}), any(abs(x) >= REACH for x in places.values())

    def risk(self, betas: Betas) -> float:
        """Solve every image roughly, from where it was last."""
        key = tuple(betas.values())
        if key not in self.tried:
            total = 0.0
            for k, risk in enumerate(self.risks):
                settings = rough_settings(risk.problem, self.alpha, betas)
                found = minimise(risk.problem, settings, betas, risk.run, self.states[k])
                self.states[k], self.n_iter = found.state, self.n_iter + found.n_iter
                total += risk.relative(found.state, betas) / risk.noise / risk.noise
            self.tried[key] = total / len(self.risks)
        return self.tried[key]
