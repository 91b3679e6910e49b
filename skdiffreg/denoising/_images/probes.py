"""Random changes of the data that show how far a solution follows the noise.

A solution's response to a probe, weighed by the probe's gauge, estimates ``sum w cov(f, u)`` in
units of the noise's variance: the degrees of freedom. The probe must resemble the noise.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._images.layout import inside
from skdiffreg.denoising._images.problem import LOOSE_WEIGHT, ImageProblem

# Small signs, in units of the noise: they add a hundredth to the variance.
_SIGN_SIZE = 0.1
# The share of the pixels that are drawn again, and of the counts that thinning drops. Dropping
# more adds so much noise that the choice errs towards smoothness.
_REDRAWN, _DROPPED = 0.15, 0.05


@dataclass(frozen=True, eq=False)
class Probe:
    """A change of the data, and the weights with which the solution's response counts."""

    change: Floats
    gauge: Floats


def sign_probe(problem: ImageProblem, noise: float, noisy: Mask, rng: np.random.Generator) -> Probe:
    """Measure the slope of the solution at the ``noisy`` pixels, for Stein's lemma."""
    weights = inside(problem.weights)
    signs = rng.integers(0, 2, noisy.shape, np.int8) * 2 - 1
    # The bounds keep the probe clear of rounding and of overflow, whatever the noise is.
    size = min(max(_SIGN_SIZE * noise, 1e-9 * problem.grain), 1.0)
    sizes = size / np.sqrt(np.maximum(weights, LOOSE_WEIGHT))
    return Probe(signs * (noisy * sizes), signs * (noisy / sizes))


def redraw_probe(
    problem: ImageProblem, reach: float, noisy: Mask, rng: np.random.Generator
) -> Probe:
    """Give some pixels the noise of one near by, though they move by no more than ``reach``.

    Where values come in coarse steps the noise jumps, and the slope at a tie says nothing of that.
    """
    data = inside(problem.data)
    own = other = data - scipy.ndimage.median_filter(data, (5, 1, 1, 5), mode="mirror")
    for axis in (0, -1):  # An adjacent pixel would fuse with its copy.
        n, distance = data.shape[axis], rng.choice([-2, 2])
        other = other.take(np.pad(np.arange(n), 2, "reflect")[2 + distance :][:n], axis)
    redrawn = np.clip(data + np.clip(other - own, -reach, reach), data.min(), data.max())
    change = (redrawn - data) * (noisy & (rng.random(data.shape) < _REDRAWN))
    gauge = inside(problem.weights) * change
    return Probe(change, gauge * (np.count_nonzero(noisy) / (np.sum(gauge * change) or 1.0)))


def thinning_probe(problem: ImageProblem, rng: np.random.Generator) -> Probe:
    """Drop each count by chance, and scale up the rest, for Hudson's identity."""
    data, weights = inside(problem.data), inside(problem.weights)
    exposure: float | Floats = float(np.exp(problem.offset[0, 0]))
    if not np.allclose(data * exposure, np.round(data * exposure), rtol=1e-12, atol=0):
        exposure = problem.unit * np.where(weights > 0, weights, 1)  # Rates, weighted by time.
    counts = np.minimum(data * exposure, 1e15)
    whole = np.floor(counts * (1 + 1e-12))
    kept = rng.binomial(whole.astype(np.int64), 1 - _DROPPED)
    kept = kept + np.maximum(counts - whole, 0) * (rng.random(data.shape) >= _DROPPED)
    change = np.maximum((kept / (1 - _DROPPED) - counts) / exposure, -data)
    return Probe(change, problem.unit * weights * change * ((1 - _DROPPED) / _DROPPED))
