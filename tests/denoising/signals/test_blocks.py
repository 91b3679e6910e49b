"""Rows that are solved together get what each gets alone, whatever else is in their block."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import InfConvolutionDenoiser, L1GradientFitDenoiser, denoise, inf_convolution
from skdiffreg._core.objective.bounds import check_bounds
from skdiffreg._core.objective.losses import check_loss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving import blocks
from skdiffreg._core.solving.settings import Settings
from skdiffreg.denoising._signals.inf_convolution.model import make_signal_inf_model
from skdiffreg.denoising._signals.model import make_signal_model
from tests.denoising.signals import oracle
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
def test_rows_in_lanes_and_in_several_blocks_agree_with_the_function(settings, rng, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_SAMPLES", 23 * 700)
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


def test_rows_that_lie_far_within_hubers_delta_are_proved_as_squares(rng):
    rows = rng.normal(size=(3, 50)) * [[1e10], [1e-120], [1e-300]]
    values = L1GradientFitDenoiser(beta=1e-120, loss="huber", noise_std=1e10).fit_transform(rows)
    for row, found in zip(rows[1:], values[1:], strict=True):
        expected = denoise(row, beta=1e-120).values
        assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(row).max())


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


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # It is compared.
@pytest.mark.parametrize("seed", range(6))
def test_a_block_of_inf_convolutions_agrees_with_single_rows_and_with_cvxpy(seed, rng):
    f = rng.normal(size=30)
    f[[0, 11, 12][: seed % 4]] = np.nan
    sampling = {
        "weights": rng.uniform(0.2, 4, 30) if seed % 2 else None,
        "positions": np.cumsum(rng.uniform(0.2, 2, 30)) if seed % 3 else None,
    }
    rows, beta1, beta2 = mixed_rows(f, sampling["positions"], rng), 0.2 + seed / 10, 0.5
    model = make_signal_inf_model(f, Settings(), **sampling)
    batch = model.solve_rows(rows, Run(), beta1, beta2)
    for index, row in enumerate(rows):
        alone = inf_convolution(row, beta1=beta1, beta2=beta2, **sampling)
        size = np.abs(alone.values).max()
        assert_allclose(batch.values[index], alone.values, rtol=0, atol=1e-10 * size)
        assert_array_equal(batch.diagnostics["knots"][index], alone.knots)
        assert (batch.n_iter[index], batch.converged[index]) == (alone.n_iter, alone.converged)
    sampling["weights"] = np.where(np.isnan(f), 0, sampling["weights"] if seed % 2 else 1.0)
    optimum = oracle.inf_optimum(rows[-1], beta1, beta2, **sampling)
    assert batch.diagnostics["objective"][-1] == pytest.approx(optimum, rel=1e-8)
    assert batch.diagnostics["dual_gap"][-1] <= 1e-12 * optimum


def test_inf_convolutions_that_stop_short_warn_but_lines_need_no_step(rng):
    rows = np.vstack([np.linspace(0, 1, 40), rng.normal(size=(2, 40))])
    with pytest.warns(ConvergenceWarning, match="2 of 3 rows, first on row 1"):
        values = InfConvolutionDenoiser(0.2, 0.5, max_iter=2).fit_transform(rows)
    assert_allclose(values[0], rows[0], atol=1e-14)


@pytest.mark.parametrize("betas", [(1e-9, 1e3), (1e3, 1e-9), (1e-60, 1e60)])
def test_inf_convolution_is_proved_with_betas_far_apart(betas, rng):
    f = rng.normal(size=200)
    result = inf_convolution(f, beta1=betas[0], beta2=betas[1])
    assert result.converged
    # The cheap part takes the data, less the line that makes its steps the smallest.
    steps = np.diff(f)
    jumps = steps - np.median(steps) if betas[0] < betas[1] else np.diff(steps)
    assert result.objective == pytest.approx(min(betas) * np.abs(jumps).sum(), rel=1e-6, abs=0)


def test_the_memory_beyond_the_data_is_bounded(rng):
    rows = rng.normal(size=(2100, 100))
    model = make_signal_model(rows[0], Settings(), alpha=0, order=2, bounds=(-1, 1))
    model.solve_rows(rows[:20], Run(), beta=1.0)  # Compiling takes memory too.
    peaks = []
    for count in (700, 2100):
        tracemalloc.start()
        model.solve_rows(rows[:count], Run(diagnostics=False), beta=1.0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 3 * rows.nbytes
