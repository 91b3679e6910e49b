import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import InfConvolutionDenoiser, denoise, inf_convolution
from skdiffreg.datasets import make_doppler
from tests.denoising.signals import oracle
from tests.strategies import KINDS, make_signal


def sawtooth(seed):
    clean = np.arange(400) % 100 / 50
    return clean + np.random.default_rng(seed).normal(0, 0.1, 400), clean


@pytest.mark.parametrize(
    ("solver", "tol"), [("fast", 1e-9), ("alternating", 1e-4), ("cvxpy", 1e-6)]
)
@pytest.mark.parametrize("seed", range(8))
def test_within_tol_of_cvxpy(seed, solver, tol):
    rng = np.random.default_rng(seed)
    f, (beta1, beta2) = make_signal(KINDS[seed % 5], 40, rng), rng.uniform(0.2, [1, 4])
    model = {}
    if seed % 2:
        model["weights"] = rng.uniform(0.1, 3, 40) * (rng.random(40) > 0.2)
    if seed % 4 > 1:
        model["positions"] = np.cumsum(rng.uniform(0.2, 2, 40))
    result = inf_convolution(f, beta1=beta1, beta2=beta2, solver=solver, **model)
    optimum = oracle.inf_optimum(f, beta1, beta2, **model)
    u1, u2 = result.parts
    recomputed = oracle.objective(f - u1, u2, beta2, order=2, **model)
    recomputed += beta1 * np.abs(np.diff(u1)).sum()
    assert recomputed == pytest.approx(result.objective, rel=100 * tol if tol < 1e-4 else 1e-9)
    assert result.objective - optimum <= result.dual_gap <= tol * result.objective
    assert_allclose(u1 + u2, result.values, atol=1e-12)
    assert abs(u1.mean()) < 1e-12


@pytest.mark.parametrize("price", [1e3, 1e300])
def test_costly_jumps_leave_trend_filtering(price):
    f = make_doppler(200, random_state=0)[0]
    result, expected = inf_convolution(f, beta1=price, beta2=2), denoise(f, beta=2)
    assert_allclose(result, expected, atol=1e-7)
    assert_array_equal(result.knots, expected.knots)
    assert not result.parts[0].any()


@pytest.mark.parametrize(("beta1", "beta2"), [(0, 1), (1, 0), (0, 0)])
def test_a_free_part_takes_the_data(beta1, beta2):
    f = sawtooth(0)[0]
    result = inf_convolution(f, beta1=beta1, beta2=beta2)
    assert_allclose(result, f, atol=1e-14)
    assert np.ptp(result.parts[1 if beta1 == 0 else 0]) == 0


@pytest.mark.parametrize("f", [[2.0], [2.0, 5.0], [np.nan, 3.0, np.nan], [3.0] * 9])
def test_trivial_signals(f):
    assert_allclose(inf_convolution(f), np.nan_to_num(f, nan=3))


def test_auto_beats_both_single_orders_on_a_sawtooth():
    f, clean = sawtooth(0)
    error = np.mean((inf_convolution(f).values - clean) ** 2)
    assert error < 0.5 * min(np.mean((denoise(f, order=m).values - clean) ** 2) for m in (1, 2))


def test_auto_keeps_a_given_beta_and_ignores_units():
    f = sawtooth(1)[0]
    assert inf_convolution(f, beta2=7.0).beta2 == 7
    assert_allclose(
        inf_convolution(1e-7 * f + 1e-6).values, 1e-7 * inf_convolution(f).values + 1e-6
    )


@pytest.mark.parametrize("solver", ["fast", "alternating", "cvxpy"])
def test_stopping_short_warns_with_a_true_gap(solver):
    f = sawtooth(0)[0][:150]
    with pytest.warns(ConvergenceWarning):
        result = inf_convolution(f, beta1=0.5, beta2=5, solver=solver, max_iter=3)
    assert 0 < result.objective - oracle.inf_optimum(f, 0.5, 5) <= result.dual_gap


def test_decompose_matches_the_function():
    X = np.array([sawtooth(seed)[0] for seed in range(3)])
    model = InfConvolutionDenoiser(0.5, 5).fit(X)
    u1, u2 = model.decompose(X)
    assert_allclose(u1 + u2, model.transform(X))
    assert_allclose(u1[2], inf_convolution(X[2], beta1=0.5, beta2=5).parts[0])


@pytest.mark.parametrize("n", [4, 1000])
@pytest.mark.parametrize("noise", [0, 1e-10, 1e-7])
def test_a_line_that_fits_almost_exactly_is_proved(n, noise):
    rng, x = np.random.default_rng(0), np.arange(n)
    f, weights = np.linspace(1, 3, n) + rng.normal(0, noise, n), rng.integers(1, 4, n)
    result = inf_convolution(f, beta1=0.25, beta2=0.25, weights=weights)
    assert result.converged
    assert len(result.knots) == 0
    assert_allclose(result.values, np.polyval(np.polyfit(x, f, 1, w=weights**0.5), x), rtol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_counts_are_smoothed(seed):
    rate = np.repeat([0.1, 0.6], 150)
    result = inf_convolution(np.random.default_rng(seed).poisson(rate))
    assert np.sqrt(np.mean((result.values - rate) ** 2)) < 0.2
