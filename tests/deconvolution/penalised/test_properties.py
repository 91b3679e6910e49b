import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from skdiffreg import deconvolve
from tests.deconvolution.penalised.oracle import MODES, assert_bracketed, blur_matrix, optimum


@given(
    shape=st.lists(st.integers(3, 7), min_size=1, max_size=2).map(tuple),
    width=st.integers(1, 5),
    order=st.sampled_from([0, 1, 2, (1, 2)]),
    boundary=st.sampled_from(["unknown", *MODES]),
    bounds=st.sampled_from([None, (0, None), (-0.3, 0.5)]),
    beta=st.sampled_from([0.02, 0.3, 30]),
    seed=st.integers(0, 100),
)
def test_the_gap_brackets_the_optimum(shape, width, order, boundary, bounds, beta, seed):
    rng = np.random.default_rng(seed)
    data, psf = rng.normal(size=shape), rng.normal(0.3, 0.4, (width,) * len(shape))
    result = deconvolve(data, psf=psf, beta=beta, order=order, boundary=boundary, bounds=bounds)
    matrix, full, _ = blur_matrix(psf, boundary, shape)
    assert_bracketed(result, optimum(data, matrix, full, beta, order, bounds=bounds)[0])
