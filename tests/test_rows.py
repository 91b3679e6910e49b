"""Stacks of images and of signals, and rows that differ."""

import pickle

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import skdiffreg as sd
from benchmarks import scenes
from skdiffreg.plotting import ImageDisplay
from tests.contract import check_pickle_is_plain
from tests.measures import noise, rms

PSF, PSF_2D = scenes.bell(2), scenes.bell(1, 2)
IMAGES = np.array([scenes.tiles(20, np.random.default_rng(seed))[:18] for seed in range(3)])
STACK = IMAGES + noise(0.05, IMAGES.shape)
CASES = np.repeat(noise(1, (4, 2, 5)), 10, axis=-1) + noise(0.1, (4, 2, 50), 1)
OF_IMAGES = [
    sd.L1GradientFitDenoiser(),
    sd.InfConvolutionDenoiser(0.1, 0.1, tol=1e-2),
    sd.L1Deconvolver(psf=PSF_2D, order=1, tol=1e-2),
    sd.PPTSVD(psf=PSF_2D, order=1, tol=1e-2),
]
OF_SIGNALS = [
    sd.L1GradientFitDenoiser(),
    sd.L1GradientFitDenoiser(order=4, output="second_derivative"),
    sd.InfConvolutionDenoiser(),
    sd.L1Deconvolver(psf=PSF),
    sd.PPTSVD(psf=PSF),
    sd.GreenOMP(),
    sd.GreenOMP(max_error=0.3),
    sd.Segmenter(),
    sd.BaselineCorrector(),
]


def decibels(error, other):
    return 20 * np.log10(rms(error) / rms(other))


@pytest.mark.parametrize("estimator", OF_IMAGES, ids=lambda each: type(each).__name__)
def test_a_stack_gives_what_its_flattened_images_give(estimator):
    rows = STACK.reshape(3, -1)
    flat = clone(estimator).set_params(image_shape=(18, 20)).fit(rows)
    fitted = clone(estimator)
    restored = fitted.fit_transform(STACK)
    assert fitted.n_features_in_ == 18
    assert_array_equal(restored, flat.transform(rows).reshape(STACK.shape))
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(STACK[1:2]), restored[1:2])
    assert_allclose(
        fitted.inverse_transform(restored).reshape(3, -1),
        flat.inverse_transform(restored.reshape(3, -1)),
    )
    assert fitted.score(STACK, [0, 1, 0]) == pytest.approx(flat.score(rows))
    assert fitted.score(STACK, IMAGES) == pytest.approx(-(rms(restored - IMAGES) ** 2))
    assert_array_equal(ImageDisplay.from_estimator(fitted, STACK, row=2).after, restored[2])


def test_stacks_of_colour_images_and_of_volumes():
    colours = np.stack([STACK, STACK[::-1], -STACK], axis=-1)
    for stack, options in ((colours, {"channel_axis": -1}), (noise(1, (2, 6, 7, 8)), {})):
        found = sd.L1GradientFitDenoiser(beta=0.1, order=1, **options).fit_transform(stack)
        assert_allclose(found[1], sd.denoise(stack[1], beta=0.1, order=1, **options).values)


@pytest.mark.parametrize("estimator", OF_SIGNALS, ids=lambda each: type(each).__name__)
def test_every_line_along_the_last_axis_is_a_signal(estimator):
    rows = CASES.reshape(8, 50)
    flat, fitted = clone(estimator).fit(rows), clone(estimator).set_params(axis=-1).fit(CASES)
    assert fitted.n_features_in_ == 2
    assert_array_equal(fitted.transform(CASES), flat.transform(rows).reshape(CASES.shape))
    assert fitted.score(CASES, [0, 1, 0, 1]) == pytest.approx(flat.score(rows))
    assert_array_equal(clone(fitted).fit_transform(rows), flat.transform(rows))


