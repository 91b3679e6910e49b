"""What a newcomer gets wrong is answered with the remedy, and never with a wrong result."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import skdiffreg as sd
from skdiffreg.plotting import FitDisplay, ImageDisplay, PathDisplay, TubeDisplay
from tests.estimators import X, each_estimator

SIGNAL, IMAGE, COLOUR = X[0], X, np.dstack([X] * 3)
PIPELINE = make_pipeline(sd.GreenOMP(2))
SLIPS = {
    "kernel as psf": lambda: sd.pptsvd(IMAGE, np.ones((3, 3))),
    "channel_axis=-1": lambda: sd.denoise(COLOUR),
    "leave channel_axis out": lambda: sd.denoise(IMAGE, channel_axis=-1),
    "with any axis of colours": lambda: sd.L1GradientFitDenoiser(
        image_shape=IMAGE.shape, channel_axis=-1
    ).fit(COLOUR.reshape(1, -1)),
    "to_datetime": lambda: sd.denoise([1, 2], positions=["2024-01-01", "2024-01-02"]),
    r"pass \[X\]": lambda: sd.GreenOMP().fit(pd.Series(SIGNAL)),
    "positions and weights by keyword": lambda: sd.green_omp(np.arange(24), pd.Series(SIGNAL)),
    "2-D y": lambda: sd.GreenOMP(2).fit([SIGNAL]).score([SIGNAL], SIGNAL),
    "beta must be finite": lambda: sd.denoise(SIGNAL, beta=10**400),
    "pass the step itself": lambda: FitDisplay.from_estimator(PIPELINE, X),
    "best_estimator_": lambda: ImageDisplay.from_estimator(PIPELINE, X),
    "not its values": lambda: ImageDisplay.from_result(IMAGE, IMAGE),
    r"path\.best": lambda: FitDisplay.from_result(SIGNAL, sd.denoise_path(SIGNAL)),
    "Use denoise_path": lambda: PathDisplay.from_result(sd.denoise(SIGNAL, beta=1)),
    "contact_problem": lambda: TubeDisplay.from_result(sd.denoise(SIGNAL, beta=1)),
}


@pytest.mark.parametrize("remedy", SLIPS)
def test_the_error_names_the_remedy(remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        SLIPS[remedy]()


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_signals_in_the_columns_of_a_table(table):
    with pytest.warns(UserWarning, match="signal of only 4 samples"):
        sd.L1GradientFitDenoiser(beta=1).fit(table(dict(zip("abcd", X, strict=True))))


@each_estimator
def test_a_new_parameter_calls_for_a_new_fit(estimator):
    fitted = clone(estimator).fit(X)
    expected = fitted.transform(X)
    assert_array_equal(fitted.set_params(n_jobs=2, verbose=np.False_).transform(X), expected)
    with pytest.raises(NotFittedError):
        fitted.set_params(solver=fitted._reference_solver).transform(X)


@pytest.mark.filterwarnings("error")
def test_a_psf_far_from_its_centre():
    decay, data = np.exp(-np.arange(20) / 3), np.tile(SIGNAL, 4)
    sd.tsvd(data, psf=np.pad(decay, (19, 0)), k=5)
    with pytest.warns(UserWarning, match="peaks at index 0 of axis 0.*taken to be 20"):
        sd.tsvd(data, psf=np.pad(decay, (0, 20)), k=5)
    with pytest.warns(UserWarning, match="index 0 of axis 1"):
        sd.tsvd(np.tile(IMAGE, 2), psf=np.pad(decay, (0, 20))[None], k=5)


@pytest.mark.parametrize("function", [sd.denoise, sd.inf_convolution])
def test_rounding_does_not_hide_the_noise(function):
    rounded = np.random.default_rng(0).normal(0, 0.25, 200).round()
    assert function(rounded).values.std() < rounded.std() / 2
    assert function(rounded, noise_std=0.5).values.std() < rounded.std() / 2


def test_noise_of_many_replicates_at_few_positions():
    dose = np.repeat([0, 1, 2, 3], 200)
    response = 50.0 * (dose == 2) + np.random.default_rng(0).normal(0, 2, 800)
    assert sd.denoise(response, positions=dose).noise_std == pytest.approx(2, rel=0.1)


def test_copies_of_samples_are_no_sign_of_a_clean_signal():
    twice = sd.denoise(np.repeat(SIGNAL, 2), positions=np.repeat(np.arange(24), 2))
    assert twice.noise_std == pytest.approx(sd.denoise(SIGNAL, weights=[2] * 24).noise_std)


@pytest.mark.parametrize("keep", [slice(None), np.arange(100) % 7 != 3])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_fit_on_dates_is_evaluated_at_dates(keep, zone):
    weeks = pd.date_range("2020-01-05", periods=100, freq="W", tz=zone)
    fit = sd.green_omp(abs(np.arange(100) - 40)[keep], 1, boundary="free", positions=weeks[keep])
    assert_allclose(fit.at(weeks[1:4] + pd.Timedelta(days=3.5)), [38.5, 37.5, 36.5])
    assert fit.at(weeks[50]) == pytest.approx(10)
    with pytest.raises(ValueError, match="fit was made on dates"):
        fit.at(weeks - weeks[0])


def test_rounding_in_a_straight_line_is_no_knot():
    line = 0.1 * np.arange(30)
    assert len(sd.inf_convolution(line, beta1=1, beta2=0).knots) == 0
    assert_array_equal(sd.denoise_path(line).betas, [0])


@each_estimator
def test_equal_parameters_keep_the_fit(estimator):
    fitted = clone(estimator).fit(X)
    expected = fitted.transform(X)
    fitted.set_params(**pickle.loads(pickle.dumps(fitted.get_params())))
    assert_allclose(fitted.transform(X), expected)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_only_an_equal_matrix_keeps_the_fit(kind):
    fitted = sd.PPTSVD(kind(np.eye(24)), 5).fit(X)
    assert hasattr(fitted.set_params(operator=kind(np.eye(24)), k=np.int64(5)), "k_")
    assert not hasattr(fitted.set_params(operator=kind(2 * np.eye(24))), "k_")


ROWS = np.sin(np.arange(120.0) ** 2).reshape(3, 40)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.compare_solvers(sd.BaselineCorrector(), ROWS), "no reference solver"),
        (
            lambda: sd.TrendFilterClassifier(order=5).fit(ROWS.T[:, :1], ROWS[1] > 0),
            "Only a regressor on one",
        ),
        (lambda: sd.deconvolve(np.ones((5, 9, 9)), psf=np.ones((3, 3))), "stack of images"),
        (lambda: sd.denoise(ROWS[0]).band(n_resamples=10**12), "from 2 to 100000"),
        (lambda: sd.FreeKnotRegressor(n_resamples=10**12).fit(ROWS.T, ROWS[0]), "to 100000"),
        (lambda: sd.denoise(ROWS[0], beta=1).at([3], derivative=2), "order=3"),
        (lambda: sd.denoise(ROWS[0], beta=1, order=1).band(derivative=1), "order=2"),
        (lambda: sd.green_omp(ROWS[0], 3).at([3], derivative=2), "order=3"),
    ],
)
def test_a_refusal_names_its_true_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
