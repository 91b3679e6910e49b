import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import GreenOMP, inpaint
from tests.approximation.models import MODELS, operator, walk

X = np.array([walk(40), walk(40, 1), np.zeros(40), np.maximum(np.arange(40) - 20, 0)])
X[1, [0, 1, 17]] = np.nan


def assert_round_trip(**options):
    coder = GreenOMP(output="code", **options)
    codes = coder.fit_transform(X)
    assert scipy.sparse.issparse(codes) != coder.shared_knots
    assert codes.shape[1] == len(coder.get_feature_names_out())
    signals = GreenOMP(**options).fit_transform(X)
    assert_allclose(coder.inverse_transform(codes), signals, atol=1e-7)
    return codes


@pytest.mark.parametrize("shared_knots", [False, True])
@pytest.mark.parametrize("zero_sum", [True, False])
@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_codes_rebuild_the_approximations(boundary, order, zero_sum, shared_knots):
    options = {"order": order, "boundary": boundary, "zero_sum": zero_sum}
    tied = np.random.default_rng(0).integers(0, 90, 40)
    for n_knots, positions in [(0, None), (1, None), (6, None), (6, 1e140 * tied), (99, None)]:
        codes = assert_round_trip(
            n_knots=n_knots, positions=positions, shared_knots=shared_knots, **options
        )
        assert (codes != 0).sum(axis=1).max() <= n_knots + order


@pytest.mark.parametrize("shared_knots", [False, True])
@pytest.mark.parametrize("zero_sum", [True, False])
def test_codes_on_a_difference_matrix(zero_sum, shared_knots):
    L = operator(40, 2, "periodic")
    assert_round_trip(n_knots=5, difference_matrix=L, zero_sum=zero_sum, shared_knots=shared_knots)


@pytest.mark.parametrize(("boundary", "order"), MODELS)
def test_inpaint_reads_a_code_without_the_estimator(boundary, order):
    code = GreenOMP(5, order, boundary, output="code").fit_transform(X).toarray()[0]
    expected = GreenOMP(5, order, boundary).fit_transform(X)[0]
    assert_allclose(inpaint(code, code != 0, order=order, boundary=boundary), expected, atol=1e-9)


# Users have stored codes like these. Never change a row; a new format adds its own.
@pytest.mark.parametrize(
    ("options", "code", "signal"),
    [
        ({}, [0, 2, 0, 0, 5, 0], [2, 2, 3, 4, 5, 5]),
        ({}, [0, 2.2250738585072014e-308, 0, 0, 3, 0], [0, 0, 1, 2, 3, 3]),
        ({"boundary": "periodic"}, [0, 2, 0, 0, 5, 0], [3, 2, 3, 4, 5, 4]),
        ({"zero_sum": False}, [1, 0, 0, 0, 0, 1, 12], [1, 5, 7, 7, 5, 1]),
        ({"zero_sum": False}, [1e-307, 0, 2e-307, 6], [0, 1, 0]),
        ({"order": 4, "zero_sum": False}, [1, 0, 1, 18], [1, 2, 1]),
        ({"order": 1, "boundary": "free"}, [3, 0, 0, 7, 0], [3, 3, 3, 7, 7]),
        ({"order": 3, "boundary": "free"}, [1, 0, 9, 0, 25, 0, 43], [1, 4, 9, 16, 25, 34, 43]),
    ],
)
def test_format_1_stays_readable(options, code, signal):
    coder = GreenOMP(1, output="code", **options).fit([signal])
    coder.code_format_ = 1
    assert_allclose(coder.inverse_transform([code]), [signal], atol=1e-12)


def test_the_columns_of_shared_codes_in_format_1():
    coder = GreenOMP(2, 4, "free", shared_knots=True, output="code").fit(X)
    coder.shared_knots_, coder.code_format_ = np.array([11, 30]), 1
    assert_array_equal(coder.get_feature_names_out(), ["x0", "x5", "x11", "x30", "x35", "x39"])


def test_what_is_no_code_is_refused():
    coder = GreenOMP(3, shared_knots=True, output="code").fit(X)
    with pytest.raises(ValueError, match="rows of 3 values"):
        coder.inverse_transform(X)
    with pytest.raises(ValueError, match="NaN"):
        coder.inverse_transform([[0, np.nan, 1]])
    coder.code_format_ += 1
    with pytest.raises(ValueError, match="Upgrade"):
        coder.inverse_transform([[0, 2, 1]])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_knot_survives_being_rounded_to_zero(layout):
    X = np.interp(np.arange(50), [10, 25, 40], [5, 0.2, 5])[None]
    coder = GreenOMP(3, output="code")
    codes = coder.fit_transform(X).asformat(layout)
    codes.data = codes.data.round()
    expected = np.interp(np.arange(50), [10, 25, 40], [5, 0, 5])
    assert_allclose(coder.inverse_transform(codes)[0], expected, atol=1e-9)
