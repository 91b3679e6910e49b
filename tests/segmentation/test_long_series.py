"""Where a proof would take quadratic time, the search thins, says so, and loses little."""

import numpy as np
import pytest

from skdiffreg import segment
from skdiffreg.segmentation._partition import penalised
from tests.segmentation.signals import matches, normal

LEVELS = np.repeat([0, 1, 9, 1, -1], [12_000, 12_000, 3, 11_997, 500]) + normal(1, 36_500)
KNOTS = [12_000, 24_000, 24_003, 36_000]


@pytest.mark.parametrize("goal", [{}, {"penalty": 40}, {"n_changes": 4}])
def test_levels_stay_exact(goal):
    result = segment(LEVELS, **goal)
    assert result.exact
    assert matches(result.knots, KNOTS, 10)


@pytest.mark.parametrize("min_length", [1, 3, 2000])
def test_thinned_search_comes_close_to_the_optimum(min_length):
    exact = segment(LEVELS, penalty=40, min_length=min_length)
    thinned = segment(np.c_[LEVELS, 0 * LEVELS], penalty=40, min_length=min_length)
    assert (exact.exact, thinned.exact) == (True, False)
    assert thinned.objective == pytest.approx(exact.objective, rel=1e-6)
    assert np.diff([0, *thinned.knots, len(LEVELS)]).min() >= min_length


@pytest.mark.parametrize("count", [4, 7])
def test_thinned_search_gives_the_count_asked_for(count):
    result = segment(LEVELS, count, order=2)
    assert (len(result.knots), result.exact) == (count, False)
    assert np.abs(result.knots[:, None] - KNOTS).min(axis=0).max() <= 10


def test_a_count_among_equal_choices_is_exact():
    result = segment(np.repeat([0.0, 1.0], 5000), 40)
    assert (len(result.knots), result.objective, result.exact) == (40, 0, True)


def test_a_smooth_trend_overflows_the_envelope_and_is_still_cut_evenly(monkeypatch):
    monkeypatch.setattr(penalised, "_MAX_ARCS", 64)
    result = segment(np.arange(3000.0), penalty=2e8)
    assert result.knots.tolist() == [1000, 2000]
    assert result.exact
