"""The noise in blurred data: what its finest detail shows, and what a wrong psf adds to that."""

import math
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.fft
import scipy.optimize

from skdiffreg._core.noise.blurred import high_differences
from skdiffreg._core.noise.images import image_noise
from skdiffreg._core.noise.signals import signal_noise
from skdiffreg._core.norms import rms
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.forward import Forward, FramedBlur
from skdiffreg.deconvolution._penalised.penalty import periodic_laplacian
from skdiffreg.deconvolution._penalised.problem import PenalisedProblem

_FEWEST_LEVELS = 12  # Fewer values may lie on a lattice without having been rounded.
_MOST_VALUES = 2**18  # A sample this large tells a lattice or a spectrum well enough.
_COARSEST = 0.1  # Below this eigenvalue of the Laplacian, a spectrum is the taper's.
# A wrong psf must raise the log-likelihood by this much for each frequency, and in all.
_LEAST_GAIN, _LEAST_TOTAL = 0.008, 25.0
# The psf's error is largest at the frequencies that a fit uses, so it counts more than its mean.
_EMPHASIS = 1.5


def fine_noise(problem: PenalisedProblem) -> float:
    """Estimate the deviation at weight 1 and, for counts, at a mean of 1."""
    data = problem.misfit.data
    weights = np.broadcast_to(problem.misfit.weights, data.shape)
    known = np.where(weights > 0, data, np.nan)
    if not problem.poisson:
        noise = _white_noise(known, weights)
        return noise if problem.forward.is_identity else max(noise, _rounding(problem, known))
    # Counts are whole, unless a gain has spread them. Their roots have half of that deviation.
    count = _quantum(known, 2)
    ratio = _mean_square_noise(known, weights) / math.sqrt(np.nanmean(known) or 1)
    noise = min(ratio, 2 * _white_noise(np.sqrt(known), weights))
    return noise if noise**2 > 2 * count else math.sqrt(count * np.mean(weights[weights > 0]))


def keeps_neighbours(forward: Forward) -> bool:
    """Tell whether smooth unknowns give smooth data, without which `fine_noise` is too high."""
    if isinstance(forward, FramedBlur):
        return True
    waves = [2 + np.cos(np.linspace(0.5, 3, side)) for side in forward.shape]
    data = forward.apply(reduce(np.multiply.outer, waves)[None])[0]
    return float(np.median(np.abs(high_differences(data)))) <= 1e-3 * rms(data)


def _white_noise(known: Floats, weights: Floats) -> float:
    """Return the lower of two estimates: one that edges leave alone, and one that bends do."""
    if known.ndim == 2:
        robust = signal_noise(known, None if (weights == 1).all() else weights[0])
    else:  # Slices count as channels.
        planes = [each.reshape(-1, *known.shape[-2:]).swapaxes(0, 1) for each in (known, weights)]
        robust = image_noise(planes[:1], planes[1])
    return min(robust, _mean_square_noise(known, weights))


def _mean_square_noise(known: Floats, weights: Floats) -> float:
    differences = np.array([high_differences(channel) for channel in known * np.sqrt(weights)])
    # Steps in the weights show as steps in the data, which only raises the estimate.
    usable = differences[~np.isnan(differences)]
    return rms(usable) if usable.size >= 16 else math.inf


def _rounding(problem: PenalisedProblem, known: Floats) -> float:
    """Return the deviation of rounding errors, which flat areas hide from other estimates."""
    counted = (
        known + problem.forward.apply(np.broadcast_to(problem.base, problem.shape)) / problem.scale
    )
    return _quantum(counted, _FEWEST_LEVELS) / math.sqrt(12)


