import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from skdiffreg import pptsvd, tsvd
from skdiffreg.deconvolution._blur.operators import ImplicitMatrix
from skdiffreg.deconvolution._truncated import programme, solver
from tests.deconvolution.truncated.helpers import (
    BELL,
    banded_blur,
    bell,
    blurred_steps,
    convolve,
    noise,
)

TOEPLITZ = banded_blur(bell(2, 7), 400)
BANDED = {
    "symmetric": TOEPLITZ,
    "lopsided": banded_blur([0, 0.2, 1, 0.5, 0.3], 400),
    "rows summing to 1": scipy.sparse.diags_array(1 / TOEPLITZ.sum(axis=1)) @ TOEPLITZ,
    "wide": TOEPLITZ[::2],
    "tall": TOEPLITZ[:, 10:-10],
    "with every value twice": scipy.sparse.block_diag([TOEPLITZ[:200, :200]] * 2),
}


@pytest.mark.parametrize("name", BANDED)
def test_a_banded_operator_gives_the_dense_answer_without_arpack(name, monkeypatch):
    monkeypatch.delattr("skdiffreg.deconvolution._blur.operators.svds")
    matrix = BANDED[name]
    data = noise(matrix.shape[0], 1)
    assert_allclose(
        tsvd(data, matrix, 30).values, tsvd(data, matrix.toarray(), 30).values, atol=1e-8
    )


@pytest.mark.parametrize("n_pieces", [4, 30, 60])
def test_one_partial_svd_serves_the_search_and_the_solve(n_pieces, monkeypatch):
    asked, factorise = [], ImplicitMatrix.factorise
    monkeypatch.setattr(
        ImplicitMatrix, "factorise", lambda self, n: asked.append(n) or factorise(self, n)
    )
    sharp, blur = np.repeat(np.arange(n_pieces) % 2, 1200 // n_pieces), banded_blur(BELL, 1200)
    result = pptsvd(blur @ sharp + noise(1200, 0.001), blur)
    assert len(asked) == 1
    assert_allclose(result.values, sharp, atol=0.1)


def test_the_search_prepares_each_vector_once_and_few_beyond_its_choice(monkeypatch):
    sizes = []

    def make_programme(vectors, penalty, known):
        sizes.append(len(vectors))
        return programme.make_programme(vectors, penalty, known)

    monkeypatch.setattr(solver, "make_programme", make_programme)
    sharp = np.repeat([0.0, 2, 1, 3], 2000)
    data = convolve(sharp, BELL) + noise(8000, 0.01)
    result = pptsvd(data, psf=BELL, order=1, boundary="neumann")
    assert sum(sizes) <= 2.5 * result.k + 40 < 150
    assert np.abs(result.values - sharp).mean() < 0.01
    sizes.clear()
    assert pptsvd(data, psf=BELL).order == 1
    assert sum(sizes) < 500  # The wrong orders are given up early.


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_setting_up_by_blocks_listens_for_ctrl_c_and_changes_nothing(order, monkeypatch):
    data, blur, _ = blurred_steps()
    whole, asked = pptsvd(data, blur, 40, order=order), []
    monkeypatch.setattr(programme, "_WORK_PER_BLOCK", 4 * 120 * 7**2)
    monkeypatch.setattr(programme, "checkpoint", lambda: asked.append(True))
    assert_allclose(pptsvd(data, blur, 40, order=order).values, whole.values, atol=1e-7)
    assert len(asked) == 12
