"""Every loss, shape and bound against the problem written out for cvxpy."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdiffreg import denoise
from tests.denoising.signals import oracle

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
LOSSES = ["squared", "huber", "quantile", "poisson"]


def draw(seed):
    """Return a signal and a random combination of settings."""
    rng = np.random.default_rng(seed)
    n, loss = rng.integers(8, 50), LOSSES[seed % 4]
    x = [np.arange(n), rng.permutation(n) + rng.uniform(0, 0.7, n), rng.integers(0, n, n)][seed % 3]
    clean = 3 + 2 * np.sin(rng.uniform(0, 6) + 4 * x / n)
    f = rng.poisson(clean**2 / 6) * 1.0 if loss == "poisson" else clean + rng.standard_t(2, n) / 3
    f = f.round() if rng.random() < 0.2 else f
    if rng.random() < 0.4:
        f[rng.choice([0, 1, n - 1, *range(n)], 3)] = np.nan
    shapes = [None, None, *SHAPES][: 4 if loss == "poisson" else 6]
    return f, {
        "beta": 0.0 if rng.random() < 0.1 else 10 ** rng.uniform(-1.5, 2),
        "order": int(rng.integers(1, 5)),
        "loss": loss,
        "quantile": rng.choice([0.05, 0.5, 0.8]) if loss == "quantile" else 0.5,
        "constraint": shapes[rng.integers(len(shapes))],
        "bounds": [None, None, (2.1, None), (None, 3.7), (1.3, 4.1)][rng.integers(5)],
        "alpha": rng.choice([0, 1.5]) if loss == "squared" else 0,
        "weights": rng.uniform(0.2, 4, n) if rng.random() < 0.5 else None,
        "positions": x if seed % 3 else None,
        "noise_std": 10 ** rng.uniform(-2, 0),
    }


def written_out(f, settings):
    """Return the cvxpy problem, its variable, and each sample's node."""
    import cvxpy as cp

    positions, weights, loss = (settings[name] for name in ("positions", "weights", "loss"))
    x, node = np.unique(np.arange(len(f)) if positions is None else positions, return_inverse=True)
    w = np.where(np.isnan(f), 0, 1 if weights is None else weights)
    f, v, q = np.nan_to_num(f), cp.Variable(len(x)), settings["quantile"]
    r, delta = f - v[node], 1.345 * settings["noise_std"]
    cost = {
        "squared": w @ cp.square(r) / 2,
        "huber": cp.sum(cp.huber(cp.multiply(np.sqrt(w), r), delta)) / 2,
        "quantile": w @ cp.maximum(q * r, (q - 1) * r),
        "poisson": w[w > 0] @ cp.exp(v[node[w > 0]]) - (w * f) @ v[node],
    }[loss]
    totals = np.bincount(node, w)
    if settings["alpha"]:
        edges = settings["alpha"] * np.minimum(totals[1:], totals[:-1]) / np.diff(x)
        means = np.bincount(node, w * f) / np.maximum(totals, 1e-300)
        cost += edges @ cp.square(cp.diff(means - v)) / 2
    if len(x) > settings["order"]:
        cost += settings["beta"] * cp.norm1(differences(x, settings["order"]) @ v)
    link = np.log if loss == "poisson" else float
    low, high = settings["bounds"] or (None, None)
    rules = [v >= link(low)] if low else []
    rules += [v <= link(high)] if high else []
    if settings["constraint"]:
        level, sign = SHAPES[settings["constraint"]]
        rules.append(sign * differences(x, level) @ v >= 0)
    return cp.Problem(cp.Minimize(cost), rules), v, node


def differences(x, order):
    return oracle.matrices(len(x), order, positions=x)[1]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(72))
def test_objective_matches_cvxpy_and_the_gap_is_a_bound(seed):
    f, settings = draw(seed)
    problem, v, node = written_out(f, settings)
    optimum = problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    result, slack = denoise(f, **settings), 1e-7 * (1 + abs(optimum))
    assert result.objective == pytest.approx(optimum, abs=slack)

    # The objective is that of `values`, which keep the limits and bend only at the knots.
    values = np.bincount(node, result.values) / np.bincount(node)
    v.value = np.log(np.maximum(values, 1e-300)) if settings["loss"] == "poisson" else values
    assert all(np.max(rule.violation()) < 1e-11 for rule in problem.constraints)
    if values.min() > 1e-300 or settings["loss"] != "poisson":
        assert problem.objective.value == pytest.approx(optimum, abs=slack)
        x = np.arange(len(f)) if settings["positions"] is None else settings["positions"]
        assert_allclose(result.at(x), result.values, atol=1e-8)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        early = denoise(f, **settings, max_iter=2)
    assert len(caught) == (not early.converged)
    assert early.objective - early.dual_gap - slack <= optimum <= early.objective + slack


@pytest.mark.parametrize("seed", range(100, 112))
def test_the_reference_agrees_and_proves_it(seed):
    f, settings = draw(seed)
    fast, slow = denoise(f, **settings), denoise(f, **settings, solver="cvxpy")
    assert slow.objective == pytest.approx(fast.objective, rel=1e-6, abs=1e-8)
    assert slow.objective - slow.dual_gap <= fast.objective + 1e-12 * abs(fast.objective)
