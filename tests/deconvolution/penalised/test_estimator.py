import numpy as np
import pytest
import scipy.ndimage
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from skdiffreg import L1Deconvolver, compare_solvers, deconvolve
from skdiffreg.operators import gaussian_blur
from skdiffreg.plotting import FitDisplay, ImageDisplay
from tests.contract import check_names_and_set_output, check_pickle_is_plain
from tests.deconvolution.penalised.oracle import bell, rms

PSF = bell(2, 6)
SHARP = np.repeat(np.random.default_rng(0).uniform(1, 9, (4, 5)), 20, axis=1)
BLURRED = scipy.ndimage.convolve(SHARP, PSF[None], mode="nearest")
X = BLURRED + np.random.default_rng(1).normal(0, 0.1, SHARP.shape)


@parametrize_with_checks(
    [L1Deconvolver(psf=[0.2, 0.6, 0.2], beta=100.0, loss=loss) for loss in ("squared", "poisson")]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_the_contract():
    check_names_and_set_output(L1Deconvolver(beta=1e6))
    check_pickle_is_plain(L1Deconvolver(psf=PSF).fit(X), X)


def test_rows_share_the_beta_and_are_solved_like_single_signals():
    fitted = L1Deconvolver(psf=PSF, bounds=(0, None), n_jobs=2).fit(X)
    assert fitted.noise_std_ == pytest.approx(0.1, rel=0.2)
    restored = fitted.transform(X)
    assert rms(restored - SHARP) < 0.4 * rms(X - SHARP)
    single = deconvolve(X[1], psf=PSF, bounds=(0, None), order=fitted.order_, beta=fitted.beta_)
    np.testing.assert_array_equal(restored[1], single.values)
    np.testing.assert_array_equal(fitted.knots_[1], single.knots)
    np.testing.assert_allclose(fitted.inverse_transform(SHARP), BLURRED)


def test_columns_have_their_own_beta():
    fitted = L1Deconvolver(psf=PSF, axis=0).fit(X[:1].T * [1, 100])
    assert fitted.beta_[1] == pytest.approx(100 * fitted.beta_[0])
    assert fitted.transform(X[:2, :60].T).shape == (60, 2)


def test_the_score_finds_beta_and_order_without_the_truth():
    grid, everything = {"beta": [1e-3, 0.1, 10], "order": [0, 1]}, [(np.arange(4),) * 2]
    search = GridSearchCV(L1Deconvolver(psf=PSF), grid, cv=everything, refit=False).fit(X)
    assert search.best_params_ == {"beta": 0.1, "order": 1}


def test_the_score_of_an_image_estimates_the_error_of_its_blur():
    psf, sharp = bell(1, 2, 2), np.repeat(SHARP[:, ::2], 12, axis=0)
    blurred = scipy.ndimage.convolve(sharp, psf, mode="wrap").reshape(1, -1)
    data = blurred + np.random.default_rng(0).normal(0, 0.5, blurred.shape)
    for beta in (0.01, 3):
        options = {"psf": psf, "boundary": "periodic", "image_shape": sharp.shape, "noise_std": 0.5}
        fitted = L1Deconvolver(beta=beta, **options).fit(data)
        error = rms(fitted.inverse_transform(fitted.transform(data)) - blurred) ** 2
        assert -fitted.score(data) == pytest.approx(error, abs=0.02)


def test_a_rectangular_operator_on_colour_images():
    matrix = np.kron(gaussian_blur(6, sigma=1)[::2], np.eye(5))
    sharp = np.random.default_rng(0).random((2, 30, 3))
    rows = (matrix @ sharp).reshape(2, -1)
    fitted = L1Deconvolver(matrix, 1e-3, image_shape=(6, 5, 3), channel_axis=-1).fit(rows)
    np.testing.assert_allclose(fitted.inverse_transform(sharp.reshape(2, -1)), rows)
    np.testing.assert_allclose(fitted.inverse_transform(fitted.transform(rows)), rows, atol=0.01)
    assert len(fitted.get_feature_names_out()) == 90


def test_comparison_and_displays():
    comparison = compare_solvers(L1Deconvolver(psf=PSF), X[:1])
    assert comparison.fast_objective == pytest.approx(comparison.reference_objective, rel=1e-7)
    fitted = L1Deconvolver(psf=PSF, beta=0.1).fit(X)
    line = FitDisplay.from_estimator(fitted, X, row=1).line_
    np.testing.assert_array_equal(line.get_ydata(), fitted.transform(X)[1])
    fitted = L1Deconvolver(psf=bell(1, 1, 2), beta=0.1, image_shape=(10, 10)).fit(X[:1])
    shown = ImageDisplay.from_estimator(fitted, X).after
    np.testing.assert_array_equal(shown.ravel(), fitted.transform(X[:1])[0])
