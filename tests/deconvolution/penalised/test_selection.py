import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import skimage.data

from skdiffreg import deconvolve
from tests.deconvolution.penalised.oracle import MODES, bell, rms

pytestmark = pytest.mark.filterwarnings("error")

BELL = bell(4, 16)
CAMERA = skimage.data.camera()[::2, ::2].astype(float)


def noise(std, shape, seed=0):
    return np.random.default_rng(seed).normal(0, std, shape)


def cut_steps(std=0.001):
    sharp = np.repeat([0.0, 1, 0, 1, 0], [44, 56, 60, 60, 80])
    return sharp[40:260], scipy.ndimage.convolve(sharp, BELL)[40:260] + noise(std, 220)


def cut_photograph(psf, side=64):
    cut = np.s_[40 : 40 + side, 90 : 90 + side]
    return CAMERA[cut], scipy.ndimage.convolve(CAMERA, psf)[cut]


def test_a_cut_and_rounded_photograph():
    psf, cut = bell(2, 7, 2), np.s_[40:168, 60:188]
    result = deconvolve(scipy.ndimage.convolve(CAMERA, psf).round()[cut], psf=psf)
    assert rms(result.values - CAMERA[cut]) < 14  # The input's is 22.
    assert result.noise_std == pytest.approx(12**-0.5, rel=0.1)


def test_signals_whose_border_is_no_reflection():
    sharp, data = cut_steps()
    assert rms(deconvolve(data, psf=BELL).values - sharp) < 0.01
    step = np.repeat([0.0, 1], [50, 150])
    data = np.convolve(step, BELL, "same") + noise(0.001, 200)
    assert rms(deconvolve(data, psf=BELL).values - step) < 0.02


@pytest.mark.parametrize("boundary", ["neumann", "zero", "periodic"])
def test_a_contradicted_boundary_is_named(boundary):
    sharp = np.repeat([3.0, 1, 0, 2], [44, 56, 60, 80])
    data = scipy.ndimage.convolve(sharp, BELL)[40:] + noise(0.001, 200)
    with pytest.warns(UserWarning, match=f"contradicts boundary='{boundary}'.*'unknown'"):
        deconvolve(data, psf=BELL, boundary=boundary, beta=1e-3)
    agreeing = scipy.ndimage.convolve(sharp[40:], BELL, mode=MODES[boundary]) + noise(0.001, 200)
    for beta in ("auto", 3):
        deconvolve(agreeing, psf=BELL, boundary=boundary, beta=beta)


@pytest.mark.parametrize(
    ("unit", "gain", "offset"), [(1e-150, 1, 0), (1e100, 1e-40, 0), (1, 1, 1e9)]
)
def test_the_choice_is_free_of_units_and_offsets(unit, gain, offset):
    _, data = cut_steps(0.01)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "psf sums to")
        plain, other = deconvolve(data, psf=BELL), deconvolve(unit * data + offset, psf=gain * BELL)
    assert other.beta == pytest.approx(plain.beta * unit * gain, rel=1e-3)
    np.testing.assert_allclose((other.values * gain - offset) / unit, plain.values, atol=1e-4)


def test_float32_images_keep_their_detail_beside_an_offset():
    psf = bell(1.2, 3, 2)
    data = cut_photograph(psf, 40)[1] + noise(2, (40, 40))
    plain, raised = deconvolve(data, psf=psf), deconvolve(np.float32(data + 101325), psf=psf)
    assert raised.values.dtype == np.float32
    assert rms(raised.values - 101325 - plain.values) < 0.2


def test_a_steep_trend_does_not_hide_the_signal():
    wave, line = np.sin(np.arange(400) / 20) + noise(0.1, 400), 1e7 * np.arange(400)
    plain, tilted = (deconvolve(data, beta=2, order=2) for data in (wave, wave + line))
    np.testing.assert_allclose(tilted.values - line, plain.values, atol=1e-4)


@pytest.mark.parametrize("psf", [[1.0], np.ones(9) / 9, BELL])
def test_clean_steps_come_back(psf):
    sharp = cut_steps()[0][20:]
    assert rms(deconvolve(scipy.ndimage.convolve(sharp, psf), psf=psf).values - sharp) < 1e-3


