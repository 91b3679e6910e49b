import numpy as np
import pytest
from numba.core import event
from sklearn.base import is_classifier

import skdiffreg as sd


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nothing_is_left_to_compile_for_the_defaults():
    sd.precompile()
    rng = np.random.default_rng(1)
    X = np.sin(np.arange(900) / 40) + rng.normal(0, 0.2, (3, 900))
    estimators = [each() for name in sd.__all__ if hasattr(each := getattr(sd, name), "fit")]
    assert len(estimators) == 10
    with event.install_recorder("numba:compile") as recorder:
        for estimator in estimators:
            y = X[2] > 0 if is_classifier(estimator) else X[2]
            estimator.fit(*((X,) if hasattr(estimator, "transform") else (X[:2].T, y)))
            if "image_shape" in estimator.get_params():
                estimator.set_params(image_shape=(30, 30)).fit(X[:1])
    assert [happening.data["dispatcher"] for _, happening in recorder.buffer] == []
