"""Living in a process: threads, forks, interrupts, imports, limits and other workers."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from skdiffreg import compare_solvers
from tests.estimators import X, each_estimator

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals and rlimits")


def run_python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@each_estimator
def test_one_fitted_estimator_serves_many_threads(estimator):
    fitted = clone(estimator).fit(X)
    inputs = [np.roll(X, shift, axis=1) for shift in range(24)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(fitted.transform, inputs))
    assert_array_equal(found, [fitted.transform(rows) for rows in inputs])


@each_estimator
def test_n_jobs_and_verbose_change_nothing(estimator, capsys):
    rows = np.vstack([np.roll(X, shift, axis=1) for shift in range(6)])
    serial, parallel = clone(estimator), clone(estimator).set_params(n_jobs=2, verbose=1)
    expected = serial.fit_transform(rows)
    assert capsys.readouterr().err == ""
    assert_array_equal(parallel.fit_transform(rows), expected)
    assert_array_equal(parallel.objective_, serial.objective_)
    assert "24/24" in capsys.readouterr().err


@each_estimator
def test_compare_solvers(estimator):
    comparison = compare_solvers(estimator, X)
    assert comparison.fast_objective == pytest.approx(comparison.reference_objective, rel=1e-4)
    assert comparison.max_difference < 0.2
    assert [line.split()[0] for line in str(comparison).splitlines()] == [
        "solver",
        "fast",
        comparison.reference,
        "speedup",
    ]
    assert not hasattr(estimator, "n_iter_")


@posix_only
def test_fitted_estimators_work_after_a_fork():
    code = """
        import os
        from tests.estimators import ALL, X
        fitted = [estimator.set_params(n_jobs=2).fit(X) for estimator in ALL.values()]
        expected = [estimator.transform(X) for estimator in fitted]
        if os.fork() == 0:
            os._exit(any((e.transform(X) != rows).any() for e, rows in zip(fitted, expected)))
        print(os.wait()[1])
    """
    assert run_python(code) == "0"


@posix_only
def test_ctrl_c_stops_solves_that_would_outlast_the_test():
    code = """
        import signal, numpy as np, skdiffreg as sd
        noise, endless = np.random.default_rng(0).normal, {"tol": 1e-30, "max_iter": 10**9}
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for solve in (
            lambda n: sd.denoise(noise(size=(n, n)), beta=1, order=1, **endless if n > 9 else {}),
            lambda n: sd.pptsvd(noise(size=(n, n)), k=n, **endless if n > 9 else {}),
            lambda n: sd.green_omp(noise(size=n * n), n * n // 20),
        ):
            solve(9)
            signal.alarm(1)
            try:
                solve(1500)
            except KeyboardInterrupt:
                print("stopped")
    """
    assert run_python(code).split() == ["stopped"] * 3


def test_import_is_light_and_needs_no_writable_cache():
    code = """
        import sys, tempfile
        def refuse(*arguments, **options):
            raise PermissionError
        tempfile.TemporaryFile = refuse  # How numba finds out whether it may write.
        import skdiffreg, skdiffreg.metrics, skdiffreg.operators, skdiffreg.plotting
        from skdiffreg.denoising.signals._taut_string import _solve_rows
        print(_solve_rows.stats.cache_path, skdiffreg.denoise([0, 1], beta=9, order=1).values)
        print([name for name in ("cvxpy", "matplotlib", "dask") if name in sys.modules])
    """
    assert run_python(code).splitlines() == ["None [0.5 0.5]", "[]"]
