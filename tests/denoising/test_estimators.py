import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skdiffreg import InfConvolutionDenoiser, L1GradientFitDenoiser, denoise, denoise_path
from skdiffreg.datasets import make_doppler
from tests import contract

X = np.array([make_doppler(80, random_state=seed)[0] for seed in range(6)])
KINDS = [L1GradientFitDenoiser, InfConvolutionDenoiser]


@pytest.mark.slow
@parametrize_with_checks(
    [
        L1GradientFitDenoiser(beta=1, loss="poisson"),
        L1GradientFitDenoiser(beta=0.5, loss="huber", noise="correlated"),
        InfConvolutionDenoiser(),
    ]
)
def test_common_checks_of_other_losses_and_penalties(estimator, check):
    check(estimator)


@parametrize_with_checks([L1GradientFitDenoiser(), L1GradientFitDenoiser(1.2, 0.5, 1)])
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", KINDS)
def test_names_output_and_pickle(kind):
    contract.check_names_and_set_output(kind())
    contract.check_pickle_is_plain(kind().fit(X), X)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("positions", [None, np.arange(80)[::-1] // 2])
def test_rows_match_the_function(order, gaps, positions):
    rows = np.where(gaps & (X > 1.7), np.nan, X)
    model = L1GradientFitDenoiser(beta=0.7, order=order, positions=positions)
    found = model.fit_transform(rows)
    assert_array_equal(model.transform(rows), found)
    for index, row in enumerate(rows):
        result = denoise(row, beta=0.7, order=order, positions=positions)
        assert_allclose(found[index], result.values, atol=1e-12)
        assert_array_equal(model.knots_[index], result.knots)
        assert model.objective_[index] == pytest.approx(result.objective)
        assert model.dual_gap_[index] < 1e-9


def tune(rows, y, learner, betas):
    pipeline = Pipeline([("denoise", L1GradientFitDenoiser()), ("learn", learner)])
    grid = {"denoise__alpha": [0, 1.2], "denoise__beta": betas}
    return GridSearchCV(pipeline, grid, cv=KFold(3, shuffle=True, random_state=0)).fit(rows, y)


def test_pipeline_on_gunpoint(data_dir):
    train, test = (np.loadtxt(data_dir / f"ucr/GunPoint_{part}.tsv") for part in ("TRAIN", "TEST"))
    search = tune(train[:, 1:], train[:, 0], RidgeClassifier(0.1), [0.1, 1, 1e6])
    assert search.best_params_["denoise__beta"] < 1e6
    assert search.score(test[:, 1:], test[:, 0]) > 0.8


def test_pipeline_on_gasoline(data_dir):
    spectra = pd.read_csv(data_dir / "spectra/gasoline.csv")
    octane = spectra.pop("octane")
    search = tune(spectra, octane, Ridge(1e-3), [1e-3, 0.1, 1e4])
    assert search.best_params_["denoise__beta"] < 1e4
    assert search.best_score_ > 0.95


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"alpha": -1}, ValueError, "alpha must be finite and at least 0"),
        ({"alpha": np.nan}, ValueError, "alpha must be finite"),
        ({"beta": "best"}, ValueError, "beta must be a number or 'auto'"),
        ({"beta": None}, TypeError, "beta must be a real number"),
        ({"beta": np.inf}, ValueError, "beta must be finite"),
        ({"order": 0}, ValueError, "order must be from 1 to 8"),
        ({"order": 9}, ValueError, "order must be from 1 to 8"),
        ({"order": 2.0}, TypeError, "order must be an integer"),
        ({"order": True}, TypeError, "order must be an integer"),
        ({"solver": "quick"}, ValueError, "solver must be one of"),
        ({"solver": "chambolle"}, ValueError, "is for images"),
        ({"tol": 0}, ValueError, "tol must be finite and above 0"),
        ({"max_iter": 0}, ValueError, "max_iter must be"),
        ({"noise_std": -1}, ValueError, "noise_std must be"),
        ({"n_jobs": 0}, ValueError, "n_jobs must not be 0"),
        ({"positions": [1, 2]}, ValueError, "one position for each sample"),
        ({"channel_axis": 0}, ValueError, "channel_axis is for colour images"),
    ],
)
def test_bad_parameters(settings, error, message):
    for call in (
        lambda: denoise(X[0], **settings),
        lambda: L1GradientFitDenoiser(**settings).fit(X),
    ):
        with pytest.raises(error, match=message):
            call()


def test_bad_shapes_and_betas():
    with pytest.raises(ValueError, match="has 81 values, but the rows of X have 80"):
        L1GradientFitDenoiser(image_shape=(9, 9)).fit(X)
    with pytest.raises(ValueError, match="positions is for signals"):
        denoise(X, positions=range(80))
    with pytest.raises(ValueError, match="betas must be at least 0"):
        denoise_path(X[0], betas=[1, -1])
