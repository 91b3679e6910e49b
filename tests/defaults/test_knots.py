"""Default calls of `green_omp`, on signals that need many knots or few. None may warn."""

import numpy as np
import pytest
import pywt
from scipy import signal

from skdiffreg import green_omp
from skdiffreg.datasets import make_spline
from tests.measures import noise, rms

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(5))
def test_knots_of_a_cycle_pay_only_together(seed):
    clean = np.sin(2 * np.pi * np.arange(1000) / 20)
    result = green_omp(clean + noise(0.2, 1000, seed))
    assert rms(result.values - clean) < 0.16
    assert 90 <= result.n_knots <= 115


def test_long_recording_gets_all_its_knots():
    beats = np.tile(pywt.data.ecg(), 20).astype(float)
    assert rms(green_omp(beats).values - beats) < 3


def test_correlated_noise_does_not_hide_the_knots():
    counts = []
    for seed in range(20):
        clean = make_spline(300, 5, random_state=seed)[1]
        coloured = signal.lfilter([0.6], [1, -0.8], noise(0.05, 300, seed))
        counts.append(green_omp(clean + coloured, noise="correlated", boundary="free").n_knots)
    assert sum(4 <= count <= 7 for count in counts) >= 18


def test_short_table_of_whole_numbers():
    table = [4, 7, 10, 12, 14, 16, 27, 38, 49, 62, 74, 87, 90, 93, 97, 101, 104, 107]
    result = green_omp(table, boundary="free")
    assert result.n_knots <= 4
    assert {5, 11} <= set(result.knots)
