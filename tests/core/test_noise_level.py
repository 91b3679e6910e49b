import numpy as np
import pytest

from skdiffreg import estimate_noise

SEEDS = range(10)


def tied_signals(seed):
    """Return noisy signals that are full of ties, each with its clean one."""
    rng = np.random.default_rng(seed)
    rates, levels = np.repeat([0.1, 0.6], 150), np.repeat([20.0, 21], 200)
    chances = np.repeat([0.2, 0.8, 0.4], 150)
    days = 100 * np.clip(np.sin(2 * np.pi * np.arange(576) / 288) + 0.3, 0, None)
    return {
        "counts": (rng.poisson(rates).astype(float), rates),
        "rounded": (np.round(levels + rng.normal(0, 0.03, 400), 1), levels),
        "binary": (rng.binomial(1, chances).astype(float), chances),
        "zeros": (days + (days > 0) * rng.normal(0, 5, 576), days),
    }


@pytest.mark.parametrize("kind", ["counts", "rounded", "binary", "zeros"])
def test_ties_do_not_hide_the_noise(kind):
    for seed in SEEDS:
        noisy, clean = tied_signals(seed)[kind]
        errors = (noisy - clean)[clean > 0]  # A stretch of exact zeros says nothing of the noise.
        assert 0.8 < estimate_noise(noisy).std / np.std(errors) < 1.35


@pytest.mark.parametrize("length", [3, 4, 50])
def test_steps_and_ramps_have_no_noise(length):
    steps = np.repeat(np.random.default_rng(0).normal(size=20), length)
    assert estimate_noise(steps).std == estimate_noise(np.cumsum(steps)).std == 0


@pytest.mark.parametrize("n_spikes", [1, 3, 20])
def test_spikes_on_a_clean_signal_are_no_noise(n_spikes):
    rng, f = np.random.default_rng(0), np.repeat([0.0, 2, 1, 3], 100)
    f[rng.choice(400, n_spikes, replace=False)] += rng.uniform(5, 20, n_spikes)
    assert estimate_noise(f).std == 0


@pytest.mark.parametrize("far", [1e6, 1e20, -1e37])
def test_one_far_value_changes_little(far):
    f = np.random.default_rng(0).normal(0, 0.1, 400)
    assert estimate_noise(np.r_[f[:30], far, f[30:]]).std == pytest.approx(
        estimate_noise(f).std, rel=0.02
    )


def test_float32_is_read_as_the_same_numbers_in_float64():
    f = (101325 + np.random.default_rng(0).normal(0, 0.03, 300)).astype(np.float32)
    assert (
        estimate_noise(f).std
        == estimate_noise(f.astype(float)).std
        == pytest.approx(0.03, rel=0.15)
    )
