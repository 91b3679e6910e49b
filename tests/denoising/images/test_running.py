"""Threads, progress, vector instructions and the estimators."""

import re

import numba
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from skdiffreg import InfConvolutionDenoiser, L1GradientFitDenoiser, denoise, inf_convolution
from skdiffreg.datasets import make_ramps_and_edges
from skdiffreg.denoising._images.kernels import sweeps as kernels
from skdiffreg.denoising._images.solvers.bands import split_slices
from tests.contract import check_pickle_is_plain
from tests.denoising.images.objective import COLOUR, GREY


@pytest.mark.parametrize(
    "solve",
    [
        lambda image, n_jobs: denoise(image, beta=20, order=1, n_jobs=n_jobs),
        lambda image, n_jobs: denoise(image, beta=50, alpha=1.2, n_jobs=n_jobs),
        lambda image, n_jobs: inf_convolution(image, beta1=20, beta2=20, tol=0.01, n_jobs=n_jobs),
    ],
    ids=["order 1", "order 2", "inf-convolution"],
)
def test_threads_change_no_bit(solve, monkeypatch):
    monkeypatch.setattr("skdiffreg.denoising._images.solvers.bands._MIN_BAND_VALUES", 1)
    image = make_ramps_and_edges((101, 75), random_state=0)[0]
    with split_slices((101, 1, 1, 77), 3) as bands:
        assert len(bands) == 3
    one, three = solve(image, 1), solve(image, 3)
    np.testing.assert_array_equal(one.values, three.values)
    assert (one.n_iter, one.dual_gap) == (three.n_iter, three.dual_gap)


def test_verbose_shows_the_gap(capsys):
    denoise(GREY, beta=30)
    assert capsys.readouterr().err == ""
    denoise(GREY, beta=30, verbose=1)
    assert "gap" in capsys.readouterr().err


@pytest.mark.parametrize(("precision", "tol"), [(numba.float32, None), (numba.float64, 1e-6)])
def test_sweeps_compile_to_vector_instructions(precision, tol):
    denoise(GREY, beta=30, order=1, tol=tol)
    options = {k: v for k, v in kernels.sweep.targetoptions.items() if k != "nopython"}
    fresh = numba.njit(**options)(kernels.sweep.py_func)  # Cached code cannot be inspected.
    signature = next(s for s in kernels.sweep.signatures if s[0][0].dtype == precision)
    fresh.compile(signature)
    code = fresh.inspect_llvm(signature)
    assert re.search(r"llvm\.sqrt\.(nx)?v\d+f", code)  # The dual stage.
    assert re.search(r"fdiv [\w ]*<[\w ]+ x (float|double)>", code)  # The primal stage.


@pytest.mark.parametrize(
    ("estimator", "function"),
    [(L1GradientFitDenoiser, denoise), (InfConvolutionDenoiser, inf_convolution)],
)
def test_estimators_treat_rows_as_images(estimator, function):
    X = COLOUR.reshape(1, -1)
    fitted = estimator(image_shape=COLOUR.shape, channel_axis=-1, noise_std=20).fit(X)
    expected = function(COLOUR, channel_axis=-1, noise_std=20).values
    np.testing.assert_array_equal(fitted.transform(X), expected.reshape(1, -1))
    check_pickle_is_plain(fitted, X)


def test_grid_search_on_one_image_needs_no_truth():
    noisy, _ = make_ramps_and_edges((64, 80), random_state=0)
    grid = {"beta": [0, 2, 20, 200], "order": [1]}
    search = GridSearchCV(L1GradientFitDenoiser(image_shape=noisy.shape), grid, cv=[([0], [0])])
    assert search.fit(noisy.reshape(1, -1)).best_params_["beta"] == 20
