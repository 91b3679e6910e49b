"""Every solver against cvxpy, and every gap against the true error."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import denoise, inf_convolution
from skdiffreg.datasets import make_ramps_and_edges
from skdiffreg.metrics import snr
from tests.denoising.images.objective import GREY, KINDS, inf_objective, objective


def check_certificate(result, found, optimum):
    assert result.objective == pytest.approx(found, rel=1e-10)
    assert found - optimum <= result.dual_gap


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("order", "alpha"), [(1, 0), (1, 1.2), (2, 0), (2, 1.2)])
def test_fast_solver_is_within_tol_of_cvxpy(kind, order, alpha):
    image, options = KINDS[kind]
    model = {"beta": 40, "order": order, "alpha": alpha, **options}
    reference = denoise(image.astype(float), solver="cvxpy", **model)
    optimum = objective(image, reference.values, **model)
    assert reference.dual_gap < 1e-8 * optimum
    for tol in (None, 1e-6):
        result = denoise(image, tol=tol, **model)
        assert result.values.dtype == image.dtype
        check_certificate(result, objective(image, result.values, **model), optimum)
        assert result.dual_gap <= (tol or 1e-4) * optimum
    for max_iter in (1, 7):
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            result = denoise(image, max_iter=max_iter, **model)
        assert (result.n_iter, result.converged) == (max_iter, False)
        check_certificate(result, objective(image, result.values, **model), optimum)


@pytest.mark.parametrize(("alpha", "beta"), [(1e-9, 30), (100, 3000), (1e6, 3e7), (0, 1500)])
@pytest.mark.parametrize("order", [1, 2])
def test_any_alpha_and_strong_smoothing(order, alpha, beta):
    model = {"beta": beta, "order": order, "alpha": alpha}
    optimum = objective(GREY, denoise(GREY, solver="cvxpy", **model).values, **model)
    result = denoise(GREY, **model)
    check_certificate(result, objective(GREY, result.values, **model), optimum)


@pytest.mark.parametrize("kind", ["grey", "colour"])
@pytest.mark.parametrize(("order", "alpha"), [(1, 0), (2, 1.2)])
def test_algorithm_3_1_reaches_the_same_optimum(kind, order, alpha):
    image, options = KINDS[kind]
    model = {"beta": 30, "order": order, "alpha": alpha, **options}
    optimum = denoise(image, tol=1e-9, **model).objective
    result = denoise(image, solver="chambolle", **model)
    check_certificate(result, objective(image, result.values, **model), optimum)


@pytest.mark.parametrize("kind", KINDS)
def test_inf_convolution_is_within_tol_of_cvxpy(kind):
    image, options = KINDS[kind]
    model = {"beta1": 20, "beta2": 30, **options}
    reference = inf_convolution(image.astype(float), solver="cvxpy", **model)
    optimum = inf_objective(image, reference.parts, **model)
    result = inf_convolution(image, **model)
    check_certificate(result, inf_objective(image, result.parts, **model), optimum)
    assert result.dual_gap <= 1e-4 * optimum
    np.testing.assert_array_equal(result.values, result.parts[0] + result.parts[1])
    np.testing.assert_allclose(result.parts[0].mean(axis=(0, 1)), 0, atol=1e-4)
    with pytest.warns(ConvergenceWarning):
        early = inf_convolution(image, max_iter=15, **model)
    check_certificate(early, inf_objective(image, early.parts, **model), optimum)


@pytest.mark.parametrize(
    ("beta1", "beta2", "solver"),
    [(20, 30, "alternating"), (35, 10, "fast"), (2, 250, "fast"), (2, 150, "fast")],
    ids=["alternating", "no jumps", "no bends", "almost no bends"],
)
def test_other_routes_of_inf_convolution(beta1, beta2, solver):
    model = {"beta1": beta1, "beta2": beta2}
    optimum = inf_convolution(GREY, solver="cvxpy", **model).objective
    result = inf_convolution(GREY, solver=solver, **model)
    check_certificate(result, inf_objective(GREY, result.parts, **model), optimum)


def test_reference_says_when_it_stops_short():
    with pytest.warns(ConvergenceWarning, match="solver='fast'"):
        denoise(GREY, beta=30, solver="cvxpy", max_iter=2)


def test_table_1_gradient_fit_gains_2_db_at_order_2():
    noisy, clean = make_ramps_and_edges(random_state=0)
    plain, fitted = (denoise(noisy, beta=50, order=2, alpha=alpha) for alpha in (0, 1.2))
    assert snr(clean, fitted) >= snr(clean, plain) + 2
