import numpy as np
import pytest
from numba.core import event
from sklearn.base import is_regressor

import skdiffreg as sd


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nothing_is_left_to_compile_for_the_defaults():
    sd.precompile()
    rng = np.random.default_rng(1)
    X = np.sin(np.arange(900) / 40) + rng.normal(0, 0.2, (3, 900))
    estimators = [each() for name in sd.__all__ if hasattr(each := getattr(sd, name), "fit")]
    assert len(estimators) == 8
    with event.install_recorder("numba:compile") as recorder:
        for estimator in estimators:
            estimator.fit(*((X[:2].T, X[2]) if is_regressor(estimator) else (X,)))
            if "image_shape" in estimator.get_params():
                estimator.set_params(image_shape=(30, 30)).fit(X[:1])
    assert [happening.data["dispatcher"] for _, happening in recorder.buffer] == []
