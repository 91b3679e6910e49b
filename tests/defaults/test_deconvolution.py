"""Default calls of the deconvolutions, on scenes that are no staircases. None may warn."""

import numpy as np
import pytest
import pywt
import skimage.data
from scipy import ndimage, signal

from skdiffreg import PPTSVD, deconvolve, pptsvd, pptsvd_path, tikhonov, tsvd
from skdiffreg.deconvolution._tuning.truncated_risk import PPTSVDRisk
from tests.measures import noise, rms

pytestmark = pytest.mark.filterwarnings("error")
seeds = pytest.mark.parametrize("seed", range(5))
both = pytest.mark.parametrize("method", [deconvolve, pptsvd])
MIDPOINTS = (np.arange(128) + 0.5) / 128


def gaussian(width, n_axes=1):
    line = signal.windows.gaussian(2 * round(3 * width) + 1, width)
    psf = line if n_axes == 1 else np.outer(line, line)
    return psf / psf.sum()


def bumps(n, centres, width):
    return np.exp(-(((np.arange(n)[:, None] - centres) / width) ** 2) / 2).sum(axis=1)


@both
@pytest.mark.parametrize("name", ["ecg", "spectrum", "wave"])
def test_smooth_scene_does_not_become_stairs(method, name):
    clean = {
        "ecg": pywt.data.ecg()[:512] / 100,
        "spectrum": bumps(400, [60, 150, 175, 300], 6),
        "wave": np.sin(np.arange(400) / 7),
    }[name]
    blurred = ndimage.convolve(clean, gaussian(3))
    draws = [blurred + noise(0.003, len(clean), seed) for seed in range(4)]
    errors = [method(data, psf=gaussian(3)).values - clean for data in draws]
    assert rms(errors) < rms(draws - clean) / 3


@pytest.mark.slow
@seeds
def test_smooth_blobs_are_not_taken_for_noise(seed):
    clean = ndimage.gaussian_filter(noise(1, (72, 72), seed), 2)
    psf = gaussian(0.9, 2)
    data = ndimage.convolve(clean, psf) + noise(0.004 * clean.std(), clean.shape, seed + 100)
    assert rms(deconvolve(data, psf=psf).values - clean) < rms(data - clean) / 2


def blurred_steps(seed):
    clean = np.repeat([0.0, 2, 1, 3, 0.5, 1.5], 50)
    return clean, ndimage.convolve(clean, gaussian(3)) + noise(0.01, 300, seed)


@both
@seeds
def test_hot_samples_are_set_aside(method, seed):
    clean, data = blurred_steps(seed)
    sound = rms(method(data, psf=gaussian(3)).values - clean)
    data[[30, 120, 222]] += 3
    result = method(data, psf=gaussian(3))
    assert np.flatnonzero(result.defects).tolist() == [30, 120, 222]
    assert rms(result.values - clean) < max(0.03, 1.5 * sound)


@both
@seeds
def test_clipped_top_is_allowed_for(method, seed):
    clean = 3 * bumps(300, [70, 200], 9) + bumps(300, [130], 5)
    data = ndimage.convolve(clean, gaussian(3)) + noise(0.01, 300, seed)
    data = np.minimum(data, np.quantile(data, 0.92))
    assert rms(method(data, psf=gaussian(3)).values - clean) < rms(data - clean) / 2


@pytest.mark.slow
@seeds
def test_bead_on_a_dark_ground_is_not_negative(seed):
    bead = 3000.0 * (np.hypot(*np.mgrid[-32:32, -32:32]) < 4)
    counts = np.random.default_rng(seed).poisson(ndimage.convolve(bead, gaussian(2, 2)) + 0.5)
    assert deconvolve(counts, psf=gaussian(2, 2)).values.min() >= 0


@pytest.mark.parametrize("method", [deconvolve, pptsvd, tsvd, tikhonov])
def test_severely_ill_posed_problem_does_not_explode(method):
    baart = np.pi / 128 * np.exp(np.pi / 2 * MIDPOINTS[:, None] * np.cos(np.pi * MIDPOINTS))
    clean = np.sin(np.pi * MIDPOINTS)
    draws = (baart @ clean + noise(0.002, 128, seed) for seed in range(30))
    assert max(rms(method(data, baart).values - clean) for data in draws) <= 0.2


@seeds
def test_k_determines_the_polynomial(seed):
    operator = np.hypot(MIDPOINTS[:, None], MIDPOINTS) / 128
    data = operator @ MIDPOINTS + noise(1e-4, 128, seed)
    result = pptsvd(data, operator, order=2)
    assert result.k == pptsvd_path(data, operator, order=2).best.k == 2
    assert rms(operator @ result.values - data) < 1.2e-4


