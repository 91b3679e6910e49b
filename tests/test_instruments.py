"""Baselines, backgrounds, saturation, an unknown psf, and volumes."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage.data import camera
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import skdiffreg as sd
from benchmarks.harm import harmed_share, mean_gain
from benchmarks.harm_instruments import make_blurred, try_unknown_blur
from benchmarks.scenes import bell
from benchmarks.spectra import make_spectrum, spectra
from skdiffreg.operators import difference_matrix, hessian_matrix
from tests.measures import psnr, rms

RNG, PHOTO = np.random.default_rng(0), camera()[64:256, 128:320].astype(float)
SPECTRUM, BASELINE = make_spectrum(1000, "Gaussian", "wave", RNG)
BLURRED = RNG.normal(ndimage.convolve(PHOTO, bell(2, 2)), 2)


def widths_of(psf):
    offsets = np.indices(psf.shape).reshape(psf.ndim, -1).T - np.array(psf.shape) // 2
    return np.sqrt(psf.ravel() @ offsets**2)


def test_baselines_of_made_spectra():
    errors = [
        rms(sd.baseline(y).values - truth)
        for _, y, truth in itertools.chain(*map(spectra, (5, 6, 7)))
    ]
    assert np.exp(np.mean(np.log(errors))) < 0.1


def test_a_baseline_is_free_of_units_and_of_direction():
    plain = sd.baseline(SPECTRUM)
    moved = sd.baseline(1e-6 * SPECTRUM[::-1] + 3e-6, positions=4000 - 2.5 * np.arange(1000))
    assert_allclose(1e6 * moved.values[::-1] - 3, plain.values, atol=1e-3)
    assert moved.width == pytest.approx(2.5 * plain.width, rel=1e-3)
    assert plain.peaks[SPECTRUM - BASELINE > 2].all()


def test_a_baseline_through_gaps_and_uneven_samples(rng):
    kept, gapped = np.sort(rng.choice(1000, 600, replace=False)), SPECTRUM.copy()
    gapped[500:520] = np.nan
    assert rms(sd.baseline(gapped[kept], positions=kept).values - BASELINE[kept]) < 0.15
    assert np.isnan(sd.BaselineCorrector().fit_transform([gapped])).sum() == 20


@parametrize_with_checks([sd.BaselineCorrector()])
def test_common_checks(estimator, check):
    check(estimator)


def test_octane_after_the_corrector(data_dir):
    X = pd.read_csv(data_dir / "spectra/gasoline.csv")
    y, model = X.pop("octane"), make_pipeline(sd.BaselineCorrector(), PLSRegression(5, scale=False))
    folds, grid = KFold(5, shuffle=True, random_state=0), {"baselinecorrector__width": ["auto", 20]}
    search = GridSearchCV(model, grid, cv=folds, scoring="neg_root_mean_squared_error").fit(X, y)
    assert search.best_params_ == {"baselinecorrector__width": "auto"}
    assert -search.best_score_ < 0.25


def test_the_outputs_of_the_denoiser():
    x = np.linspace(0, 2, 101)
    rows = np.abs(x - 1)[None]
    make = sd.L1GradientFitDenoiser(beta=1e-9, positions=x, output="derivative")
    assert_allclose(make.fit_transform(rows)[0, [10, 49, 51, 90]], [-1, -1, 1, 1], atol=1e-6)
    residuals = make.set_params(beta=1e9, output="residual").fit_transform(rows)
    assert_allclose(residuals, rows - rows.mean(), atol=1e-9)


@pytest.mark.parametrize("widths", [(1.5, 1.5), (3, 3), (1, 3)])
def test_the_widths_of_a_blur(widths, rng):
    psf = sd.estimate_psf(rng.normal(ndimage.gaussian_filter(camera() * 1.0, widths), 2))
    assert psf.sum() == pytest.approx(1)
    assert_allclose(widths_of(psf) / widths, 0.92, atol=0.15)


def test_the_widths_of_a_volume_and_of_colours(rng):
    shapes = ndimage.gaussian_filter(rng.normal(size=(40, 64, 64)), 4) > 0
    volume = rng.normal(ndimage.gaussian_filter(1.0 * shapes, (3, 1.5, 1.5)), 0.02)
    assert_allclose(widths_of(sd.estimate_psf(volume)) / [3, 1.5, 1.5], 0.9, atol=0.2)
    colours = np.stack([BLURRED] * 3, axis=-1)
    assert_allclose(sd.estimate_psf(colours, channel_axis=-1), sd.estimate_psf(BLURRED), atol=1e-4)


@pytest.mark.slow
def test_deblurring_without_a_psf():
    blind, informed = (
        sd.deconvolve(BLURRED, psf=p) for p in (sd.estimate_psf(BLURRED), bell(2, 2))
    )
    assert psnr(blind, PHOTO) > psnr(informed, PHOTO) - 0.6


@pytest.mark.parametrize(
    "data", [PHOTO, np.random.default_rng(0).normal(size=500), np.ones((20, 20))]
)
def test_data_without_a_blur(data):
    with pytest.warns(UserWarning, match="shows no blur"):
        assert sd.estimate_psf(data).tolist() == np.ones((1,) * data.ndim).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_scene_without_an_edge_is_refused(seed):
    rng = np.random.default_rng(seed)
    with pytest.raises(ValueError, match="no sharp edge"):
        sd.estimate_psf(rng.normal(np.sin(np.linspace(0, 25, 200)), 0.02))
    square_wave = ndimage.gaussian_filter1d(np.sign(np.sin(np.linspace(0.1, 25, 400))), 3)
    assert 2 < widths_of(sd.estimate_psf(rng.normal(square_wave, 0.02))) < 3.4


@pytest.mark.parametrize("std", [0, 0.002, 0.01])
@pytest.mark.parametrize(
    ("distance", "width", "height"), [(14, 2, 0.3), (14, 2, 0.9), (8, 0.01, 1), (8, 0.01, 50)]
)
def test_a_bead_beside_another_or_a_hot_pixel(distance, width, height, std):
    y, x = np.indices((41, 41)) - 20
    bead = np.exp(-(x**2 + y**2) / 8)
    other = height * np.exp(-((x - distance) ** 2 + y**2) / (2 * width**2))
    for seed in range(3):
        image = np.random.default_rng(seed).normal(bead + other + 0.1, std)
        assert_allclose(widths_of(sd.estimate_psf(image, "bead")), 2, atol=0.1)


def test_a_bead_of_few_samples():
    assert_allclose(sd.estimate_psf([2, 2, 3, 6, 3, 2, 2], "bead"), np.array([1, 4, 1]) / 6)


@pytest.mark.slow
def test_unknown_blurs_seldom_do_harm():
    outcomes = [try_unknown_blur(make_blurred(seed, 1)) for seed in range(24)]
    assert harmed_share(outcomes) <= 0.15
    assert mean_gain([each for each in outcomes if each.has_edge]) > 1


def test_a_psf_of_raw_counts():
    with pytest.warns(UserWarning, match="psf sums to.*estimate_psf"):
        sd.deconvolve(BLURRED[:40, :40], psf=(bell(2, 2) * 1e5).astype(np.uint16), beta=1e5)


@pytest.mark.slow
def test_a_bead_on_a_pedestal(rng):
    spot = ndimage.shift(np.pad(bell(2, 2), 8), (2.3, -1))
    bead = rng.normal(spot / spot.max() + 0.05, 0.005)
    with pytest.warns(UserWarning, match="pedestal.*estimate_psf"):
        sd.deconvolve(BLURRED[:40, :40], psf=bead / bead.sum(), beta=1)
    cleaned, true = (
        sd.deconvolve(BLURRED, psf=p) for p in (sd.estimate_psf(bead, "bead"), bell(2, 2))
    )
    assert psnr(cleaned, PHOTO) > max(psnr(true, PHOTO) - 0.3, 25)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_stars_on_a_sky(loss):
    rng, stars = np.random.default_rng(0), np.zeros((96, 96))
    stars[tuple(rng.integers(8, 88, (2, 25)))] = rng.uniform(500, 5000, 25)
    counts = rng.poisson(ndimage.convolve(stars, bell(1.5, 2)) + 100)
    options = {"order": 0, "bounds": (0, None), "loss": loss, "background": "auto"}
    found = sd.deconvolve(counts, psf=bell(1.5, 2), **options)
    assert found.values.sum() == pytest.approx(stars.sum(), rel=0.05)
    assert found.background == pytest.approx(100, abs=1)


def test_calcium_spikes_on_a_baseline():
    rng, spikes = np.random.default_rng(0), np.zeros(1000)
    spikes[rng.choice(950, 24, replace=False)] = 1
    psf = np.r_[np.zeros(59), np.exp(-np.arange(60) / 10)]
    trace = rng.normal(np.convolve(spikes, psf, "same") + 0.5, 0.05)
    model = sd.L1Deconvolver(psf=psf, order=0, bounds=(0, None), background="auto")
    assert model.fit_transform([trace]).sum() == pytest.approx(24, rel=0.05)
    assert_allclose(model.background_, 0.5, atol=0.02)


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("background", ["auto", 7.0, np.linspace(5, 9, 60)], ids=np.ndim)
def test_background_and_saturation_as_they_are_stated(background, order, loss, solver):
    A = ndimage.convolve1d(np.eye(60), bell(1.5), axis=0, mode="wrap")
    b = np.minimum(np.random.default_rng(0).poisson(A @ np.repeat([0, 40, 0, 15.0], 15) + 7), 44)
    options = {"background": background, "saturation": 44, "bounds": (0, None), "solver": solver}
    found = sd.deconvolve(b, A, 0.4, order=order, loss=loss, **options)

    z, lost = cp.Variable(60, nonneg=True), cp.Variable(60, nonneg=True)
    c = cp.Variable(nonneg=loss == "poisson") if isinstance(background, str) else background
    u = A @ z + c - cp.multiply(b == 44, lost)
    misfit = cp.sum_squares(u - b) / 2 if loss == "squared" else cp.sum(u) - b @ cp.log(u)
    best = cp.Problem(cp.Minimize(misfit + 0.4 * cp.norm1(difference_matrix(60, order) @ z))).solve(
        cp.CLARABEL
    )
    assert found.objective == pytest.approx(best, abs=1e-3)
    assert found.objective - found.dual_gap <= best + 1e-4
    z.value, lost.value = found.values, np.maximum(A @ found.values + found.background - 44, 0)
    if isinstance(background, str):
        c.value = max(found.background, 0) if loss == "poisson" else found.background
    penalty = 0.4 * np.abs(np.diff(found.values, order)).sum()
    assert misfit.value + penalty == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("background", ["auto", 20])
def test_images_with_a_background_agree_with_cvxpy(loss, background):
    data = np.minimum(np.random.default_rng(0).poisson(BLURRED[90:106, 40:56] / 2 + 20), 110)
    options = {"psf": bell(0.7, 2), "order": 0, "background": background, "saturation": 110}
    fast, reference = (
        sd.deconvolve(data, beta=0.2, loss=loss, tol=tol, solver=solver, **options)
        for solver, tol in (("fast", 1e-4), ("cvxpy", None))
    )
    assert fast.objective - fast.dual_gap <= reference.objective
    assert reference.objective - reference.dual_gap <= fast.objective


@pytest.mark.slow
def test_a_clipped_photograph():
    gain = 255 / np.quantile(BLURRED, 0.99)
    clean, data = gain * PHOTO, (gain * BLURRED).round().clip(0, 255).astype(np.uint8)
    plain = sd.deconvolve(data, psf=bell(2, 2), noise="white")
    censored = sd.deconvolve(data, psf=bell(2, 2))
    assert censored.params["saturation"] == 255
    assert psnr(censored, clean) > psnr(plain, clean) + 0.1


@pytest.mark.slow
def test_a_clipped_highlight_is_better_known_than_a_gap():
    data, psf = np.minimum(BLURRED, 170), bell(2, 2)
    censored = sd.deconvolve(data, psf=psf, saturation=170)
    gaps = sd.deconvolve(np.where(data == 170, np.nan, data), psf=psf)
    assert psnr(censored, PHOTO) > psnr(gaps, PHOTO) + 0.1


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 0.5)])
def test_volumes_at_order_two(spacing, rng):
    volume = rng.normal(size=(5, 6, 7))
    fast, reference = (
        sd.denoise(volume, beta=0.2, spacing=spacing, solver=s, tol=1e-7) for s in ("fast", "cvxpy")
    )
    parts = (hessian_matrix(volume.shape, spacing=spacing) @ fast.values.ravel()).reshape(9, -1)
    stated = np.sum((fast.values - volume) ** 2) / 2 + 0.2 * np.linalg.norm(parts, axis=0).sum()
    assert_allclose([fast.objective, reference.objective], stated, rtol=1e-6)


@pytest.mark.slow
def test_a_volume_with_the_defaults(rng):
    clean = np.exp(-np.sum((np.indices((20, 20, 20)) - 10.0) ** 2, axis=0) / 50)
    assert rms(sd.denoise(rng.normal(clean, 0.2)).values - clean) < 0.03


@pytest.mark.parametrize("order", [0, 2, (1, 2)])
def test_volumes_are_deblurred_at_every_order(order, rng):
    volume, options = rng.normal(size=(4, 5, 6)), {"psf": np.ones((3, 1, 3)) / 9, "order": order}
    fast, reference = (
        sd.deconvolve(volume, beta=0.02, solver=s, **options) for s in ("fast", "cvxpy")
    )
    assert fast.objective - fast.dual_gap <= reference.objective <= fast.objective * (1 + 1e-8)


def test_one_weight_for_each_channel(rng):
    image, options = rng.normal(size=(8, 8, 2)), {"beta": 0.3, "channel_axis": -1}
    for method in (sd.denoise, sd.deconvolve):
        expected = method(image, weights=np.tile([1, 4.0], (8, 8, 1)), **options)
        assert_allclose(method(image, weights=[1, 4], **options), expected.values)


def test_flat_colours_are_counted_truly():
    with pytest.raises(ValueError, match="50 values in each of its 2 channels"):
        sd.deconvolve(np.ones(100), np.eye(64), image_shape=(8, 8, 2), channel_axis=-1)
