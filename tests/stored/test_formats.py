"""What users stored with any release opens, whole."""

import pickle
from pathlib import Path

import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone

from skdiffreg import GreenOMP
from skdiffreg._base import PICKLE_FORMAT


@pytest.mark.parametrize("version", range(1, PICKLE_FORMAT + 1))
def test_stored_estimators_and_codes_open(version):
    records = pickle.loads(Path(__file__).with_name(f"format_{version}.pkl").read_bytes())
    assert records
    for estimator, attributes, X, output, decoded in records:
        assert all(hasattr(estimator, name) for name in attributes)
        found = estimator.transform(X)
        assert_allclose(
            found.toarray() if scipy.sparse.issparse(found) else found, output, atol=0.02
        )
        assert clone(estimator).fit(X).n_features_in_ == X.shape[1]
        if decoded is not None:
            assert_allclose(estimator.inverse_transform(output), decoded, atol=1e-8)


def test_a_newer_format_is_refused():
    state = GreenOMP().__getstate__() | {"_format_version": PICKLE_FORMAT + 1}
    with pytest.raises(ValueError, match="Upgrade skdiffreg"):
        GreenOMP().__setstate__(state)
