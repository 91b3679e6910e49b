"""Rows spread over a real cluster of worker processes on this machine."""

import os

import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from skdiffreg import L1GradientFitDenoiser
from skdiffreg.datasets import make_doppler
from tests.estimators import X, each_estimator

pytestmark = pytest.mark.slow

WORKER_MEMORY = 700e6


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": WORKER_MEMORY}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        Client(cluster) as connection,
    ):
        assert os.getpid() not in connection.run(os.getpid).values()
        yield connection


@each_estimator
def test_transform_runs_on_the_workers(client, estimator):
    fitted = clone(estimator).fit(X)
    with get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        found = fitted.transform(X)
    assert stream.data
    assert_allclose(found, fitted.transform(X), rtol=1e-12)


def test_warnings_reach_the_user(client):
    with joblib.parallel_config(backend="dask"), pytest.warns(ConvergenceWarning, match="4 of 4"):
        L1GradientFitDenoiser(beta=1, max_iter=1).fit(X)


def test_columns_are_fitted_on_the_workers_and_their_warnings_come_back(client):
    table, model = np.sin(np.arange(600.0) ** 2).reshape(200, 3), L1GradientFitDenoiser(axis=0)
    table[50, 1] = 99
    with get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):  # noqa: SIM117
        with pytest.warns(UserWarning, match="lone spike"):
            found = clone(model).fit(table)
    assert stream.data
    with pytest.warns(UserWarning, match="lone spike"):
        assert_allclose(found.beta_, model.fit(table).beta_)


def test_grid_search(client):
    rows = np.array([make_doppler(200, random_state=seed)[0] for seed in range(6)])
    search = GridSearchCV(L1GradientFitDenoiser(), {"beta": [0.01, 1, 100]}, cv=3)
    with get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        found = clone(search).fit(rows).cv_results_["mean_test_score"]
    assert stream.data
    assert_allclose(found, search.fit(rows).cv_results_["mean_test_score"], rtol=1e-12)


def test_array_larger_than_the_cluster(client):
    rows = da.random.default_rng(0).normal(size=(200_000, 1000), chunks=(2000, -1))
    assert rows.nbytes > 2 * WORKER_MEMORY
    fitted = L1GradientFitDenoiser(beta=1e3, order=1).fit(rows[:5].compute())
    # So large a beta leaves each row's mean.
    error = rows.map_blocks(fitted.transform, meta=np.empty((0, 0))) - rows.mean(axis=1)[:, None]
    assert abs(error).max().compute() < 1e-12
