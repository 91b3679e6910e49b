"""`Segmenter`, as a scikit-learn transformer."""

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from skdiffreg import Segmenter, compare_solvers, segment
from tests.contract import check_names_and_set_output, check_pickle_is_plain
from tests.segmentation.signals import normal

X = normal(1, (4, 300)) + 6 * (np.arange(300) >= np.c_[[50, 100, 200, 200]])
X[0] *= 5
X[1, 20] = 70


@pytest.mark.slow
@parametrize_with_checks(
    [Segmenter(), Segmenter(loss="poisson"), Segmenter(penalty=1.0, shared_knots=True)]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_names_and_pickles():
    check_names_and_set_output(Segmenter(penalty=1.0))
    for shared in (False, True):
        check_pickle_is_plain(Segmenter(shared_knots=shared).fit(X), X)


def test_each_row_is_cut_as_by_the_function():
    fitted = Segmenter(n_jobs=2).fit(X)
    for i, result in enumerate(map(segment, X)):
        assert np.array_equal(fitted.transform(X[i : i + 1])[0], result.values)
        assert np.array_equal(fitted.knots_[i], result.knots)
        assert np.array_equal(fitted.intervals_[i], result.intervals)
        assert np.array_equal(fitted.outliers_[i], result.outliers)


def test_shared_knots_cut_every_row_at_the_same_places():
    fitted = Segmenter(shared_knots=True).fit(X)
    assert fitted.shared_knots_.tolist() == fitted.knots_[3].tolist() == [50, 100, 200]
    assert fitted.transform(X) == pytest.approx(segment(X.T).values.T)
    new = normal(1, (1, 300), 1)
    assert np.flatnonzero(np.diff(fitted.transform(new)[0])).tolist() == [49, 99, 199]


@pytest.mark.parametrize("shared", [False, True])
def test_columns_of_a_table(shared):
    table = pd.DataFrame(X.T, index=pd.date_range("2020", periods=300))
    by_columns = Segmenter(axis=0, positions="index", shared_knots=shared).fit(table)
    by_rows = Segmenter(shared_knots=shared).fit(X)
    assert by_columns.transform(table) == pytest.approx(by_rows.transform(X).T)
    assert list(map(list, by_columns.knots_)) == list(map(list, by_rows.knots_))


@pytest.mark.parametrize("noise", ["white", "correlated"])
def test_score_prefers_the_true_model_to_all_others(noise):
    def score(**options):
        return Segmenter(noise=noise, **options).fit(X).score(X)

    others = [
        score(n_changes=0, robust=True),
        score(n_changes=2, robust=True),
        score(n_changes=1, robust=True, order=2),
        score(n_changes=1),
        score(penalty=0),
        score(shared_knots=True),
    ]
    assert score(n_changes=1, robust=True) == pytest.approx(score())
    assert score() > max(others)


@pytest.mark.parametrize("options", [{}, {"n_changes": 5, "order": 2}])
def test_the_reference_agrees(options):
    comparison = compare_solvers(Segmenter(**options), X[:2, :120])
    assert comparison.reference == "dense"
    assert comparison.max_difference < 1e-9
