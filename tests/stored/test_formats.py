"""What users stored with any release opens, whole."""

import pickle
import re
from pathlib import Path

import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone

from skdiffreg import GreenOMP
from skdiffreg._core.interface.estimator import PICKLE_FORMAT


def assert_transforms_as_before(estimator, X, output):
    found = estimator.transform(X)
    found = found.toarray() if scipy.sparse.issparse(found) else found
    tol = 1e-10
    if getattr(estimator, "image_shape", None):
        tol = estimator.tol or 1e-4
    assert_allclose(found, output, rtol=0, atol=tol * abs(output).max())


@pytest.mark.parametrize("version", range(1, PICKLE_FORMAT + 1))
def test_stored_estimators_and_codes_open(version):
    records = pickle.loads(Path(__file__).with_name(f"format_{version}.pkl").read_bytes())
    assert records
    for estimator, attributes, X, output, decoded in records:
        assert all(hasattr(estimator, name) for name in attributes)
        assert_transforms_as_before(estimator, X, output)
        assert clone(estimator).fit(X).n_features_in_ == X.shape[1]
        if decoded is not None:
            assert_allclose(estimator.inverse_transform(output), decoded, atol=1e-8)


def test_a_newer_format_is_refused():
    state = GreenOMP().__getstate__() | {"_format_version": PICKLE_FORMAT + 1}
    with pytest.raises(ValueError, match="Upgrade skdiffreg"):
        GreenOMP().__setstate__(state)


@pytest.fixture(params=sorted(Path(__file__).parent.glob("release_*.pkl")), ids=lambda p: p.stem)
def release(request):
    return pickle.loads(request.param.read_bytes())


def test_released_estimators_transform_score_print_and_clone(release):
    for estimator, X, output, score, text in release["estimators"]:
        assert_transforms_as_before(estimator, X, output)
        assert estimator.score(X) == pytest.approx(score, rel=1e-3)
        assert repr(estimator) == repr(clone(estimator))
        # A former default is printed too, once it is no longer the default.
        assert repr(estimator).partition("(")[0] == text.partition("(")[0]
        stated = set(re.findall(r"(\w+)=", text)) & set(estimator.get_params())
        assert stated <= set(re.findall(r"(\w+)=", estimator.__repr__(N_CHAR_MAX=10**6)))
        assert_transforms_as_before(pickle.loads(pickle.dumps(estimator)), X, output)


def test_released_results_are_whole(release):
    def check(result, fields):
        assert repr(result).startswith(type(result).__name__)
        for name, value in fields.items():
            if name == "best":
                check(result.best, value)
            else:
                assert_equal(getattr(result, name), value)

    for result, fields in release["results"].values():
        check(result, fields)


def test_released_results_still_evaluate(release):
    for name, (positions, values) in release["calls"].items():
        assert_allclose(release["results"][name][0].at(positions), values)
    for name, (positions, values) in release.get("evaluations", {}).items():
        assert_allclose(release["results"][name][0].at(positions), values)
    for regressor, X, predictions in release.get("regressors", []):
        assert_allclose(regressor.predict(X), predictions, rtol=1e-10)
    for classifier, X, probabilities in release.get("classifiers", []):
        assert_allclose(classifier.predict_proba(X), probabilities, rtol=1e-10)
    for name, band in release.get("bands", {}).items():
        assert_allclose(release["results"][name][0].band(), band, rtol=0.05)


def test_a_released_result_says_what_it_lacks():
    record = pickle.loads(Path(__file__).with_name("release_0.1.0.pkl").read_bytes())
    result = record["results"]["denoise"][0]
    assert result.outliers is None
    with pytest.raises(ValueError, match="Call denoise again"):
        result.at([1.5])


def test_stored_seasons_keep_their_equal_months():
    records = pickle.loads(Path(__file__).with_name("months_0.3.0.pkl").read_bytes())
    assert len(records) == 5
    for stored, method, X, output in records:
        assert_allclose(getattr(stored, method)(X), output, atol=1e-8)
