"""The search for the betas of least estimated error."""

import math
from collections.abc import Sequence
from functools import partial

from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.search import REACH, line_search
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.risk import RiskEstimator, rough_settings
from skdiffreg.denoising._images.solve import minimise
from skdiffreg.denoising._images.state import Betas, State

# The best beta for an ordinary photograph, in units of the noise, without and with a second part.
_TYPICAL = {1: 0.75, 2: 0.42}
_TYPICAL_PAIR = {1: 0.85, 2: 0.7}


def typical_betas(
    problem: ImageProblem, alpha: float, orders: Sequence[int], noise_std: float
) -> Betas:
    """Guess the best betas from the noise alone."""
    # The penalty has to outweigh the noise's pull: `A noise`, as long as a pixel's channels.
    pull = noise_std * math.sqrt(problem.unit * problem.data.shape[1]) * (1 + 2.8 * alpha)
    multiples = _TYPICAL if len(orders) == 1 else _TYPICAL_PAIR
    return {order: pull * multiples[order] for order in orders}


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
            settings, total = rough_settings(self.alpha, betas), 0.0
            for k, risk in enumerate(self.risks):
                found = minimise(risk.problem, settings, betas, risk.run, self.states[k])
                self.states[k], self.n_iter = found.state, self.n_iter + found.n_iter
                total += risk.relative(found.state, betas) / risk.noise / risk.noise
            self.tried[key] = total / len(self.risks)
        return self.tried[key]
