"""Additive trend filtering against a cvxpy model written here, and against `denoise`."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import TrendFilterRegressor, denoise
from skdiffreg.operators import difference_matrix

RNG = np.random.default_rng(1)
X = RNG.integers(0, [25, 12, 2], (90, 3)) * [0.3, 40, 1]
X[:, 1] += 20 * np.floor(X[:, 0])  # Correlated features are what stalls backfitting.
CLEAN = np.sin(X[:, 0]) + np.abs(X[:, 1] / 200 - 1) + X[:, 2]
Y, COUNTS = CLEAN + 0.3 * RNG.standard_t(3, 90), RNG.poisson(np.exp(CLEAN / 2))
WEIGHTS, DELTA, LEVEL = RNG.uniform(0.5, 2, 90), 1.345 * 0.3, 0.3
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def stated_problem(beta, order, loss, shapes, bounds):
    """Return the objective, its constraints, and the variables of the intercept and the curves."""
    fit = intercept = cp.Variable()
    cost, constraints, curves = 0, [], []
    for x, shape in zip(X.T, shapes, strict=True):
        nodes, node_of_row = np.unique(x, return_inverse=True)
        u, scaled = cp.Variable(len(nodes)), nodes / np.ptp(nodes)
        fit, curves = fit + u[node_of_row], [*curves, (nodes, u)]
        if len(nodes) > order:
            cost += beta * cp.norm1(difference_matrix(len(nodes), order, positions=scaled) @ u)
        if shape:
            level, sign = SHAPES[shape]
            constraints.append(
                sign * difference_matrix(len(nodes), level, positions=scaled) @ u >= 0
            )
    if bounds:
        low, high = np.log(bounds) if loss == "poisson" else bounds
        constraints += [fit >= low, fit <= high]
    losses = {
        "squared": (Y - fit) ** 2 / 2,
        "huber": cp.huber(Y - fit, DELTA) / 2,
        "quantile": cp.maximum(LEVEL * (Y - fit), (LEVEL - 1) * (Y - fit)),
        "poisson": cp.exp(fit) - cp.multiply(COUNTS, fit),
    }
    return cost + WEIGHTS @ losses[loss], constraints, intercept, curves


def fit(beta, order, loss, shapes=None, bounds=None, **options):
    level = LEVEL if loss == "quantile" else 0.5
    regressor = TrendFilterRegressor(
        beta, order, loss=loss, quantile=level, constraint=shapes, bounds=bounds, noise_std=0.3
    )
    return regressor.set_params(**options).fit(X, COUNTS if loss == "poisson" else Y, WEIGHTS)


@pytest.mark.parametrize("loss", ["squared", "huber", "quantile", "poisson"])
@pytest.mark.parametrize(
    ("beta", "order", "shapes", "bounds"),
    [
        (1, 1, [None, "increasing", None], None),
        (0.05, 2, [None] * 3, None),
        (0.05, 2, ["decreasing", "convex", "increasing"], (0.5, 2)),
        (0.002, 3, [None, "concave", None], None),
        (1e-4, 4, [None] * 3, None),
    ],
)
def test_the_stated_objective_is_minimised(loss, beta, order, shapes, bounds):
    cost, constraints, intercept, curves = stated_problem(beta, order, loss, shapes, bounds)
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    fitted = fit(beta, order, loss, shapes, bounds)
    intercept.value = fitted.intercept_
    for (nodes, u), spline in zip(curves, fitted.splines_, strict=True):
        u.value = spline(nodes)
    assert fitted.objective_ == pytest.approx(cost.value, rel=1e-8)
    assert all(np.max(constraint.violation()) < 1e-8 for constraint in constraints)
    assert fitted.objective_ == pytest.approx(optimum, rel=1e-5)
    assert fitted.objective_ - fitted.dual_gap_ <= optimum + 1e-7 * abs(optimum)

    with pytest.warns(ConvergenceWarning, match="stopped short"):
        early = fit(beta, order, loss, shapes, bounds, max_iter=1)
    assert early.objective_ - early.dual_gap_ <= fitted.objective_ < early.objective_


@pytest.mark.parametrize(
    ("beta", "order", "loss", "shapes", "bounds"),
    [
        (0.05, 2, "huber", "increasing", (0, 2)),
        (0.01, 3, "poisson", None, None),
        (0.1, 1, "squared", [None, "convex", None], None),
        (0, 1, "quantile", "increasing", None),
    ],
)
def test_the_reference_agrees(beta, order, loss, shapes, bounds):
    fast, slow = (
        fit(beta, order, loss, shapes, bounds, solver=s, tol=1e-5) for s in ("fast", "cvxpy")
    )
    assert fast.objective_ == pytest.approx(slow.objective_, abs=1e-3)
    assert slow.objective_ - slow.dual_gap_ <= fast.objective_ + 1e-6


@pytest.mark.parametrize("beta", ["auto", 0.1])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_one_feature_is_denoise(beta, order):
    y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.3, 90)
    fitted = TrendFilterRegressor(beta, order).fit(X[:, :1], y)
    expected = denoise(y, beta=beta, order=order, positions=X[:, 0] / np.ptp(X[:, 0]))
    assert_allclose(fitted.predict(X[:, :1]), expected.values, atol=1e-8)
    assert_allclose(fitted.knots_[0], X[expected.knots, 0])
    padded = TrendFilterRegressor(expected.beta, order, tol=1e-10).fit(X * [1, 0, 0], y)
    assert_allclose(padded.predict(X * [1, 0, 0]), expected.values, atol=1e-4)


def test_units_and_a_steep_line_change_nothing():
    plain = TrendFilterRegressor().fit(X, Y)
    features, line = X * [1e-9, 1e9, 1] + [0, 1e10, 0], 1e5 * X[:, 0]
    moved = TrendFilterRegressor().fit(features, 1e-20 * (Y + line))
    # The search ranks rough fits, so its beta may differ a little.
    assert_allclose(1e20 * moved.predict(features) - line, plain.predict(X), atol=0.05)


@pytest.mark.parametrize("loss", ["huber", "quantile"])
@pytest.mark.parametrize("size", [50, 1e20])
def test_automatic_robust_fits_ignore_outliers(loss, size):
    rng = np.random.default_rng(2)
    features = rng.random((400, 3))
    clean = np.sin(6 * features[:, 0]) + np.abs(4 * features[:, 1] - 2)
    y = clean + rng.normal(0, 0.2, 400)
    spoilt = y + size * (rng.random(400) < 0.05)

    def error(targets, **options):
        fitted = TrendFilterRegressor(**options).fit(features, targets)
        return np.sqrt(np.mean((fitted.predict(features) - clean) ** 2))

    assert error(spoilt, loss=loss) < 1.6 * error(y) < 0.1 * error(spoilt)


@pytest.mark.parametrize("loss", ["squared", "huber", "quantile", "poisson"])
@pytest.mark.parametrize("value", [0, 3])
def test_constant_targets(loss, value):
    fitted = TrendFilterRegressor(loss=loss).fit(X, np.full(90, value))
    assert_allclose(fitted.predict(X), value, atol=1e-8)


def test_shapes_by_name():
    table = pd.DataFrame(X, columns=["a", "b", "c"])
    named = TrendFilterRegressor(0.1, constraint={"b": "convex"}).fit(table, Y)
    listed = TrendFilterRegressor(0.1, constraint=[None, "convex", None]).fit(X, Y)
    assert_allclose(named.predict(table), listed.predict(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": ["convex"]}, "constraint has 1 entries, but X has 3"),
        ({"constraint": {"d": "convex"}}, "names 'd', which is no feature"),
        ({"constraint": "rising"}, "constraint must be one of"),
        ({"loss": "poisson"}, "needs counts"),
        ({"period": 7}, "period must say whose it is"),
        ({"order": 5}, "limited to 4"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        TrendFilterRegressor(**options).fit(X, Y)


def test_weights_of_one_size_change_nothing():
    rows = np.unique(X, axis=0, return_index=True)[1]
    plain = TrendFilterRegressor().fit(X[rows], Y[rows])
    heavy = TrendFilterRegressor().fit(X[rows], Y[rows], np.full(len(rows), 1000))
    assert_allclose(heavy.predict(X), plain.predict(X), atol=1e-6)
