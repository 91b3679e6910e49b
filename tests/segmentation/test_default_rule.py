"""What the call without parameters finds."""

import json

import numpy as np
import pytest

from skdiffreg import segment
from tests.segmentation.signals import STEP, autoregressive, matches, normal

SEEDS = range(12)


def count_changes(draw, **options):
    return np.array([len(segment(draw(seed), **options).knots) for seed in SEEDS])


@pytest.mark.parametrize("seed", range(3))
def test_spikes_are_set_aside(seed):
    rng = np.random.default_rng(seed)
    data = np.repeat([20, 32, 17, 26, 19], [1000, 200, 300, 300, 400]) + normal(3.5, 2200, seed)
    spikes = rng.choice(2200, 12, replace=False)
    data[spikes] += rng.uniform(20, 80, 12)
    result = segment(data)
    assert matches(result.knots, [1000, 1200, 1500, 1800])
    assert result.outliers[spikes].sum() >= 11
    assert result.outliers.sum() <= 13


@pytest.mark.parametrize(("name", "knots"), [("nile", [28]), ("bank", [])])
def test_real_series(data_dir, name, knots):
    series = json.loads((data_dir / f"tcpd/{name}.json").read_text())["series"][0]["raw"]
    assert segment(series).knots.tolist() == knots


@pytest.mark.parametrize(
    ("levels", "length", "std"),
    [([0, 1] * 20, 5, 0.1), (range(15), 10, 0.2), ([0, 1] * 20, 5, 0.15), ([0, 1] * 7, 10, 0.25)],
)
def test_dense_changes_in_white_noise(levels, length, std):
    clean = np.repeat(levels, length)
    result = segment(clean + normal(std, len(clean)))
    assert matches(result.knots, range(length, len(clean), length), 1)


def test_a_pulse_of_two_samples_is_no_outlier():
    result = segment(np.repeat([0, 9, 0], [100, 2, 100]) + normal(1, 202))
    assert result.knots.tolist() == [100, 102]
    assert not result.outliers.any()


def test_common_spikes_may_come_in_runs():
    data = STEP.copy()
    spikes = [5, 21, 22, 40, 42, 66, 80, 120, 121, 122, 140, 155, 170, 185]
    data[spikes] += 3
    result = segment(data)
    assert result.knots.tolist() == [100]
    assert np.flatnonzero(result.outliers).tolist() == spikes


def test_a_spike_on_a_steep_trend():
    result = segment(STEP + 3 * np.arange(200) + 2 * (np.arange(200) == 50))
    assert (result.order, result.knots.tolist()) == (2, [100])
    assert np.flatnonzero(result.outliers).tolist() == [50]


def test_a_zigzag_is_made_of_changes():
    phase = np.arange(480) * np.pi / 20
    noise = normal(0.05, 480)
    assert matches(segment(np.arccos(np.cos(phase)) + noise).knots, range(20, 480, 20), 2)


def test_memory_is_not_taken_for_changes_unless_the_noise_is_called_white():
    assert count_changes(lambda seed: autoregressive(0.9, 600, seed)).mean() < 0.5
    assert count_changes(lambda seed: autoregressive(0.9, 600, seed), noise="white").min() > 5


@pytest.mark.parametrize(("memory", "height"), [(0, 2), (0.5, 3), (0.9, 5)])
def test_steps_in_noise_with_memory(memory, height):
    clean = np.repeat([0, height] * 4, 100)
    found = [segment(clean + autoregressive(memory, 800, seed)).knots for seed in SEEDS]
    assert np.mean([matches(knots, range(100, 800, 100), 8) for knots in found]) > 0.8


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.poisson(np.repeat([0.1, 0.6], 300)),
        lambda rng: rng.poisson(np.repeat([1, 60], 300)),
        lambda rng: rng.random(600) < np.repeat([0.1, 0.6], 300),
        lambda rng: np.round(np.repeat([20, 21], 300) + rng.normal(0, 0.03, 600), 1),
        lambda rng: np.repeat([0, 9], 300) + rng.normal(size=600) * np.repeat([0.3, 2], 300),
    ],
    ids=["low counts", "wide counts", "binary", "rounded", "uneven noise"],
)
def test_one_step_in_other_kinds_of_noise(draw):
    assert np.mean(count_changes(lambda seed: draw(np.random.default_rng(seed))) == 1) > 0.8


