"""The paper's algorithm, and the agreement of the two solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import orthogonal_mp

from skdiffreg import green_omp, inpaint
from skdiffreg.operators import difference_matrix, green_matrix
from tests.approximation.models import MODELS, PAPER, best_fit, operator, walk


@pytest.mark.parametrize("solver", ["fast", "dense"])
@pytest.mark.parametrize(("boundary", "order"), PAPER)
def test_algorithm_4_1_is_orthogonal_matching_pursuit(boundary, order, solver):
    signal, columns = walk(120), green_matrix(120, order, boundary)
    norms = np.linalg.norm(columns, axis=0)
    g = orthogonal_mp(columns / norms, signal - signal.mean(), n_nonzero_coefs=6) / norms
    found = green_omp(
        signal, 6, order=order, boundary=boundary, zero_sum=False, refine=None, solver=solver
    )
    assert_array_equal(found.knots, np.flatnonzero(g))
    assert_allclose(found.coef, g, rtol=1e-6)
    assert_allclose(found.values, signal.mean() + columns @ g, atol=1e-6)


@pytest.mark.parametrize(("boundary", "order"), PAPER)
def test_the_solvability_condition_enters_in_the_last_step(boundary, order):
    signal, options = walk(60), {"order": order, "boundary": boundary, "refine": None}
    found = green_omp(signal, 7, **options)
    assert_array_equal(found.knots, green_omp(signal, 7, zero_sum=False, **options).knots)
    assert_allclose(found.values, best_fit(signal, found.knots, order, boundary), atol=1e-8)
    assert_allclose(operator(60, order, boundary) @ found.values, found.coef, atol=1e-10)


@pytest.mark.parametrize("refine", [None, "prune", "exchange"])
@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_both_solvers_choose_the_same_knots(boundary, order, refine):
    rng, half = np.random.default_rng(order), walk(25)
    t = np.linspace(-1, 1, 61)
    weights = rng.integers(0, 4, 70)
    cases = [
        (walk(300), 9, {}),
        (walk(90, 1), 20, {"zero_sum": False}),
        (walk(70, 2), 5, {"weights": weights, "positions": rng.integers(0, 200, 70)}),
        (np.r_[half, half[::-1]], 5, {}),
        (np.r_[half, -half[::-1]], 4, {"zero_sum": False}),
        (np.cos(7 * t), 3, {}),
        (1.0 * (np.abs(t) < 0.3), 2, {}),
    ]
    for signal, n_knots, options in cases:
        options |= {"order": order, "boundary": boundary, "refine": refine}
        fast, dense = (green_omp(signal, n_knots, solver=s, **options) for s in ("fast", "dense"))
        assert_array_equal(fast.knots, dense.knots)
        assert_allclose(fast.values, dense.values, atol=1e-7)
        assert_allclose(fast.coef, dense.coef, atol=1e-7 * np.abs(fast.coef).max())


def test_the_laplace_solution_is_the_linear_spline_that_inpaint_rebuilds():
    found = green_omp(walk(200), 9)
    spline = np.interp(np.arange(200), found.knots, found.values[found.knots])
    assert_allclose(found.values, spline, atol=1e-10)
    assert_allclose(inpaint(found.values, found.coef != 0), spline, atol=1e-10)


@pytest.mark.parametrize(("boundary", "order"), PAPER)
@pytest.mark.parametrize("knots", [[0], [29], [0, 1], [3, 28, 29], [5, 6, 7, 20], range(30)])
def test_inpaint_solves_equation_3_14(boundary, order, knots):
    signal, known = walk(30), np.isin(np.arange(30), knots)
    system = np.diag(known) - np.diag(~known) @ operator(30, order, boundary)
    found = inpaint(np.where(known, signal, np.nan), known, order=order, boundary=boundary)
    assert_allclose(found, np.linalg.solve(system, known * signal), atol=1e-8)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_uneven_positions_follow_the_difference_matrix(order):
    x = np.cumsum(np.random.default_rng(0).uniform(0.1, 9, 50))
    found = green_omp(walk(50), 4, order=order, boundary="free", positions=x)
    differences = difference_matrix(50, order, positions=x) @ found.values
    assert_allclose(differences, found.coef[(order + 1) // 2 : 50 - order // 2], atol=1e-10)


def test_the_matrix_of_a_line_gives_what_its_boundary_gives():
    signal, options = walk(50), {"zero_sum": False, "refine": None}
    found = green_omp(signal, 6, difference_matrix=operator(50, 4, "periodic"), **options)
    expected = green_omp(signal, 6, order=4, boundary="periodic", **options)
    assert_allclose(found.values, expected.values, atol=1e-8)


def test_sources_on_a_graph_are_recovered():
    line, identity = operator(6, 2, "neumann"), np.eye(6)
    L, g = np.kron(line, identity) + np.kron(identity, line), np.zeros(36)
    g[[4, 13, 33]] = 2, -3, 1
    found = green_omp(np.linalg.pinv(L) @ g + 7, 3, difference_matrix=L)
    assert_allclose(found.coef, g, atol=1e-9)
    with pytest.raises(ValueError, match="no spline"):
        found.to_spline()


def test_the_reference_says_when_it_has_lost_its_digits():
    positions = np.r_[np.arange(20), 1e6 + np.arange(20)]
    with pytest.warns(ConvergenceWarning, match="solver='fast'"):
        found = green_omp(walk(40), 40, order=4, positions=positions, solver="dense")
    assert not found.converged


def test_the_fast_solver_says_when_it_has_lost_its_digits():
    positions = np.cumsum(10 ** np.random.default_rng(0).uniform(-11, 0, 50))
    with pytest.warns(ConvergenceWarning, match="nearly coincide"):
        found = green_omp(walk(50), 50, order=4, positions=positions)
    assert not found.converged


def test_pausing_for_ctrl_c_after_every_step_changes_nothing(monkeypatch):
    expected = green_omp(walk(200), 9)
    monkeypatch.setattr("skdiffreg.approximation._pursuit.fast._CALL_SIZE", 0)
    found = green_omp(walk(200), 9)
    assert_array_equal(found.values, expected.values)
    assert found.n_iter == expected.n_iter