def test_long_signal_with_many_steps_is_restored_or_refused():
    clean = np.repeat(noise(1, 1000, 3), 50)
    data = ndimage.convolve(clean, gaussian(2)) + noise(0.03, len(clean))
    with pytest.raises(ValueError, match="Use deconvolve"):
        pptsvd(data, psf=gaussian(2))


@pytest.mark.slow
def test_k_of_steps_is_near_the_best():
    losses = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        jumps = np.zeros(128)
        jumps[8 * rng.choice(np.arange(1, 16), 5, replace=False)] = rng.uniform(0.5, 1.5, 5)
        clean = np.cumsum(jumps * rng.choice([-1, 1], 128))
        data = ndimage.convolve(clean, gaussian(3)) + rng.normal(0, 0.03, 128)
        path = pptsvd_path(data, psf=gaussian(3), ks=range(1, 41), boundary="neumann")
        best = min(rms(values - clean) for values in path.values)
        losses.append(20 * np.log10(rms(pptsvd(data, psf=gaussian(3)).values - clean) / best))
    assert np.mean(losses) <= 2.7  # In dB. The call also has to find the order and the border.


@pytest.mark.slow
@pytest.mark.parametrize("psf", [gaussian(1.5, 2), np.ones((5, 5)) / 25], ids=["bell", "box"])
@pytest.mark.parametrize("name", ["camera", "coins", "text"])
def test_rounded_cut_of_a_photograph_gains(name, psf):
    picture = getattr(skimage.data, name)().astype(float)
    cut = np.s_[100:164, 180:244]
    data = ndimage.convolve(picture, psf).round()[cut]
    assert rms(pptsvd(data, psf=psf).values - picture[cut]) < rms(data - picture[cut])


@pytest.mark.parametrize("method", [deconvolve, pptsvd, tsvd, tikhonov])
def test_signal_shorter_than_its_blur_stays_near_the_data(method):
    data = np.arange(5.0)
    assert np.abs(method(data, psf=gaussian(2)).values - data).max() < 4


@seeds
def test_two_decay_times_are_resolved(seed):
    times = np.geomspace(0.001, 10, 80)
    operator = np.exp(-np.linspace(0.001, 3, 300)[:, None] / times)
    clean = np.exp(-(((np.log10(times)[:, None] - [-1.6, -0.3]) / 0.2) ** 2) / 2).sum(axis=1)
    result = deconvolve(operator @ clean + noise(0.04, 300, seed), operator)
    assert result.noise.std == pytest.approx(0.04, rel=0.2)
    first, between, second = np.interp([-1.6, -0.95, -0.3], np.log10(times), result.values)
    assert between < min(first, second) / 2


@seeds
def test_white_scene_is_not_taken_for_noise(seed):
    clean, psf = 20 + noise(2, 200, seed), np.ones(3) / 3
    data = ndimage.convolve1d(clean, psf).round(2)
    assert rms(pptsvd(data, psf=psf).values - clean) <= 0.3


@pytest.mark.parametrize(
    ("method", "strength"), [(deconvolve, {"beta": 0.1}), (pptsvd, {"k": 20}), (tsvd, {"k": 20})]
)
def test_psf_laid_out_for_an_fft(method, strength):
    data, psf = blurred_steps(0)[1], np.fft.ifftshift(gaussian(3))
    with pytest.raises(ValueError, match="fftshift"):
        method(data, psf=psf)
    with pytest.warns(UserWarning, match="fftshift"):
        method(data, psf=psf, **strength)


def test_search_stops_early_on_exact_smooth_rows(monkeypatch):
    tried, trial = [], PPTSVDRisk.trial
    monkeypatch.setattr(PPTSVDRisk, "trial", lambda self, k: tried.append(k) or trial(self, k))
    rng = np.random.default_rng(0)
    rows = np.array([bumps(1500, rng.uniform(0, 1500, 10), 20) for _ in range(3)])
    assert rms(PPTSVD().fit_transform(rows) - rows) < 1e-6
    assert len(tried) < 30


@pytest.mark.filterwarnings("ignore:The lone spike")
@seeds
@pytest.mark.parametrize("psf", [[1.0], [0.01, 0.98, 0.01]])
def test_a_spike_that_the_blur_allows_is_no_defect(psf, seed):
    clean = np.sin(np.arange(200) / 20)
    clean[90] += 5
    result = deconvolve(ndimage.convolve(clean, psf) + noise(0.02, 200, seed), psf=psf)
    assert not result.defects.any()
    assert result.values[90] == pytest.approx(clean[90], rel=0.1)