def test_a_step_in_low_counts_shows_beside_high_ones():
    counts = np.random.default_rng(0).poisson(np.repeat([0.5, 3, 400], 100))
    result = segment(counts)
    assert matches(result.knots, [100, 200])
    assert result.values[0] == pytest.approx(counts[: result.knots[0]].mean())


def test_rare_events_and_short_noise_are_no_changes():
    assert not count_changes(lambda seed: np.random.default_rng(seed).random(900) < 0.01).any()
    assert np.mean([len(segment(normal(1, 8, seed)).knots) > 0 for seed in range(150)]) < 0.1


@pytest.mark.parametrize(
    ("clean", "order", "count"),
    [
        (np.zeros(30), 1, 0),
        (np.repeat([0, 1], 3), 1, 1),
        (np.repeat([0, 1] * 20, 3), 1, 39),
        (np.repeat([0, 1000, 1000.001, 0], 20), 1, 3),
        (np.linspace(-1, 3, 1000), 2, 0),
        (np.arange(100) % 10, 2, 9),
        (np.tile([0, 1, 2, 3, 2, 1], 20), 2, 39),
        (np.r_[np.zeros(99), 1, 2, 3, 4, 3, 2, 1, np.zeros(99)], 2, 3),
        (np.float32(0.137 * np.clip(np.arange(1000), 300, 600)), 2, 2),
    ],
)
def test_clean_pieces_come_back_unchanged(clean, order, count):
    result = segment(clean)
    assert (result.order, len(result.knots)) == (order, count)
    assert result.values == pytest.approx(clean, rel=1e-6, abs=1e-9)


def test_each_channel_is_scaled_by_its_own_noise():
    data = np.c_[STEP * 1e-6, (np.repeat([0, 1], [50, 150]) + normal(0.1, 200, 1)) * 1e6]
    result = segment(np.c_[data, normal(1e9, 200, 2), np.ones(200)])
    assert result.knots.tolist() == [50, 100]
    assert result.noise_std == pytest.approx([1e-7, 1e5, 1e9, 0], rel=0.15)
    assert segment(data, 1).knots.tolist() == [50]


def test_channels_pool_weak_evidence_but_not_shared_noise():
    assert matches(segment(normal(1, (200, 40)) + 0.4 * STEP.round()[:, None]).knots, [100])
    assert not count_changes(
        lambda s: normal(1, (200, 1), s) + normal(0.2, (200, 20), s + 99)
    ).any()


def test_the_chosen_penalty_repeats_the_result():
    data = np.repeat([0, 3, 1], 200) + autoregressive(0.5, 600)
    data[77] = 40
    chosen = segment(data)
    again = segment(data, penalty=chosen.penalty, order=chosen.order, robust=True)
    assert np.array_equal(again.values, chosen.values)
    assert again.objective == pytest.approx(chosen.objective)
    assert np.array_equal(segment(data, solver="dense").knots, chosen.knots)


@pytest.mark.parametrize(("memory", "order", "height"), [(0, 1, 1), (0.5, 1, 1.7), (0, 2, 2)])
def test_intervals_cover_about_95_percent(memory, order, height):
    data = np.repeat([0, height] * 200, 150) + autoregressive(memory, 60_000)
    first, last = segment(data, 399, order=order, min_length=60).intervals.T
    true = np.arange(150, 60_000, 150)
    assert 0.92 < np.mean((first <= true) & (true <= last)) < 0.99


@pytest.mark.parametrize("seed", range(4))
def test_a_loud_stretch_hides_no_clear_step_and_makes_none(seed):
    noise = np.repeat([0.1, 0.1, 5], 300) * np.random.default_rng(seed).normal(size=900)
    assert segment(np.repeat([0, 1, 1], 300) + noise).knots.tolist() == [300]


@pytest.mark.parametrize("copies", [5, 100])
def test_replicates_show_the_noise_at_a_few_positions(copies):
    places = np.repeat(np.arange(4), copies)
    noise = np.random.default_rng(0).normal(0, 0.1, len(places))
    found = segment(np.array([0, 1, 0, 2])[places] + noise, positions=places)
    assert found.knots.tolist() == [copies, 2 * copies, 3 * copies]
    assert not len(segment(noise, positions=places).knots)


def test_steps_that_pass_for_correlated_noise_are_recovered():
    """Raising the penalty alone loses all of these teeth."""
    teeth = np.repeat([0, 2.5] * 7, 10)
    assert np.mean(count_changes(lambda seed: teeth + normal(1, 140, seed)) >= 11) > 0.6
