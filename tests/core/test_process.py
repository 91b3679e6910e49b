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

pytestmark = pytest.mark.slow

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


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")
def test_refusals_for_size_come_under_a_memory_cap():
    code = """
        import resource, numpy as np, pytest, scipy.sparse, skdiffreg as sd
        from skdiffreg import metrics, operators
        from tests.deconvolution.truncated.test_limits import REFUSALS

        long, image = np.sin(np.arange(2e6)), np.sin(np.arange(1e6)).reshape(1000, 1000)
        very_long, wide_psf = np.ones(51_000_000), np.ones((3001, 3001))
        identity = scipy.sparse.eye_array(20_000)
        calls = [call for call, _ in REFUSALS.values()] + [
            lambda: sd.denoise(long, solver="cvxpy"),
            lambda: sd.L1GradientFitDenoiser(solver="cvxpy").fit(long[None]),
            lambda: sd.inf_convolution(long[:600_000], solver="cvxpy"),
            lambda: sd.denoise(image, solver="cvxpy"),
            lambda: sd.inf_convolution(image, solver="cvxpy"),
            lambda: sd.denoise_path(long, betas=np.arange(1000)),
            lambda: sd.green_omp(long, 3, solver="dense"),
            lambda: sd.green_omp(long[:20_000], 3, difference_matrix=identity),
            lambda: operators.green_matrix(20_000),
            lambda: operators.pseudo_inverse(identity),
            lambda: operators.spline_kernels(20_000, 2),
            lambda: metrics.g_norm(image),
            lambda: sd.denoise(long[:28_000], period=14_000, harmonics=7000),
            lambda: sd.denoise(long[:28_000], period=np.arange(2, 5002)),
            lambda: sd.pptsvd(very_long),
            lambda: sd.pptsvd(image[:32, :32], psf=wide_psf),
            lambda: sd.deconvolve(image[:32, :32], psf=wide_psf),
            lambda: sd.TrendFilterClassifier().fit(long[:40_000, None], np.arange(40_000) // 2),
        ]
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000,) * 2)
        with pytest.raises(MemoryError):
            np.empty(40_000_000)
        for call in calls:
            with pytest.raises(ValueError, match="is limited to"):
                call()
        print(len(calls) - len(REFUSALS))
    """
    assert run_python(code) == "18"


def test_import_is_light_and_needs_no_writable_cache():
    code = """
        import sys, tempfile
        def refuse(*arguments, **options):
            raise PermissionError
        tempfile.TemporaryFile = refuse  # How numba finds out whether it may write.
        import skdiffreg, skdiffreg.metrics, skdiffreg.operators, skdiffreg.plotting
        from skdiffreg.denoising._signals.solvers.taut_string import _solve_rows
        print(_solve_rows.stats.cache_path, skdiffreg.denoise([0, 1], beta=9, order=1).values)
        print([name for name in ("cvxpy", "matplotlib", "dask") if name in sys.modules])
    """
    assert run_python(code).splitlines() == ["None [0.5 0.5]", "[]"]


@posix_only
def test_every_joblib_backend_serves():
    code = """
        import joblib
        from tests.estimators import ALL, X
        fitted = ALL["direct"].set_params(n_jobs=2).fit(X)
        with joblib.parallel_config(backend="multiprocessing"):
            found = fitted.transform(X)
        print((found == fitted.transform(X)).all())
    """
    assert run_python(code) == "True"


@posix_only
def test_ctrl_c_stops_the_threads_too():
    code = """
        import signal, threading, numpy as np, skdiffreg as sd
        from skdiffreg.denoising._images.model import ImageModel

        ended, solve = threading.Semaphore(0), ImageModel.solve
        def watched(*arguments, **options):
            try:
                return solve(*arguments, **options)
            finally:
                ended.release()

        X = np.random.default_rng(0).normal(size=(2, 10**6))
        sd.denoise(X[:, :9], beta=1, order=1, tol=1e-9)
        ImageModel.solve = watched
        endless = {"tol": 1e-30, "max_iter": 10**9, "image_shape": (1000, 1000), "n_jobs": 2}
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.alarm(1)
        try:
            sd.L1GradientFitDenoiser(0, 1, 1, **endless).fit(X)
        except KeyboardInterrupt:
            print([ended.acquire(timeout=60) for _ in X])
    """
    assert run_python(code) == "[True, True]"


def test_the_import_and_a_fit_are_silent_and_leave_no_thread():
    code = """
        import sys, threading, types, warnings
        warnings.simplefilter("error")
        shell = types.SimpleNamespace(config={"IPKernelApp": {}})  # A notebook without widgets.
        sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
        from tests.estimators import ALL, X
        ALL["trend"].fit(X)
        ALL["trend"].set_params(verbose=1).fit(X)
        print(threading.active_count())
    """
    assert run_python(code) == "1"
