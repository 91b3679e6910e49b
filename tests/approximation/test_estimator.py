import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skdiffreg import GreenOMP, green_omp
from skdiffreg.datasets import make_spline
from tests.approximation.models import MODELS, best_fit, operator, walk
from tests.contract import check_names_and_set_output, check_pickle_is_plain

X = np.array([walk(40, seed) for seed in range(6)])
ESTIMATORS = [
    GreenOMP(),
    GreenOMP(2, 4, "periodic", zero_sum=False, refine=None, solver="dense"),
    GreenOMP(2, boundary="free", shared_knots=True, output="code"),
]


@parametrize_with_checks([*ESTIMATORS, GreenOMP(2, refine="prune", output="code")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_names_and_set_output(estimator):
    check_names_and_set_output(estimator)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shared_knots": True, "output": "code"},
        {"difference_matrix": operator(40, 2, "periodic")},
    ],
)
def test_pickles_are_plain(options):
    check_pickle_is_plain(GreenOMP(4, **options).fit(X), X)


def test_rows_are_solved_as_by_the_function_on_any_number_of_threads():
    model, results = GreenOMP(5, n_jobs=2), [green_omp(row, 5) for row in X]
    assert_array_equal(model.fit_transform(X), [result.values for result in results])
    assert_array_equal(model.knots_, [result.knots for result in results])
    assert_array_equal(model.objective_, [result.objective for result in results])


@pytest.mark.parametrize("n_rows", [8, 200])
def test_shared_knots_and_their_number_are_recovered(n_rows):
    rng, corners = np.random.default_rng(0), [20, 45, 50, 80]
    rows = np.array([np.interp(range(100), corners, rng.normal(size=4)) for _ in range(n_rows)])
    rows += 0.02 * rng.normal(size=rows.shape)
    rows[rng.random(rows.shape) < 0.02] = np.nan
    assert GreenOMP(shared_knots=True).fit(rows).shared_knots_.tolist() == corners


@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_transform_projects_on_the_shared_knots(boundary, order):
    model = GreenOMP(5, order, boundary, shared_knots=True).fit(X)
    knots, new, known = model.shared_knots_, walk(40, 9), np.ones(40)
    dense = GreenOMP(5, order, boundary, shared_knots=True, solver="dense").fit(X)
    assert_array_equal(dense.shared_knots_, knots)
    known[knots[2]] = 0
    found = model.transform([new, np.where(known, new, np.nan)])
    assert_allclose(found[0], best_fit(new, knots, order, boundary), atol=1e-8)
    assert_allclose(found[1], best_fit(new, knots, order, boundary, weights=known), atol=1e-6)


def test_score_finds_the_model_of_one_noisy_signal():
    noisy, clean, _ = make_spline(random_state=0)
    grid = {"n_knots": [0, 2, 5, 10, 50, 300], "order": [1, 2, 3]}
    search = GridSearchCV(GreenOMP(boundary="free"), grid, cv=[([0], [0])])
    assert search.fit(noisy[None]).best_params_ == {"n_knots": 5, "order": 2}
    assert search.fit(noisy[None], clean[None]).best_params_ == {"n_knots": 5, "order": 2}


def test_grid_search_on_gunpoint(data_dir):
    train, test = (np.loadtxt(data_dir / f"ucr/GunPoint_{part}.tsv") for part in ("TRAIN", "TEST"))
    pipeline = make_pipeline(GreenOMP(), LogisticRegression())
    search = GridSearchCV(pipeline, {"greenomp__n_knots": [0, 4, 10]}, cv=3)
    assert search.fit(train[:, 1:], train[:, 0]).best_params_["greenomp__n_knots"] > 0
    assert search.score(test[:, 1:], test[:, 0]) > 0.75


def test_codes_of_gasoline_spectra_predict_octane(data_dir):
    spectra = pd.read_csv(data_dir / "spectra/gasoline.csv")
    octane, ridge = spectra.pop("octane"), RidgeCV(np.logspace(-8, 0, 9))
    folds = {"cv": KFold(4, shuffle=True, random_state=0), "scoring": "neg_root_mean_squared_error"}
    pipeline = make_pipeline(GreenOMP(shared_knots=True, output="code"), ridge)
    search = GridSearchCV(pipeline, {"greenomp__n_knots": [3, 30]}, **folds).fit(spectra, octane)
    assert search.best_params_ == {"greenomp__n_knots": 30}
    assert -search.best_score_ < -1.2 * cross_val_score(ridge, spectra, octane, **folds).mean()
    assert set(search.best_estimator_[0].get_feature_names_out()) < set(spectra.columns)
