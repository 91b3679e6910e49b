"""Checks that every estimator must pass beyond scikit-learn's common suite."""

import pickle

import numpy as np
from sklearn.base import clone
from sklearn.utils import estimator_checks


def check_names_and_set_output(estimator):
    name = type(estimator).__name__
    estimator_checks.check_dataframe_column_names_consistency(name, clone(estimator))
    estimator_checks.check_transformer_get_feature_names_out(name, clone(estimator))
    estimator_checks.check_transformer_get_feature_names_out_pandas(name, clone(estimator))
    estimator_checks.check_set_output_transform(name, clone(estimator))
    estimator_checks.check_set_output_transform_pandas(name, clone(estimator))
    estimator_checks.check_set_output_transform_polars(name, clone(estimator))


def is_plain(value):
    if isinstance(value, dict):
        return all(map(is_plain, [*value, *value.values()]))
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str | np.ndarray | np.generic)


def check_pickle_is_plain(fitted, X):
    """The learned state names no class of ours, and the copy transforms alike."""
    learned = {k: v for k, v in vars(fitted).items() if k not in fitted.get_params()}
    assert [name for name, value in learned.items() if not is_plain(value)] == []
    expected, found = fitted.transform(X), pickle.loads(pickle.dumps(fitted)).transform(X)
    assert (expected != found).sum() == 0
