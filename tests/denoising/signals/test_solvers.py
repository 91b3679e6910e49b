import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import beta_max, denoise
from skdiffreg.datasets import make_doppler
from skdiffreg.denoising._signals.problem import make_problem
from skdiffreg.denoising._signals.solvers import active_set, taut_string
from tests.denoising.signals import oracle
from tests.strategies import KINDS, make_signal


@pytest.mark.parametrize("order", range(1, 7))
@pytest.mark.parametrize("seed", range(16))
def test_never_above_cvxpy(order, seed):
    rng = np.random.default_rng([order, seed])
    n = int(rng.integers(order + 2, 400 // order))
    f = make_signal(KINDS[seed % 6], n, rng)
    model = {"order": order, "alpha": rng.choice([0, 0.1, 1.2, 30])}
    if seed % 2:
        model["weights"] = rng.uniform(0.1, 3, n) * (rng.random(n) > 0.2)
    if seed % 4 > 1:
        model["positions"] = np.cumsum(rng.uniform(0.2, 2, n))
    beta = beta_max(f, **model) * 10 ** rng.uniform(-order - 1, 0.1) + 1e-9
    result, optimum = denoise(f, beta=beta, **model), oracle.optimum(f, beta, **model)
    recomputed = oracle.objective(f, result.values, beta, **model)
    assert recomputed <= optimum * (1 + 1e-7) + 1e-14
    assert result.objective == pytest.approx(recomputed, rel=1e-7, abs=1e-14)
    assert 0 <= result.dual_gap <= (1e-9 if order < 5 else 1e-7) * result.objective + 1e-20


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("max_iter", [1, 2, 4, 6])
def test_gap_bounds_the_error_of_an_unfinished_solve(order, max_iter):
    f = make_doppler(300, random_state=0)[0]
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        result = denoise(f, beta=1, alpha=0.5, order=order, max_iter=max_iter)
    error = result.objective - oracle.optimum(f, 1, alpha=0.5, order=order)
    assert not result.converged
    assert 0 < error <= result.dual_gap


def test_a_loose_tol_stops_early():
    f = make_doppler(30_000, random_state=0)[0]
    loose, exact = denoise(f, beta=10, tol=0.01), denoise(f, beta=10)
    assert loose.n_iter < exact.n_iter
    assert loose.objective - exact.objective <= loose.dual_gap <= 0.01 * loose.objective


@pytest.mark.parametrize("order", [1, 2])
def test_unreachable_tol_warns_and_still_solves(order):
    f = make_doppler(200, random_state=0)[0]
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        result = denoise(f, beta=1, order=order, tol=1e-30)
    oracle.assert_optimal(f, result.values, 1, order=order)


def test_an_inaccurate_reference_says_so():
    f = make_doppler(3000, random_state=0)[0]
    with pytest.warns(ConvergenceWarning, match="reference ended inaccurate"):
        slow = denoise(f, beta=1e10, order=5, solver="cvxpy")
    assert not slow.converged
    assert (
        slow.objective - slow.dual_gap <= denoise(f, beta=1e10, order=5).objective < slow.objective
    )


@pytest.mark.parametrize(("order", "beta"), [(1, 0.2), (2, 0.1), (2, 3), (4, 1)])
def test_windows_change_nothing(order, beta, monkeypatch):
    f = make_doppler(30_000 * (1 + (beta > 1) * 2), random_state=0)[0]
    windowed = denoise(f, beta=beta, order=order, alpha=0.3)
    assert len(windowed.knots) > active_set._CACHED_KNOTS
    monkeypatch.setattr(active_set, "_CACHED_KNOTS", len(f))
    whole = denoise(f, beta=beta, order=order, alpha=0.3)
    assert_array_equal(windowed.knots, whole.knots)
    assert_allclose(windowed, whole, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_safety_net_finishes_what_the_passes_leave(order, monkeypatch):
    f = make_doppler(200, random_state=0)[0]
    f[50:60] = np.nan
    exact = denoise(f, beta=2, order=order, alpha=1)
    monkeypatch.setattr(active_set, "_MAX_PASSES", 2)
    rescued = denoise(f, beta=2, order=order, alpha=1)
    assert rescued.objective == pytest.approx(exact.objective, rel=1e-9)
    assert_array_equal(rescued.knots, exact.knots)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("beta", [1e-8, 1e-2, 1e3])
def test_long_flat_run_beside_noise(order, beta):
    f = np.concatenate([np.zeros(8000), make_doppler(500, random_state=0)[0]])
    result = denoise(f, beta=beta, order=order)
    assert result.dual_gap <= 1e-9 * result.objective
    assert_allclose(result.values[:1000], 0, atol=1e-6 * beta + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
@pytest.mark.parametrize(("noise", "beta"), [(0, 0.5), (0, 20), (0.01, 20), (0.1, 100)])
def test_order_1_on_smooth_data_where_it_keeps_a_hull(noise, beta, unit):
    rng = np.random.default_rng(0)
    f = np.sin(np.linspace(0, 7, 1000)) + rng.normal(0, noise, 1000)
    weights, pools, u = rng.uniform(0.1, 3, 1000), np.zeros((1001, 3)), np.empty(1000)
    taut_string._pull_string(f, unit * weights, float(unit * beta), pools, u)
    assert pools.any()
    oracle.assert_optimal(f, u, beta, order=1, weights=weights)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_knots_are_the_nonzero_differences(order):
    result = denoise(make_doppler(200, random_state=2)[0], beta=2, order=order)
    nonzero = np.flatnonzero(np.abs(np.diff(result.values, order)) > 1e-11)
    assert_array_equal(result.knots, nonzero + int(np.ceil(order / 2)))


@pytest.mark.parametrize("n", [1, 2, 3])
def test_rows_no_longer_than_the_order_are_unchanged(n):
    assert_array_equal(denoise([4.0, -1, 9][:n], order=3, beta=5), [4, -1, 9][:n])


def test_long_gaps_at_the_ends_continue_the_polynomial():
    t = np.linspace(-20, 20, 4001)
    cubic = t**3 - t
    assert_allclose(denoise(np.where(abs(t) < 1, cubic, np.nan), order=4, beta=1), cubic, atol=1e-7)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_warm_start_saves_passes_and_changes_nothing(order):
    rng = np.random.default_rng(order)
    f = make_doppler(1000, random_state=0)[0]
    first = active_set.ActiveSet(make_problem(f[None], None, None, order, solve_gaps=True))
    first.solve(3)
    moved, weights = 5 * f + rng.normal(0, 1e-3, 1000), rng.uniform(0.99, 1.01, 1000)
    problem = make_problem(moved[None], weights, None, order, solve_gaps=True)
    warm, cold = (active_set.ActiveSet(problem, start=start).solve(15) for start in (first, None))
    assert_allclose(warm.values, cold.values, atol=1e-9)
    assert warm.n_iter[0] < cold.n_iter[0] / 2


@pytest.mark.parametrize(("order", "beta"), [(2, 1), (3, 1), (4, 10), (6, 100)])
def test_the_first_guess_saves_passes_and_changes_nothing(order, beta, monkeypatch):
    f = make_doppler(4000, random_state=1)[0]
    guessed = denoise(f, beta=beta, order=order)
    monkeypatch.setattr(active_set, "guess_jumps", lambda *arguments: None)
    plain = denoise(f, beta=beta, order=order)
    assert_array_equal(guessed.knots, plain.knots)
    assert_allclose(guessed, plain, atol=1e-8)
    assert guessed.n_iter < 0.75 * plain.n_iter
