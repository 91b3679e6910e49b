import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from skdiffreg import PPTSVD, pptsvd, pptsvd_path, tikhonov, tsvd
from tests.deconvolution.truncated.helpers import blocks

SIGNAL, IMAGE, EYE = np.arange(6.0) ** 2, blocks((6, 5)), np.eye(6)


@pytest.mark.parametrize("solve", [pptsvd, pptsvd_path, tsvd, tikhonov])
@pytest.mark.parametrize(
    "gappy",
    [[1.0, np.nan, 2.0], pd.array([1, None, 2]), np.ma.masked_equal([1, 0, 2], 0)],
    ids=["nan", "pandas", "masked"],
)
def test_gaps_are_refused_with_the_remedy(solve, gappy):
    with pytest.raises(ValueError, match=r"data contains NaN.*Fill the gaps.*denoise"):
        solve(gappy)


def test_the_estimator_names_the_row_with_a_gap():
    with pytest.raises(ValueError, match=r"row 1.*Fill the gaps"):
        PPTSVD().fit([[1, 2, 3], [1, np.nan, 3]])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SIGNAL, {"psf": [0, 0, 0]}, "psf holds only zeros"),
        (SIGNAL, {"psf": [1, np.inf]}, "psf contains infinity"),
        (SIGNAL, {"psf": [1j, 1]}, "psf contains complex"),
        (SIGNAL, {"psf": [1] + [0] * 20, "boundary": "zero"}, "maps everything to zero"),
        (SIGNAL, {"psf": [[1, 2], [3, 4]]}, "psf is 2-D, but the data is 1-D"),
        (IMAGE, {"psf": [1, 2]}, "psf is 1-D, but the data is 2-D"),
        (SIGNAL, {"psf": [1], "operator": EYE}, "Give one of them"),
        (SIGNAL, {"operator": 0 * EYE}, "maps everything to zero"),
        (SIGNAL, {"operator": scipy.sparse.csr_array((6, 6))}, "maps everything to zero"),
        (SIGNAL, {"operator": scipy.sparse.csr_array(1j * EYE)}, "operator contains complex"),
        (SIGNAL, {"operator": np.nan * EYE}, "operator contains NaN"),
        (SIGNAL, {"operator": [1, 2, 1]}, "Pass a convolution kernel as psf"),
        (SIGNAL, {"operator": np.eye(5)}, "5 rows, but the data has 6"),
        (SIGNAL, {"operator": LinearOperator((6, 6), np.cumsum)}, "no transpose"),
        (SIGNAL, {"operator": LinearOperator((6, 6), np.cumsum, np.cumsum)}, "not the transpose"),
        (SIGNAL, {"operator": LinearOperator((6, 6), np.fft.fft, np.fft.ifft)}, "complex"),
        (IMAGE, {"operator": (np.eye(5), EYE)}, "A acts on the columns"),
        (IMAGE, {"operator": np.ones((30, 20))}, "shape as image_shape"),
        (IMAGE, {"image_shape": (5, 6)}, "differs from the data"),
        (IMAGE, {"psf": np.eye(2), "truncation": "square"}, "needs a separable blur"),
        (IMAGE, {"basis": "lanczos", "truncation": "square"}, "Lanczos vectors have no axes"),
        (IMAGE, {"k": (2, 2)}, "truncation='square'"),
        (np.ones((4, 4, 3)), {}, "colour channel"),
        (SIGNAL, {"k": 0}, "k must be at least 1"),
        (SIGNAL, {"k": 2.5}, "k must be an integer"),
        (SIGNAL, {"k": "best"}, "k must be a number or 'auto'"),
        (SIGNAL, {"order": 4}, "order must be from 0 to 3"),
        (SIGNAL, {"boundary": "wrap"}, "boundary must be one of"),
        (SIGNAL, {"solver": "simplex"}, "solver must be one of"),
        (SIGNAL, {"noise_std": -1}, "noise_std"),
        (SIGNAL, {"tol": 0}, "tol"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pptsvd(data, **options)


@pytest.mark.parametrize("ks", [[], 5, [0], [1.5], [[1, 2]]])
def test_bad_ks(ks):
    with pytest.raises((ValueError, TypeError), match="ks"):
        pptsvd_path(SIGNAL, ks=ks)


@pytest.mark.parametrize("solve", [pptsvd, tsvd, tikhonov])
@pytest.mark.parametrize("data", [SIGNAL, IMAGE], ids=["signal", "image"])
def test_types_and_layouts_change_nothing(solve, data):
    options = {"psf": np.ones((2,) * data.ndim), "lam" if solve is tikhonov else "k": 3}
    expected = solve(data, **options).values
    frozen = np.asfortranarray(data.astype(">f8"))
    frozen.flags.writeable = False
    for variant in (data.tolist(), data.astype(np.uint8), frozen, data.astype(np.float32)):
        values = solve(variant, **options).values
        single = getattr(variant, "dtype", None) == np.float32
        assert values.dtype == (np.float32 if single else np.float64)
        assert_allclose(values, expected, atol=1e-5)


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (1, 1), (2, 3), (3, 3)])
def test_data_no_longer_than_the_order_gives_tsvd(shape, solver):
    data, k = np.random.default_rng(0).normal(size=shape), max(1, np.prod(shape) - 1)
    result = pptsvd(data, k=k, order=3, solver=solver)
    assert_allclose(result.values, tsvd(data, k=k).values, atol=1e-12)
    assert result.objective == 0


@pytest.mark.parametrize("solve", [pptsvd, tsvd])
@pytest.mark.parametrize("shape", [(2,), (50,), (7, 9)])
@pytest.mark.parametrize("level", [0.0, -3.7, 1e150])
def test_constant_data_is_unchanged_without_warning(solve, shape, level, recwarn):
    assert_allclose(solve(np.full(shape, level)).values, level, rtol=1e-12)
    assert not recwarn


@pytest.mark.parametrize("shape", [(80,), (8, 10)])
def test_a_large_offset_changes_nothing(shape):
    data = np.random.default_rng(0).normal(size=80).cumsum().reshape(shape)
    plain, shifted = pptsvd(data), pptsvd(data + 1e9)
    assert shifted.k == plain.k
    assert shifted.objective == pytest.approx(plain.objective, rel=1e-4)
