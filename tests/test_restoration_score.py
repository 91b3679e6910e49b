"""`restoration_score` beside the true error, which only the tests know."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import pywt
from scipy import ndimage
from scipy.signal import detrend, savgol_filter
from sklearn.decomposition import NMF, PCA
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler
from sklearn.random_projection import GaussianRandomProjection

from benchmarks import scenes
from skdiffreg import (
    PPTSVD,
    BaselineCorrector,
    GreenOMP,
    InfConvolutionDenoiser,
    L1Deconvolver,
    Segmenter,
)
from skdiffreg import L1GradientFitDenoiser as Denoiser
from skdiffreg.metrics import restoration_score

pytestmark = pytest.mark.slow

each_seed = pytest.mark.parametrize("seed", range(4))
PSF = scenes.bell(2)


def rows(scene, rng, count=12, length=300):
    return np.array([scene(length, rng) for _ in range(count)])


def noisy_ramps(seed, count=12, length=300):
    rng = np.random.default_rng(seed)
    clean = rows(scenes.ramps, rng, count, length)
    return rng.normal(clean, 0.1), clean


def savgol(window=11, **options):
    return FunctionTransformer(
        savgol_filter, kw_args={"window_length": window, "polyorder": 2, **options}
    )


def assert_near_truth(estimator, X, clean, restored=None):
    """The estimate is a difference of terms as large as the noise, which sets its precision."""
    estimator.fit(X)
    restored = estimator.transform(X) if restored is None else restored(estimator)
    noise = np.asarray(X) - clean
    error = np.mean((np.asarray(restored) - clean)[~np.isnan(noise)] ** 2)
    slack = 0.15 * np.nanmean(noise**2)
    assert -restoration_score(estimator, X) == pytest.approx(error, abs=slack)


def loss_of_pick(candidates, X, clean):
    """Return by how many dB the candidate of the highest score misses the best."""
    errors = np.array([np.mean((each.fit_transform(X) - clean) ** 2) for each in candidates])
    scores = [restoration_score(each, X) for each in candidates]
    return 10 * np.log10(errors[np.argmax(scores)] / errors.min())


@each_seed
@pytest.mark.parametrize(
    "estimator",
    [
        Denoiser(beta=0.02),
        Denoiser(beta=3),
        Denoiser(beta=1e4),
        InfConvolutionDenoiser(0.3, 3),
        Segmenter(8),
        savgol(5),
        make_pipeline("passthrough"),
        Pipeline([("a", make_pipeline(savgol(), "passthrough")), ("b", Denoiser(beta=1))]),
    ],
    ids=lambda each: type(each).__name__,
)
def test_it_estimates_the_true_error(estimator, seed):
    assert_near_truth(estimator, *noisy_ramps(seed))


@each_seed
def test_it_undoes_scalers_and_projections(seed):
    X, clean = noisy_ramps(seed, count=200, length=100)
    pipeline = make_pipeline(StandardScaler(), savgol(5), PCA(20))
    assert_near_truth(pipeline, X, clean, lambda p: p.inverse_transform(p.transform(X)))


@each_seed
def test_it_undoes_the_steps_that_have_an_inverse(seed):
    rng = np.random.default_rng(seed)
    blurred = ndimage.convolve1d(rows(scenes.ramps, rng, 8, 200), PSF)
    X = rng.normal(blurred, 0.05)
    pipeline = make_pipeline(
        Denoiser(beta=0.01),
        L1Deconvolver(beta=0.1, order=2, psf=PSF),
        Segmenter(60, order=2),  # It has no inverse.
        GreenOMP(8, output="code"),
    )

    def restored(p):
        return p[1].inverse_transform(p[3].inverse_transform(p.transform(X)))

    assert_near_truth(pipeline, X, blurred, restored)


@each_seed
@pytest.mark.parametrize("noise", ["Detector", "Percentage", "AR(0.5)", "AR(0.8)", "Rounded"])
def test_it_follows_the_noise_model(noise, seed):
    rng = np.random.default_rng(seed)
    clean = rows(scenes.ramps, rng, length=600)
    X = np.array([scenes.NOISES[noise](row, 0.04, rng) for row in clean])
    candidates = [Denoiser(beta=beta) for beta in np.geomspace(0.003, 100, 10)]
    assert loss_of_pick(candidates, X, clean) < 0.7


@pytest.mark.parametrize(("loss", "peak"), [("poisson", 2), ("poisson", 50), ("logistic", 0.9)])
def test_counts_stay_in_their_range(loss, peak):
    candidates = [Denoiser(beta=beta, order=1, loss=loss) for beta in np.geomspace(0.3, 100, 6)]
    losses = []
    for rng in map(np.random.default_rng, range(4)):
        clean = peak * rows(scenes.steps, rng, 8)
        X = rng.poisson(clean) if loss == "poisson" else rng.binomial(1, clean)
        losses.append(loss_of_pick(candidates, X, clean))
    assert np.mean(losses) < 0.7


@each_seed
def test_rows_have_their_own_noise(seed):
    rng = np.random.default_rng(seed)
    clean = 5 * rows(scenes.steps, rng, length=600)
    stds = np.tile([0.01, 0.1, 1], 4)[:, None]
    X = rng.normal(clean, stds)
    assert_near_truth(Denoiser(beta=0.2, order=1), X, clean)
    # With one noise for all rows, smoothing the quiet ones alone would seem to gain much.
    for smoothed in (stds < 1, stds == 1):
        step = FunctionTransformer(lambda X, s=smoothed: np.where(s, savgol_filter(X, 9, 2), X))
        assert_near_truth(step, X, clean)


@each_seed
def test_gaps_are_left_out(seed):
    X, clean = noisy_ramps(seed)
    X[np.random.default_rng(seed).random(X.shape) < 0.2] = np.nan
    assert_near_truth(Denoiser(beta=1), X, clean)
    assert_near_truth(make_pipeline(SimpleImputer(), savgol()), X, clean)


@each_seed
@pytest.mark.parametrize("channel_axis", [None, -1])
def test_images_flattened_and_stacked(channel_axis, seed):
    rng = np.random.default_rng(seed)
    clean = np.array([scenes.tiles(48, rng) for _ in range(3)])
    if channel_axis:
        clean = np.moveaxis(clean, 0, -1)[None]
    X = rng.normal(clean, 0.1)
    options = {"beta": 0.05, "order": 1, "channel_axis": channel_axis}
    stacked = Denoiser(**options)
    assert_near_truth(stacked, X, clean)
    flat = X.reshape(len(X), -1)
    flattened = Denoiser(image_shape=X.shape[1:], **options).fit(flat)
    assert restoration_score(flattened, flat) == pytest.approx(restoration_score(stacked, X))
    other = FunctionTransformer(ndimage.uniform_filter, kw_args={"size": 3, "axes": (1, 2)})
    assert_near_truth(other, X, clean)


def test_the_layout_does_not_change_the_score():
    X = noisy_ramps(0)[0] * np.geomspace(1, 10, 12)[:, None]
    expected = pytest.approx(restoration_score(Denoiser(beta=1).fit(X), X), rel=1e-3)
    for options, data in [
        ({"axis": 0}, X.T),
        ({"axis": -1}, X.reshape(3, 4, 300)),
        ({}, X.astype(np.float32)),
        ({}, X.tolist()),
        ({}, pd.DataFrame(X).add_prefix("x")),
        ({}, pl.DataFrame(X)),
    ]:
        assert restoration_score(Denoiser(beta=1, **options).fit(data), data) == expected


def test_two_steps_on_columns():
    X, clean = noisy_ramps(0, count=6)
    assert_near_truth(make_pipeline(Denoiser(axis=0), GreenOMP(6, axis=0)), X.T, clean.T)


def test_samples_are_read_in_the_order_of_their_positions():
    X, clean = noisy_ramps(0)
    shuffled = np.random.default_rng(0).permutation(300)
    assert_near_truth(Denoiser(beta=1, positions=shuffled), X[:, shuffled], clean[:, shuffled])
    table = pd.DataFrame(X.T, index=pd.date_range("2020", periods=300)).iloc[shuffled]
    assert_near_truth(Denoiser(beta=1, axis=0, positions="index"), table, clean.T[shuffled])


@each_seed
def test_hot_pixels_count_as_errors(seed):
    rng = np.random.default_rng(seed)
    clean = scenes.photograph(96, rng)[None]
    X = np.where(rng.random(clean.shape) < 0.002, 8, rng.normal(clean, 0.05))
    keeps, removes = Denoiser(beta=0.03, order=1), Denoiser(order=1)
    assert loss_of_pick([keeps, removes], X, clean) == 0


@each_seed
def test_correlated_noise_is_seen_behind_a_psf(seed):
    rng = np.random.default_rng(seed)
    blurred = ndimage.convolve1d(rows(scenes.steps, rng), PSF)
    X = np.array([scenes.NOISES["Smoothed"](row, 0.02, rng) for row in blurred])
    deblurrer = L1Deconvolver(beta=0.02, order=1, psf=PSF)
    assert_near_truth(deblurrer, X, blurred, lambda d: d.inverse_transform(d.transform(X)))


def test_it_repeats_follows_units_and_leaves_the_data_alone():
    X = noisy_ramps(0)[0]
    pipeline = make_pipeline(StandardScaler(), savgol()).fit(X)
    score = restoration_score(pipeline, X)
    before = X.copy()
    assert restoration_score(pipeline.set_params(standardscaler__copy=False), X) == score
    np.testing.assert_array_equal(X, before)
    assert restoration_score(savgol(), 1e6 * X) == pytest.approx(
        1e12 * restoration_score(savgol(), X)
    )


def test_without_noise_it_is_the_misfit():
    X = np.repeat([[0.0, 1.5, 0.25]], 40, axis=1)
    misfit = np.mean((savgol_filter(X, 11, 2) - X) ** 2)
    assert restoration_score(savgol(), X) == pytest.approx(-misfit)
    assert restoration_score(savgol(), np.ones((2, 40))) == pytest.approx(0)


@pytest.mark.parametrize("length", [2, 3, 5])
def test_short_rows_get_a_score(length):
    X = np.random.default_rng(0).random((20, length))
    X[0, 1:] = np.nan
    assert np.isfinite(restoration_score(Denoiser(beta=1).fit(X), X))


def test_data_that_is_not_negative_stays_so():
    X = np.abs(noisy_ramps(0, length=50)[0])
    assert np.isfinite(restoration_score(NMF(2, max_iter=5000).fit(X), X))
    in_logs = make_pipeline(FunctionTransformer(np.log, np.exp), Denoiser(beta=1))
    assert np.isfinite(restoration_score(in_logs.fit(X), X))


def test_clean_data_gives_the_exact_error_and_labels_are_ignored():
    X, clean = noisy_ramps(0, count=3)
    coder = make_pipeline(savgol(), GreenOMP(6, output="code")).fit(X)
    error = np.mean((coder.inverse_transform(coder.transform(X)) - clean) ** 2)
    assert restoration_score(coder, X, clean) == pytest.approx(-error)
    for labels in (["a", "b", "c"], np.ones((3, 1)), pd.Series([1, 2, 3])):
        assert restoration_score(coder, X, labels) == restoration_score(coder, X)
    deblurrer = PPTSVD(k=20, psf=PSF).fit(X)
    assert restoration_score(deblurrer, X, clean) == pytest.approx(deblurrer.score(X, clean))


@pytest.mark.parametrize("seed", range(8))
def test_a_search_finds_the_true_noise_std(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(2 * rows(scenes.steps, rng, count=10), 0.2)
    grid = {"noise_std": [0.05, 0.2, 1]}
    search = GridSearchCV(Denoiser(order=1), grid, scoring=restoration_score, cv=2).fit(X)
    assert search.best_params_ == {"noise_std": 0.2}
    assert pickle.loads(pickle.dumps(search)).score(X) == search.score(X)


def test_a_search_of_two_steps_does_not_erase_an_ecg():
    clean = pywt.data.ecg().astype(float).reshape(4, 256)
    candidates = [
        make_pipeline(Denoiser(beta=beta), GreenOMP(n_knots))
        for beta in (3, 30, 1e5)
        for n_knots in (5, 15, 60)
    ]
    draws = (np.random.default_rng(seed).normal(clean, 10) for seed in range(4))
    assert np.mean([loss_of_pick(candidates, X, clean) for X in draws]) < 0.7


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (Denoiser(beta=1, output="derivative"), "output='derivative'"),
        (Denoiser(beta=1, output="residual"), "output='residual'"),
        (Denoiser(beta=1, output="trend", period=10), "output='trend'"),
        (BaselineCorrector(20), "less its baseline"),
        (savgol(deriv=1), "constant"),
        (FunctionTransformer(detrend), "constant"),
        (Normalizer(), "constant"),
        (FunctionTransformer(np.diff), r"into \(3, 99\)"),
        (make_pipeline(GaussianRandomProjection(5), savgol(3, deriv=1)), "constant"),
    ],
)
def test_what_is_no_estimate_is_refused(step, reason):
    X = noisy_ramps(0, count=3, length=100)[0]
    pipeline = make_pipeline(StandardScaler(), step, Denoiser(beta=0.1)).fit(X)
    with pytest.raises(ValueError, match=f"no estimate of X.*{reason}"):
        restoration_score(pipeline, X)


def test_bad_input_is_named():
    X = noisy_ramps(0, count=3, length=100)[0]
    with pytest.raises(TypeError, match="Ridge, which has no transform"):
        restoration_score(make_pipeline(savgol(), Ridge()).fit(X, [1, 2, 3]), X)
    with pytest.raises(NotFittedError):
        restoration_score(Denoiser(), X)
    with pytest.raises(ValueError, match=r"Pass \[X\]"):
        restoration_score(savgol(), X[0])
    with pytest.raises(ValueError, match="infinity"):
        restoration_score(savgol(), np.where(X > 0.9, np.inf, X))
    with pytest.raises(ValueError, match=r"y has shape \(3, 99\)"):
        restoration_score(savgol(), X, X[:, 1:])
    with pytest.raises(ValueError, match="after its steps are undone"):
        restoration_score(FunctionTransformer(np.diff, np.copy), X)
    X[0, 50] = np.nan
    with pytest.raises(ValueError, match="spreads the gaps"):
        restoration_score(savgol(), X)
    X[1] = np.nan
    with pytest.raises(ValueError, match="row 1, holds only NaN"):
        restoration_score(SimpleImputer().fit(X), X)
