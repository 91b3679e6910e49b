"""Error bands by the parametric bootstrap, for the denoiser and the regressors.

New data is drawn from the noise model around a pilot fit, and fitted with the same parameters. The
root mean square of those fits' distance from the pilot is the standard error, bias included. The
pilot is smoothed less than the fit, since the truth has sharper corners than the fit has.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skdiffreg._core.input.parameters import check_flag, check_random_state
from skdiffreg._core.noise.model import NoiseModel, draw_signals, relative_variance
from skdiffreg._core.objective.loss import TINY, LikelihoodLoss, Loss
from skdiffreg._core.running.parallel import Run, map_tasks, progress_bar
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats

_Output = TypeVar("_Output")

PILOT_SHARE = 0.4  # Of beta. Less widens the band everywhere, and more loses the corners.
MAX_RESAMPLES = 100_000
MAX_KEPT_VALUES = 2**23  # A simultaneous band that needs more errors than this refits twice.
_BLOCK_VALUES, _MOST_IN_BLOCK = 2**16, 50
_CHANCE_DISPERSION = 4.0  # A dispersion within this over sqrt(n) of 1 is that of plain counts.


class Coverage(NamedTuple):
    """The share of draws in which a band is to hold the truth: at each place, or at all at once."""

    level: float
    simultaneous: bool


def check_coverage(level: Any, simultaneous: Any) -> Coverage:
    """Check the two arguments of a band."""
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, got {level!r}. For 95%, pass 0.95.")
    return Coverage(float(level), check_flag(simultaneous, "simultaneous"))


class Bootstrap(NamedTuple):
    """What new data is drawn from: a pilot ``fit`` at samples in order, with their precisions."""

    fit: Floats
    weights: Floats
    noise: NoiseModel
    loss: Loss

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return rows of new data, of which the loss's own fit is the pilot."""
        noise, roots = self.noise, np.sqrt(np.where(self.weights > 0, self.weights, 1))
        # No draw is used in a gap, where a fit may swing far beyond the data.
        fit = np.where(self.weights > 0, self.fit, self.fit[self.weights.argmax()])
        errors = draw_signals(noise, fit, count, rng)
        if offset := self.loss.normal_offset:
            errors -= offset * noise.std * np.sqrt(relative_variance(noise, fit))
        errors /= roots
        errors += fit
        return errors.clip(*self.loss.support) if self.loss.has_link else errors

    def refits(
        self, refit: Callable[[Floats], _Output], count: int, seed: int, run: Run
    ) -> Iterator[_Output]:
        """Yield what ``refit`` makes of each block of draws. No block depends on ``n_jobs``."""
        size = min(max(_BLOCK_VALUES // len(self.fit), 1), _MOST_IN_BLOCK)
        sizes = np.diff([*range(0, count, size), count]).tolist()

        def work(block: int) -> _Output:
            return refit(self.draw(sizes[block], np.random.default_rng([seed, block])))

        with progress_bar(run, count, "resample") as bar:
            tasks = [partial(work, block) for block in range(len(sizes))]
            outputs = map_tasks(tasks, run.n_threads, threads_only=True)
            for output, done in zip(outputs, sizes, strict=True):
                bar.update(done)
                yield output


def draw_seed(random_state: Any) -> int:
    """Return the seed of all blocks."""
    return int(check_random_state(random_state).integers(2**62))


def likelihood_noise(
    loss: LikelihoodLoss, data: Floats, fit: Floats, weights: Floats, n_parameters: float
) -> NoiseModel:
    """Return the noise that a likelihood describes, at the dispersion of Pearson's residuals."""
    squares, variances = weights * (data - fit) ** 2, loss.variance(fit)
    dof = max(1 - n_parameters / len(data), 0.1)
    dispersion = float(squares.sum() / max(variances.sum() * dof, TINY))
    if loss.support[1] == 1 and np.isin(data, loss.support).all():
        return NoiseModel(math.sqrt(variances.mean()), 1.0, "binary")
    if abs(dispersion - 1) < _CHANCE_DISPERSION / math.sqrt(len(data)):
        dispersion = 1.0
    return NoiseModel(math.sqrt(dispersion * variances.mean()), dispersion or 1.0, "poisson")


def least_visible_mean(noise: NoiseModel, weights: Floats, n_parameters: float) -> float:
    """Return the mean that one event gives to the samples of a typical parameter.

    Where a fit of counts or labels is 0, every resample is 0 too. But a mean of ``k`` times this
    leaves no event with a chance of ``exp(-k)``, so no error there is smaller.
    """
    return noise.step * n_parameters / float(weights.sum())


def half_widths(
    errors: Callable[[], Iterable[Floats]], coverage: Coverage, unseen: Floats | float = 0.0
) -> Floats:
    """Return half a band's width, from blocks of errors with one resample in each row.

    ``unseen`` is a deviation that no resample shows. For a simultaneous band, the multiple of the
    standard error is the quantile of the largest standardised error (the sup-t band).
    """
    kept: list[Floats] | None = [] if coverage.simultaneous else None
    squares: Any = 0.0
    count, unit = 0, 0.0
    for block in errors():
        unit = unit or float(np.abs(block).max(initial=0, where=np.isfinite(block)))
        scaled = block / (unit or 1.0)  # The squares must not overflow.
        squares, count = squares + np.einsum("ij,ij->j", scaled, scaled), count + len(block)
        kept = (
            [*kept, block]
            if kept is not None and count * block.shape[1] <= MAX_KEPT_VALUES
            else None
        )
    stds = unit * np.sqrt(squares / count)
    multiple = NormalDist().inv_cdf((1 + coverage.level) / 2)
    if coverage.simultaneous and (is_seen := stds > 0).any():
        largest = [
            np.abs(block[:, is_seen] / stds[is_seen]).max(axis=1) for block in kept or errors()
        ]
        multiple = max(multiple, float(np.quantile(np.concatenate(largest), coverage.level)))
    return multiple * np.hypot(stds, unseen)


def unseen_deviation(curve: Pieces, known: Floats, x: Floats, derivative: int = 0) -> Floats:
    """Return how far knots that no sample shows may move a curve: in gaps, and beyond the data.

    They are taken to be as common and as large as the curve's own. That makes the curve an
    integrated random walk, tied down at the ``known`` positions.
    """
    order, n = len(curve.coefficients), len(known)
    jumps = np.diff(curve.coefficients[0]) * math.factorial(order - 1)
    remaining = order - derivative
    if remaining < 1 or not jumps.any():
        return np.zeros(x.shape)
    after = np.searchsorted(known, x)
    left = np.where(after > 0, x - known[np.maximum(after - 1, 0)], np.inf)
    right = np.where(after < n, known[np.minimum(after, n - 1)] - x, np.inf)
    with np.errstate(divide="ignore"):
        distance = 1 / (1 / left + 1 / right)
    scale = math.hypot(*jumps) / math.factorial(remaining - 1) / math.sqrt(2 * remaining - 1)
    return np.asarray(scale * distance ** (remaining - 1) * np.sqrt(distance / np.ptp(known)))
