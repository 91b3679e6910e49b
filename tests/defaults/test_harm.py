"""Some hundred calls with no options: how many are worse than their input, and what they gain."""

import pytest

from benchmarks.harm import JOBS, harmed_share, mean_gain, try_default


@pytest.mark.parametrize(
    ("job", "n_problems", "most_harmed", "least_gain"),
    [
        ("`denoise`, signals", 300, 0.03, 3.5),
        ("`denoise`, images", 30, 0, 1),
        ("`green_omp`", 100, 0.03, 6),
        ("`pptsvd`, signals", 40, 0.05, 7),
        ("`pptsvd`, operators", 60, 0.05, 10),
        ("`deconvolve`, signals", 80, 0.03, 7),
        ("`deconvolve`, operators", 40, 0.05, 8),
        ("`tsvd`, signals", 100, 0.05, 5),
    ],
)
def test_default_calls_seldom_do_harm(job, n_problems, most_harmed, least_gain):
    outcomes = [try_default(JOBS[job], seed) for seed in range(n_problems)]
    assert harmed_share(outcomes) <= most_harmed
    assert mean_gain(outcomes) >= least_gain
