"""At given parameters, every method gives what it has always given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.stored.recorded import FILE, IMAGE_TOL, IMAGES, SIGNALS

RECORD = dict(np.load(FILE))


@pytest.mark.parametrize("name", SIGNALS)
def test_signals_agree_to_rounding(name):
    expected = RECORD[name]
    assert_allclose(SIGNALS[name](), expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("name", IMAGES)
def test_images_agree_to_their_tolerance(name):
    result = IMAGES[name]()
    objective = RECORD[f"{name} objective"]
    assert result.objective == pytest.approx(objective, rel=IMAGE_TOL)
    # A solution lies within the root of twice its gap from the optimum of a sum of squares.
    radius = np.sqrt(2 * IMAGE_TOL * abs(objective))
    assert np.linalg.norm(result.values - RECORD[name]) <= 2 * radius
