"""Rows that are solved together get what each gets alone, whatever else is in their block."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import L1GradientFitDenoiser, denoise
from skdiffreg._core.objective.bounds import check_bounds
from skdiffreg._core.objective.losses import check_loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.settings import Settings
from skdiffreg.denoising._signals.model import make_signal_model
from tests.denoising.signals.test_general_objectives import draw, written_out

QUANTILE = {"beta": 2.0, "loss": "quantile", "quantile": 0.3}


def mixed_rows(f, positions, rng, count=11):
    """Return ``f``, and rows with its gaps that take other ways through the solver."""
    rows = rng.permuted(np.tile(np.nan_to_num(f, nan=2), (count, 1)), axis=1)
    rows[0] = f
    rows[1] *= 1e6
    rows[2] *= 1e-6
    rows[3] = 3  # It needs no step.
    rows[4, 4] = 1e7  # A far value, which is drawn in.
    rows[5] += 1e6 * (np.arange(len(f)) if positions is None else positions)  # A steep trend.
    rows[6:8, 5] = np.nan  # These two are a block of their own.
    return np.where(np.isnan(f), np.nan, rows)


def solve_rows(rows, *, beta, loss, quantile, noise_std, bounds, **model):
    """Solve as the estimator does, which takes no weights."""
    loss = check_loss(loss, quantile).at_noise(noise_std)
    model = make_signal_model(rows[0], Settings(), loss=loss, bounds=check_bounds(bounds), **model)
    return model.solve_rows(rows, Run(), beta=beta)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # It is compared.
@pytest.mark.parametrize("seed", range(24))
def test_a_block_agrees_with_single_rows_and_with_cvxpy(seed, rng):
    f, settings = draw(seed)
    rows = mixed_rows(f, settings["positions"], rng)
    batch = solve_rows(rows, **settings)
    for index, row in enumerate(rows):
        alone = denoise(row, **settings)
        size = np.abs(alone.values).max()
        assert_allclose(batch.values[index], alone.values, rtol=0, atol=1e-10 * size)
        assert_array_equal(batch.diagnostics["knots"][index], alone.knots)
        assert batch.diagnostics["objective"][index] == pytest.approx(alone.objective, rel=1e-9)
        assert (batch.n_iter[index], batch.converged[index]) == (alone.n_iter, alone.converged)
    problem, _, _ = written_out(rows[-1], settings)
    optimum = problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    slack = 1e-7 * (1 + abs(optimum))
    assert batch.diagnostics["objective"][-1] == pytest.approx(optimum, abs=slack)
    assert batch.diagnostics["dual_gap"][-1] <= slack


@pytest.mark.parametrize(
    "settings",
    [
        QUANTILE,
        {"beta": 0.5, "loss": "huber", "noise_std": 0.3},
        {"beta": 0.5, "bounds": (-0.5, 0.5), "constraint": "convex"},
    ],
)
def test_rows_in_lanes_and_in_several_blocks_agree_with_the_function(settings, rng):
    rows = rng.standard_t(3, (43, 700)) * 10 ** rng.uniform(-1, 1, (43, 1))
    expected = [denoise(row, **settings).values for row in rows]
    assert_allclose(L1GradientFitDenoiser(**settings).fit_transform(rows), expected, atol=1e-10)


def test_a_fit_that_follows_far_values_leaves_those_of_another_row_drawn_in(rng):
    rows = rng.normal(size=(2, 100))
    rows[0, 50] = 1e15  # At its own size, it would leave the other samples no digit.
    rows[1, 50:54] = 1e5
    settings = {"beta": 0.7, "order": 1, "loss": "quantile"}
    values = L1GradientFitDenoiser(**settings).fit_transform(rows)
    assert_allclose(values[1, 50:54], 1e5)
    assert_allclose(values[0], denoise(rows[0], **settings).values, atol=1e-10)


def test_rows_that_stop_short_warn_and_leave_the_others_exact(rng):
    rows = rng.standard_t(2, (20, 60))
    exact = [denoise(row, **QUANTILE) for row in rows]
    most = min(result.n_iter for result in exact) - 3
    rows[:2] = 1.0
    estimator = L1GradientFitDenoiser(**QUANTILE, max_iter=most)
    with pytest.warns(ConvergenceWarning, match="of 20 rows, first on row 2"):
        values = estimator.fit_transform(rows)
    assert_array_equal(values[:2], 1.0)
    optima = np.array([result.objective for result in exact])[2:]
    assert (estimator.objective_[2:] - estimator.dual_gap_[2:] <= optima).all()
    assert (optima <= estimator.objective_[2:] * (1 + 1e-10)).all()


def test_the_memory_beyond_the_data_is_bounded(rng):
    rows = rng.normal(size=(1200, 100))
    estimator = L1GradientFitDenoiser(beta=1, bounds=(-1, 1)).fit(rows[:20])
    peaks = []
    for count in (200, 1200):
        tracemalloc.start()
        estimator.transform(rows[:count])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 3 * rows.nbytes