def test_the_parts_of_a_stack():
    fitted = sd.InfConvolutionDenoiser(axis=-1).fit(CASES)
    assert_allclose(sum(fitted.decompose(CASES)), fitted.transform(CASES), atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.Segmenter().fit(CASES), "is for signals. Pass axis=-1"),
        (lambda: sd.L1GradientFitDenoiser(image_shape=(20, 18)).fit(STACK), "Leave image_shape"),
        (lambda: sd.L1GradientFitDenoiser(axis=-1, image_shape=(4, 5)).fit(STACK), "leave image"),
        (lambda: sd.L1GradientFitDenoiser(output="derivative").fit(STACK), "is for signals"),
        (lambda: sd.L1GradientFitDenoiser().fit(STACK).transform(STACK[:, 1:]), r"shape \(18, 20"),
        (lambda: sd.L1GradientFitDenoiser().fit(STACK[0]).transform(STACK), r"shape \(20,\)"),
        (lambda: sd.L1GradientFitDenoiser(axis=0).fit(STACK), "must be 2-D"),
    ],
)
def test_a_stack_that_makes_no_sense_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_only_a_denoised_signal_can_be_inverted():
    assert not hasattr(sd.L1GradientFitDenoiser(output="derivative"), "inverse_transform")
    pipeline = make_pipeline(sd.L1GradientFitDenoiser(), sd.GreenOMP(6, output="code"))
    rebuilt = pipeline.inverse_transform(pipeline.fit_transform(CASES[:, 0]))
    assert rms(rebuilt - CASES[:, 0]) < 0.6 * CASES.std()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "function", "options"),
    [
        (sd.L1GradientFitDenoiser, sd.denoise, {}),
        (sd.L1Deconvolver, sd.deconvolve, {"psf": PSF}),
        (sd.PPTSVD, sd.pptsvd, {"psf": PSF}),
        (sd.GreenOMP, sd.green_omp, {}),
    ],
)
def test_rows_of_different_noise_each_get_their_strength(kind, function, options, seed):
    clean = 10 * scenes.ramps(300, np.random.default_rng(seed))
    blurred = ndimage.convolve(clean, options.get("psf", [1.0]))
    rows = blurred + np.c_[[0.01, 0.1, 1]] * noise(1, (3, 300), seed)
    fitted = kind(**options).fit(rows)
    later = kind(**options).fit(rows[1:2])  # It has not seen the other two kinds.
    for row, found, unseen in zip(rows, fitted.transform(rows), later.transform(rows), strict=True):
        alone = function(row, order=fitted.order_, **options).values
        assert decibels(found - clean, alone - clean) < 0.5
        assert_allclose(unseen, found)
    check_pickle_is_plain(fitted, rows)


def test_pictures_each_get_their_k():
    names = "camera", "moon", "text", "coins"
    clean = np.array([getattr(skimage.data, name)()[100:148, 150:198] for name in names], float)
    data = ndimage.convolve(clean, PSF_2D[None]) + noise(1, clean.shape)
    options = {"psf": PSF_2D, "order": 1, "tol": 1e-2}
    for sharp, image, found in zip(
        clean, data, sd.PPTSVD(**options).fit_transform(data), strict=True
    ):
        assert decibels(found - sharp, sd.pptsvd(image, **options).values - sharp) < 0.5


def test_rows_that_are_alike_share_one_strength():
    rows = np.sin(np.arange(200) / 15 + np.c_[:300]) + noise(0.1, (300, 200))
    fitted = sd.L1GradientFitDenoiser().fit(rows)
    given = sd.L1GradientFitDenoiser(beta=fitted.beta_).fit_transform(rows)
    assert np.mean(np.all(fitted.transform(rows) == given, axis=1)) > 0.98


@pytest.mark.parametrize(
    "estimator",
    [sd.L1GradientFitDenoiser(), sd.PPTSVD(psf=PSF), sd.GreenOMP(shared_knots=True), sd.GreenOMP()],
    ids=repr,
)
def test_no_choice_depends_on_the_sequence_of_the_rows(estimator):
    rng = np.random.default_rng(0)
    steps = np.array([scenes.steps(120, rng) for _ in range(40)])
    rows = ndimage.convolve1d(steps, PSF) + noise(0.02, steps.shape)
    expected = clone(estimator).fit_transform(rows)
    for others in (rng.permutation(rows), np.repeat(rows, 2, axis=0)):
        assert_allclose(clone(estimator).fit(others).transform(rows), expected, atol=1e-9)


def test_a_search_that_rates_only_the_last_step_names_the_score_for_pipelines():
    pipeline = make_pipeline(sd.L1GradientFitDenoiser(), sd.GreenOMP(5))
    search = GridSearchCV(pipeline, {"l1gradientfitdenoiser__beta": [1, 1000]}, cv=2)
    with pytest.warns(UserWarning, match="restoration_score"):
        search.fit(CASES[:, 0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("scale", "largest_error"), [(12, 0.069), (2, 0.155)])
def test_many_rows_afford_more_shared_knots_than_one(scale, largest_error, seed):
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (200, 1))
    clean = np.sin(np.arange(250) / scale + phases)
    found = sd.GreenOMP(shared_knots=True).fit_transform(clean + noise(0.2, clean.shape, seed))
    assert rms(found - clean) < largest_error


def test_approximated_columns_are_their_own_inverse():
    fitted = sd.GreenOMP(5, axis=0).fit(CASES[:, 0].T)
    columns = fitted.transform(CASES[:, 0].T)
    assert_array_equal(fitted.inverse_transform(columns), columns)


@pytest.mark.slow
@parametrize_with_checks(
    [
        sd.L1GradientFitDenoiser(order="auto"),
        sd.L1GradientFitDenoiser(order=4, output="second_derivative"),
        sd.L1GradientFitDenoiser(axis=-1),
        sd.GreenOMP(order="auto"),
        sd.GreenOMP(2, order=3, axis=-1),
        sd.PPTSVD(axis=-1),
    ]
)
def test_the_conventions_of_scikit_learn_hold_with_each_option(estimator, check):
    check(estimator)