def test_rounding_counts_as_noise_where_most_readings_tie():
    sharp, data = cut_steps(0)
    result = deconvolve(np.round(20 * data), psf=BELL)
    assert result.noise_std == pytest.approx(12**-0.5, rel=0.1)
    assert rms(result.values / 20 - sharp) < 0.7 * rms(data - sharp)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_sparse_counts_are_smoothed(loss):
    rate = np.repeat([0.1, 0.6], 150)
    counts = [np.random.default_rng(seed).poisson(rate) for seed in range(3)]
    assert np.median([rms(deconvolve(each, loss=loss).values - rate) for each in counts]) < 0.2


def test_counts_may_have_a_gain():
    psf = bell(1.2, 3, 2)
    sharp, blurred = cut_photograph(psf, 40)
    counts = np.random.default_rng(0).poisson(blurred / 4)
    plain, scaled = (deconvolve(gain * counts, psf=psf, loss="poisson") for gain in (1, 0.01))
    assert (plain.noise_std, scaled.noise_std) == pytest.approx((1, 0.1))
    np.testing.assert_allclose(100 * scaled.values, plain.values, atol=0.1)
    assert rms(plain.values - sharp / 4) < 0.77 * rms(counts - sharp / 4)


def test_the_noise_behind_a_random_matrix_is_found():
    matrix, sharp = noise(1, (100, 300), 1), np.repeat([0.0, 2, 1, 3, 0], 60)
    result = deconvolve(matrix @ sharp + noise(0.5, 100), matrix)
    assert result.noise_std == pytest.approx(0.5, rel=0.3)
    assert rms(result.values - sharp) < 0.05


def test_weights_and_gaps_inform_the_choice():
    psf, rng = bell(1.2, 3, 2), np.random.default_rng(0)
    sharp, data = cut_photograph(psf)
    weights = np.where(np.arange(64) < 32, 25.0, 1.0) * np.ones((64, 1))
    data = data + rng.normal(0, 8 / np.sqrt(weights))
    data[rng.random(data.shape) < 0.02] = np.nan
    result = deconvolve(data, psf=psf, weights=weights)
    assert result.noise_std == pytest.approx(8, rel=0.15)
    given = {"psf": psf, "weights": weights, "order": result.order}
    others = (deconvolve(data, beta=f * result.beta, **given) for f in (0.2, 5))
    assert rms(result.values - sharp) < min(rms(each.values - sharp) for each in others)


@pytest.mark.slow
def test_a_wrong_psf_counts_as_noise():
    psf = 1.0 * (((np.indices((7, 7)) - 3) ** 2).sum(axis=0) <= 7) / 21
    actual = psf * np.exp(noise(0.4, psf.shape, 1))
    sharp, data = cut_photograph(actual / actual.sum(), 96)
    data += noise(0.7, data.shape)
    assert deconvolve(data, psf=actual / actual.sum()).noise_std == pytest.approx(0.7, rel=0.15)
    wary, naive = deconvolve(data, psf=psf), deconvolve(data, psf=psf, noise_std=0.7)
    assert wary.noise_std > 1.2
    assert rms(wary.values - sharp) < 0.9 * rms(naive.values - sharp)


def test_a_phantom_in_three_dimensions_gains_3_db():
    sharp = 1.0 * (((np.indices((20, 24, 24)) - 11) ** 2).sum(axis=0) < 60)
    sharp[6:12, 8:14, 9:17] += 1
    psf = bell(1.2, 3, 3)
    data = np.float32(scipy.ndimage.convolve(sharp, psf) + noise(0.05, sharp.shape))
    result = deconvolve(data, psf=psf, n_jobs=2)
    assert result.values.dtype == np.float32
    assert rms(result.values - sharp) < 10 ** (-3 / 20) * rms(data - sharp)
    threads = [deconvolve(data, psf=psf, beta=result.beta, n_jobs=n).values for n in (1, 2)]
    np.testing.assert_allclose(*threads, atol=1e-4)


def test_a_measured_decay_leaves_its_counting_noise(data_dir):
    measured = pd.read_csv(data_dir / "tcspc" / "atto550_dna.csv")
    counts, response = measured["decay"].to_numpy()[900:1500], measured["irf"].to_numpy()[975:1056]
    psf = response / response.sum()
    values = deconvolve(counts, psf=psf, loss="poisson").values
    fitted = scipy.ndimage.convolve(values, psf, mode="nearest")
    assert values.min() >= 0
    assert 0.7 < rms((counts - fitted)[40:-40] / np.sqrt(fitted[40:-40])) < 1.2