def _quantum(known: Floats, fewest: int) -> float:
    """Return the step of the lattice that the values lie on, or 0."""
    sample = known.ravel()[:: 1 + known.size // _MOST_VALUES]
    gaps = np.diff(np.unique(sample[~np.isnan(sample)]))
    gaps = gaps[gaps > 1e-9]
    if len(gaps) + 1 < fewest:
        return 0.0
    multiples = gaps / gaps.min()
    whole = np.abs(multiples - multiples.round()).max() < 0.05
    return float(gaps.min()) if whole else 0.0


def with_psf_error(images: Floats, psf: Floats, noise: float) -> float:
    """Raise a noise level if the psf does not explain the spectrum of some blurred images.

    A picture with the power ``S``, a power of the frequency, gives data with the power
    ``S (|K|^2 + error) + floor``. Where the psf's response ``K`` vanishes, only its error lets the
    picture through. If Whittle's likelihood clearly prefers an ``error`` above 0, the noise is
    ``S error + floor``, and its geometric mean is the variance of white noise as hard to predict.
    """
    side = round(_MOST_VALUES ** (1 / psf.ndim))
    middle = [slice(max(n - side, 0) // 2, (n + side) // 2) for n in images.shape[1:]]
    images = images[(slice(None), *middle)]
    if noise == 0 or any(
        n < max(2 * w, 16) for n, w in zip(images.shape[1:], psf.shape, strict=True)
    ):
        return noise
    power, response, log_laplacian, directions = _spectra(images / noise, psf)
    law = np.array([np.ones_like(power), -log_laplacian])
    gain, (level, decay, floor, error) = _fit_spectrum(power, response, law)
    needed = max(_LEAST_GAIN, _LEAST_TOTAL / len(power))
    if gain < needed:
        return noise
    # Long straight edges can mimic an error, until the picture's power may depend on direction.
    quartics = [np.prod(each, axis=0) for each in combinations_with_replacement(directions, 4)]
    extras = np.linalg.qr(np.transpose([*law, log_laplacian**2, *quartics[1:]]))[0].T[2:]
    if _fit_spectrum(power, response, np.vstack([law, extras * len(power) ** 0.5]))[0] < needed:
        return noise
    log_ratio = np.logaddexp(level + error - decay * log_laplacian, floor).mean()
    return noise * math.exp(_EMPHASIS * max(log_ratio, 0) / 2)


def _fit_spectrum(power: Floats, response: Floats, terms: Floats) -> tuple[float, Floats]:
    """Return what an error gains, and the weights of ``log S``, then log floor and log error."""
    count = len(terms)

    def misfit(theta: Floats) -> tuple[float, Floats]:
        picture = np.exp(np.minimum(theta[:count] @ terms, 100))
        floor, error = math.exp(theta[count]), np.exp(theta[count + 1 :]).sum()
        model = picture * (response + error) + floor
        slope = (1 - power / model) / model / len(power)
        gradient = np.r_[
            terms @ (slope * (model - floor)), slope.sum() * floor, slope @ picture * error
        ]
        return float(np.mean(np.log(model) + power / model)), gradient[: len(theta)]

    limits = [(-20, 40), (0.5, 3), *[(-3, 3)] * (count - 2), (-5, 3), (-25, 0)]
    exact = scipy.optimize.minimize(
        misfit, [5, 1.3, *[0] * (count - 1)], jac=True, bounds=limits[:-1]
    )
    start = [*exact.x, np.clip(-exact.x[0], -25, -1)]
    wrong = scipy.optimize.minimize(misfit, start, jac=True, bounds=limits)
    return float(exact.fun - wrong.fun), wrong.x


def _spectra(images: Floats, psf: Floats) -> tuple[Floats, ...]:
    """Return the periodogram, ``|K|^2`` as its taper smears it, log Laplacians and directions."""
    shape, axes = images.shape[1:], tuple(range(1, images.ndim))
    # Flat in the middle half, and falling to 0 at the border, beyond which the picture is unknown.
    ramps = [
        np.minimum(4 * np.minimum(x, 1 - x), 1) for x in ((np.arange(n) + 0.5) / n for n in shape)
    ]
    taper = reduce(np.multiply.outer, [np.sin(np.pi / 2 * ramp) ** 2 for ramp in ramps])
    taper /= np.linalg.norm(taper)
    centred = images - images.mean(axis=axes, keepdims=True)
    power = np.mean(np.abs(scipy.fft.rfftn(centred * taper, axes=axes)) ** 2, axis=0)

    def autocorrelation(array: Floats) -> Floats:
        return scipy.fft.irfftn(np.abs(scipy.fft.rfftn(array, shape)) ** 2, shape)

    response = scipy.fft.rfftn(autocorrelation(psf) * autocorrelation(taper)).real
    laplacian: Any = periodic_laplacian(shape, (1.0,) * len(shape))
    kept = laplacian > _COARSEST
    lines = *map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])
    directions = np.array(np.meshgrid(*lines, indexing="ij"))[:, kept]
    directions /= np.linalg.norm(directions, axis=0)
    return power[kept], np.maximum(response[kept], 0), np.log(laplacian[kept]), directions
