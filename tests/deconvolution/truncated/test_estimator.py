import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skdiffreg import PPTSVD, pptsvd, pptsvd_path
from skdiffreg.operators import gaussian_blur
from tests.contract import check_names_and_set_output, check_pickle_is_plain
from tests.deconvolution.truncated.helpers import blurred_steps

LOPSIDED = np.array([[1.0, 2.0, 0.5], [0.0, 4.0, 1.0]])
KINDS = {
    "no blur": ((60,), {}),
    "matrix": ((60,), {"operator": gaussian_blur(60, 2)}),
    "sparse": ((60,), {"operator": scipy.sparse.csr_array(gaussian_blur(60, 2, 6))}),
    "lanczos": ((60,), {"operator": gaussian_blur(60, 2), "basis": "lanczos"}),
    "reference": ((60,), {"psf": [1, 2, 1], "solver": "cvxpy"}),
    "pair": ((6, 10), {"operator": (gaussian_blur(6, 1), gaussian_blur(10, 1))}),
    "square": ((12, 13), {"psf": np.ones((2, 2)), "truncation": "square"}),
    "periodic": ((6, 10), {"psf": LOPSIDED, "boundary": "periodic"}),
    "extended": ((40, 42), {"psf": LOPSIDED, "tol": 0.05}),
}


def noisy_rows(n_rows):
    data, blur, sharp = zip(*(blurred_steps(seed=seed) for seed in range(n_rows)), strict=True)
    return np.array(data), blur[0], np.array(sharp)


@parametrize_with_checks([PPTSVD(), PPTSVD(k=2, order=2, psf=[0.2, 0.7, 0.1])])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_names_and_set_output():
    check_names_and_set_output(PPTSVD())


@pytest.mark.parametrize("kind", KINDS)
def test_rows_match_the_function_and_the_state_is_plain(kind):
    shape, options = KINDS[kind]
    X = np.random.default_rng(0).normal(size=(2, np.prod(shape)))
    fitted = PPTSVD(k=9, image_shape=shape if len(shape) == 2 else None, **options).fit(X)
    results = [pptsvd(row.reshape(shape), k=9, **options) for row in X]
    assert_allclose(fitted.transform(X), [result.values.ravel() for result in results], atol=1e-7)
    assert_allclose(fitted.objective_, [result.objective for result in results])
    assert (fitted.dual_gap_ <= options.get("tol", 1e-4) * fitted.objective_).all()
    assert hasattr(fitted, "knots_") == (len(shape) == 1)
    check_pickle_is_plain(fitted, X)
    path = pptsvd_path(X[0].reshape(shape), ks=[9], noise_std=fitted.noise_std_, **options)
    assert fitted.score(X[:1]) == pytest.approx(-path.criterion[0])


def test_only_fit_factorises_and_it_keeps_only_k_vectors(monkeypatch):
    X, blur, _ = noisy_rows(3)
    fitted = PPTSVD(blur, k=5).fit(X)
    assert len(pickle.dumps(fitted)) < 1.5 * blur.nbytes
    for name in ("svd", "eigh", "qr"):
        monkeypatch.delattr(np.linalg, name)
    assert fitted.transform(X).shape == X.shape


def test_auto_is_learned_and_a_louder_row_gets_its_own():
    X, blur, _ = noisy_rows(4)
    fitted = PPTSVD(blur).fit(X)
    assert fitted.noise_std_ == pytest.approx(0.01, rel=0.15)
    assert_allclose(
        fitted.transform(9 * X[:1])[0], pptsvd(9 * X[0], blur, order=fitted.order_), atol=1e-9
    )
    assert PPTSVD(blur).fit(X[:1]).k_ == pptsvd(X[0], blur).k


def test_rectangular_operator_changes_the_width_and_the_names():
    blur, sharp = gaussian_blur(40, 2)[::2], np.repeat([[0.0, 1.0]], 20, axis=1)
    X = pd.DataFrame(sharp @ blur.T).add_prefix("t")
    fitted = PPTSVD(blur, k=12).set_output(transform="pandas").fit(X)
    restored = fitted.transform(X)
    assert list(restored.columns) == [f"pptsvd{i}" for i in range(40)]
    assert_allclose(restored, sharp, atol=1e-8)
    assert_allclose(fitted.inverse_transform(restored), X, atol=1e-8)
    with pytest.raises(ValueError, match="rows of 40 values"):
        fitted.inverse_transform(X)


@pytest.mark.parametrize("with_truth", [False, True])
def test_grid_search_on_one_signal_finds_the_order_and_a_moderate_k(with_truth):
    X, blur, sharp = noisy_rows(1)
    grid = {"k": [3, 8, 15, 25, 50, 70], "order": [0, 1, 2]}
    search = GridSearchCV(PPTSVD(blur), grid, cv=[([0], [0])]).fit(X, sharp if with_truth else None)
    assert search.best_params_["order"] == 1
    assert 8 <= search.best_params_["k"] <= 25


def test_score_does_not_favour_no_smoothing():
    X = np.repeat([[0.0, 1.0]], 50, axis=1) + 0.2 * np.random.default_rng(0).normal(size=(1, 100))
    fits = [PPTSVD(k=k).fit(X) for k in (1, 6, 99, 100)]
    assert np.argmax([fitted.score(X) for fitted in fits]) == 1
    assert len({fitted.noise_std_ for fitted in fits}) == 1


def test_pipeline_on_gun_point(data_dir):
    train, test = (np.loadtxt(data_dir / "ucr" / f"GunPoint_{s}.tsv") for s in ("TRAIN", "TEST"))
    pipeline = make_pipeline(PPTSVD(order=2), LogisticRegression(C=100, max_iter=2000))
    search = GridSearchCV(pipeline, {"pptsvd__k": [1, 10, 25]}, cv=3).fit(train[:, 1:], train[:, 0])
    assert search.best_params_["pptsvd__k"] > 1
    assert search.score(test[:, 1:], test[:, 0]) > 0.8


def test_pipeline_on_gasoline(data_dir):
    X = pd.read_csv(data_dir / "spectra" / "gasoline.csv")
    octane = X.pop("octane")
    pipeline = make_pipeline(PPTSVD(order=2), Ridge(alpha=1e-3))
    search = GridSearchCV(pipeline, {"pptsvd__k": [2, 15, 40]}, cv=3).fit(X, octane)
    assert search.best_params_["pptsvd__k"] > 2
    assert search.best_score_ > 0.9


def test_workers_and_threads_give_the_same_bits():
    X, blur, _ = noisy_rows(8)
    fitted = PPTSVD(blur, k=20).fit(X)
    expected = fitted.transform(X)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(fitted.transform, [X] * 4):
            assert_array_equal(found, expected)
    assert_array_equal(fitted.set_params(n_jobs=2).transform(X), expected)


def test_a_memory_mapped_estimator_works(tmp_path):
    X, blur, _ = noisy_rows(2)
    fitted = PPTSVD(blur, k=20).fit(X)
    joblib.dump(fitted, tmp_path / "fitted")
    loaded = joblib.load(tmp_path / "fitted", mmap_mode="r")
    assert_allclose(loaded.transform(X), fitted.transform(X), atol=1e-12)


def test_stopping_short_warns_in_fit_and_score():
    X, blur, _ = noisy_rows(2)
    with pytest.warns(ConvergenceWarning, match="2 of 2 rows.*max_iter"):
        fitted = PPTSVD(blur, k=20, max_iter=2).fit(X)
    with pytest.warns(ConvergenceWarning, match="2 of 2 rows"):
        fitted.score(X)
