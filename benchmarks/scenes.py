"""Clean signals and images between 0 and 1, blurs, and the kinds of noise that instruments make."""

import numpy as np
import pywt
import skimage.data
from scipy import ndimage, signal, sparse

FLOOR = 0.05  # Keeps the level, and with it the noise that follows the level, above 0.
PHOTOGRAPHS = ("camera", "coins", "astronaut", "moon", "text")


def _rescaled(scene):
    return FLOOR + (1 - FLOOR) * (scene - scene.min()) / np.ptp(scene)


def log_uniform(low, high, rng):
    return low * (high / low) ** rng.random()


def _photograph(rng, names=PHOTOGRAPHS):
    image = getattr(skimage.data, names[rng.integers(len(names))])()
    return image.mean(axis=-1) if image.ndim == 3 else image.astype(float)


def steps(n, rng):
    edges = np.sort(rng.choice(np.arange(10, n - 10, 10), rng.integers(3, 9), replace=False))
    return _rescaled(rng.random(len(edges) + 1)[np.searchsorted(edges, np.arange(n), "right")])


def ramps(n, rng):
    corners = np.r_[0, np.sort(rng.uniform(0, n, rng.integers(3, 8))), n]
    return _rescaled(np.interp(np.arange(n), corners, rng.random(len(corners))))


def peaks(n, rng):
    places, widths = rng.uniform(0, n, 6), rng.uniform(n / 150, n / 40, 6)
    bells = np.exp(-(((np.arange(n)[:, None] - places) / widths) ** 2) / 2)
    return _rescaled(bells @ rng.uniform(0.2, 1, 6))


def row(n, rng):
    """A row of a photograph, mirrored if it is too short."""
    image = _photograph(rng)
    return _rescaled(np.pad(image[rng.integers(len(image))], (0, n), "symmetric")[:n])


def chirp(n, rng):
    n_cycles = n / log_uniform(12, 80, rng)
    return _rescaled(np.sin(2 * np.pi * (n_cycles * np.linspace(0, 1, n) ** 2 + rng.random())))


def teeth(n, rng):
    """A sawtooth or a square wave."""
    phase = (np.arange(n) / log_uniform(12, n / 3, rng) + rng.random()) % 1
    return _rescaled(phase if rng.random() < 0.5 else 1.0 * (phase < rng.uniform(0.3, 0.7)))


def heartbeat(n, rng):
    beats = np.pad(pywt.data.ecg().astype(float), (0, n), "symmetric")
    start = rng.integers(1000)
    return _rescaled(beats[start : start + n])


def pulses(n, rng):
    """Sudden rises that decay, as in a calcium trace."""
    onsets = np.zeros(n)
    count = 1 + n // 60
    onsets[rng.integers(2, n - 3, count)] = rng.uniform(0.3, 1, count)
    return _rescaled(signal.lfilter([1], [1, -rng.uniform(0.5, 0.95)], onsets))


def ringing(n, rng):
    time = np.maximum(np.arange(n) - rng.integers(n // 2), 0)
    envelope = np.exp(-time / log_uniform(n / 15, n / 2, rng))
    return _rescaled(envelope * np.sin(2 * np.pi * time / log_uniform(5, 30, rng)))


def growth(n, rng):
    return _rescaled(np.exp(np.linspace(0, log_uniform(1, 12, rng), n)))


def walk(n, rng):
    return _rescaled(rng.normal(size=n).cumsum())


def photograph(side, rng, names=PHOTOGRAPHS):
    image = _photograph(rng, names)
    top, left = (rng.integers(length - side + 1) for length in image.shape)
    return _rescaled(image[top : top + side, left : left + side])


def texture(side, rng):
    return photograph(side, rng, ("gravel", "grass", "brick"))


def grating(side, rng):
    y, x = np.indices((side, side))
    angle = rng.uniform(0, np.pi)
    across = x * np.cos(angle) + y * np.sin(angle)
    return _rescaled(np.sin(2 * np.pi * across / log_uniform(5, 20, rng)))


def tiles(side, rng):
    width = rng.integers(3, 17)
    levels = rng.random((side // width + 1,) * 2)
    return _rescaled(np.kron(levels, np.ones((width, width)))[:side, :side])


def fibres(side, rng):
    image = np.zeros((side, side))
    for ends in rng.uniform(0, side - 1, (10, 2, 2)):
        image[tuple(np.linspace(*ends, 2 * side).astype(int).T)] = rng.uniform(0.3, 1)
    return _rescaled(ndimage.gaussian_filter(image, log_uniform(0.4, 1.5, rng)))


def bell(std, n_axes=1):
    line = signal.windows.gaussian(2 * round(3 * std) + 1, std)
    psf = line if n_axes == 1 else np.outer(line, line)
    return psf / psf.sum()


def projector(side, angles):
    """Return the sparse matrix of parallel rays, with each pixel shared by its two nearest."""
    y, x = (np.indices((side, side)) - side // 2).reshape(2, -1)
    views = []
    for angle in np.deg2rad(angles):
        ray = x * np.cos(angle) - y * np.sin(angle) + side // 2
        rays = np.r_[np.floor(ray), np.floor(ray) + 1].astype(int)
        shares, pixels = 1 - np.abs(rays - np.tile(ray, 2)), np.tile(np.arange(side**2), 2)
        seen = (rays >= 0) & (rays < side) & np.tile(np.hypot(x, y) <= side // 2, 2)
        views.append(sparse.csr_array((shares[seen], (rays[seen], pixels[seen])), (side, side**2)))
    return sparse.vstack(views, format="csr")


SIGNAL_BLURS = {"Gaussian": bell(2.5), "Hann": np.hanning(21) / 10, "box": np.ones(9) / 9}
IMAGE_BLURS = {"Gaussian": bell(1.5, 2), "box": np.ones((5, 5)) / 25, "streak": np.eye(7) / 7}


def autoregressive(correlation, shape, rng):
    """Noise of variance 1, with this correlation of neighbours along every axis."""
    noise = rng.normal(size=np.add(shape, 50))
    for axis in range(noise.ndim):
        noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis)
    return noise[(slice(50, None),) * noise.ndim]


def _smoothed(clean, std, rng):
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), 1)
    return clean + std * noise / noise.std()


def _detector(clean, std, rng):
    gain = std**2 / clean.mean()
    return gain * rng.poisson(clean / gain) + rng.normal(0, std / 5, clean.shape)


def _percentage(clean, std, rng):
    return clean * (1 + rng.normal(0, std / np.sqrt(np.mean(clean**2)), clean.shape))


def _rounded(clean, std, rng):
    step = 2.5 * std
    return step * np.round(rng.normal(clean, 0.7 * std) / step)


def _sparse_counts(clean, std, rng):
    """One count in a sample on average, whatever ``std`` is."""
    return clean.mean() * rng.poisson(clean / clean.mean())


# Each maps a clean array, a standard deviation and a generator to noisy data.
NOISES = {
    "White": lambda clean, std, rng: rng.normal(clean, std),
    "Detector": _detector,
    "Percentage": _percentage,
    "AR(0.5)": lambda clean, std, rng: clean + std * autoregressive(0.5, clean.shape, rng),
    "AR(0.8)": lambda clean, std, rng: clean + std * autoregressive(0.8, clean.shape, rng),
    "Smoothed": _smoothed,
    "Heavy tails": lambda clean, std, rng: clean + std / 3**0.5 * rng.standard_t(3, clean.shape),
    "Rounded": _rounded,
    "Sparse counts": _sparse_counts,
}
CORRELATED = {"AR(0.5)", "AR(0.8)", "Smoothed"}
