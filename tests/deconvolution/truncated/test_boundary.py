import pickle

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import PPTSVD, compare_solvers, pptsvd, pptsvd_path, tikhonov, tsvd
from tests.contract import check_pickle_is_plain
from tests.deconvolution.truncated.helpers import BELL, bell, blocks, convolve, noise, rms

CONTRADICTS = "contradicts boundary=.*boundary='unknown'"
SIGNAL_PSFS = [BELL, bell(2, 7), bell(1, 3), np.ones(9) / 9, np.array([0, 0, 5, 3, 2]) / 10]
IMAGE_PSFS = [np.outer(bell(2, 7), bell(2, 7)), np.ones((5, 5)) / 25, np.ones((1, 9)) / 9]
CAMERA = skimage.data.camera()[::2, ::2].astype(float)


def cut_steps():
    sharp = np.repeat([0.0, 1, 0, 1, 0], [44, 56, 60, 60, 80])
    return convolve(sharp, BELL)[40:260] + noise(220, 0.001), sharp[40:260]


def cut_photograph(psf, part=np.s_[40:168, 60:188]):
    return np.round(convolve(CAMERA, psf))[part], CAMERA[part]


def random_steps(rng, n):
    return rng.random(7)[np.searchsorted(np.sort(rng.integers(0, n, 6)), np.arange(n))]


@pytest.mark.parametrize("solve", [pptsvd, tsvd, tikhonov])
def test_a_cut_photograph_is_restored(solve):
    data, sharp = cut_photograph(IMAGE_PSFS[0])
    result = solve(data, psf=IMAGE_PSFS[0], **({"tol": 1e-2} if solve is pptsvd else {}))
    assert result.boundary == "unknown"
    assert rms(result.values - sharp) < 16 < rms(data - sharp)


@pytest.mark.parametrize("solve", [pptsvd, tsvd, tikhonov])
def test_a_cut_signal_is_restored_and_the_choice_can_be_repeated(solve):
    data, sharp = cut_steps()
    result = solve(data, psf=BELL)
    assert rms(result.values - sharp) < (0.1 if solve is pptsvd else 0.8) * rms(data - sharp)
    assert_array_equal(solve(data, psf=BELL, **result.params).values, result.values)


@pytest.mark.parametrize("boundary", ["neumann", "zero", "periodic"])
@pytest.mark.parametrize("solve", [pptsvd, tsvd, tikhonov])
def test_a_wrong_boundary_is_obeyed_and_named_if_it_rings(solve, boundary, recwarn):
    data, sharp = (each + (boundary == "zero") for each in cut_steps())
    result = solve(data, psf=BELL, boundary=boundary)
    assert result.boundary == boundary
    is_named = any("contradicts" in str(each.message) for each in recwarn)
    assert is_named or rms(result.values - sharp) < 1.2 * rms(data - sharp)


def test_a_step_that_numpy_padded_with_zeros_is_restored():
    sharp = np.repeat([0.0, 1], [50, 150])
    result = pptsvd(np.convolve(sharp, BELL, "same") + noise(200, 0.001), psf=BELL)
    assert rms(result.values - sharp) < 0.05


@pytest.mark.parametrize("psf", [np.pad(BELL, (84, 83)), BELL, np.pad(IMAGE_PSFS[1], 8)])
def test_a_psf_laid_out_for_the_fft_is_reported(psf):
    with pytest.warns(UserWarning, match="centre is taken.*fftshift"):
        tsvd(np.ones((200,) if psf.ndim == 1 else psf.shape), psf=np.fft.ifftshift(psf), k=1)


def test_an_echo_is_not_taken_for_such_a_psf(recwarn):
    tsvd(np.ones(50), psf=np.r_[1, np.zeros(19), 0.5], k=1)
    assert not recwarn


def test_a_given_k_warns_and_keeps_the_stated_boundary():
    data, _ = cut_steps()
    with pytest.warns(UserWarning, match="Pass boundary='unknown'"):
        result = tsvd(data, psf=BELL, k=60)
    matrix = np.array([convolve(unit, BELL) for unit in np.eye(220)]).T
    explicit = tsvd(data, matrix, 60)
    assert (result.boundary, explicit.boundary) == ("neumann", None)
    assert_allclose(result.values, explicit.values, atol=1e-9)


def test_only_the_default_path_decides_the_boundary():
    data, _ = cut_steps()
    assert pptsvd_path(data, psf=BELL).boundary == "unknown"
    with pytest.warns(UserWarning, match=CONTRADICTS):
        assert pptsvd_path(data, psf=BELL, ks=[60, 70]).boundary == "neumann"


@pytest.mark.parametrize("boundary", ["neumann", "zero", "periodic"])
def test_data_that_agrees_with_its_boundary_raises_no_alarm(boundary, recwarn):
    rng = np.random.default_rng(0)
    for level in (0, 1e-3, 0.05):
        sharps = [random_steps(rng, 150) for _ in SIGNAL_PSFS]
        sharps += [CAMERA[i : i + 40, j : j + 50] / 255 for i, j in rng.integers(0, 200, (3, 2))]
        for sharp, psf in zip(sharps, SIGNAL_PSFS + IMAGE_PSFS, strict=True):
            data = convolve(sharp, psf, boundary) + level * rng.normal(size=sharp.shape)
            assert tsvd(data, psf=psf, boundary=boundary, k=1).boundary == boundary
    assert not recwarn


def test_beside_a_given_k_an_image_is_extended_only_if_its_border_rings(monkeypatch):
    psf = np.outer(bell(1.5, 4), bell(1.5, 4))
    with pytest.warns(UserWarning, match=CONTRADICTS):
        tsvd(convolve(CAMERA, psf)[40:230, 60:240], psf=psf, k=25_000)
    monkeypatch.delattr("skdiffreg.deconvolution._blur.extension.extend")
    assert tsvd(convolve(CAMERA, psf) + noise(CAMERA.shape, 1), psf=psf, k=1).boundary == "neumann"


@pytest.mark.parametrize("seed", range(20))
def test_a_random_cut_is_improved(seed, recwarn):
    rng = np.random.default_rng(seed)
    if seed % 4:
        scene, psf, options = random_steps(rng, 300), SIGNAL_PSFS[seed % 5], {}
        part = slice(start := rng.integers(20, 100), start + 180)
    else:
        scene, psf, options = CAMERA / 255, IMAGE_PSFS[seed % 3], {"tol": 1e-2}
        part = tuple(slice(start, start + 48) for start in rng.integers(20, 180, 2))
    data, sharp = convolve(scene, psf)[part], scene[part]
    data = data + rng.choice([0, 0.001, 0.005]) * rng.normal(size=data.shape)
    result = pptsvd(data, psf=psf, **options)
    assert not recwarn
    assert rms(result.values - sharp) < rms(data - sharp)


@pytest.mark.parametrize(
    ("psf", "options"),
    [
        (np.eye(5) / 5, {}),
        (IMAGE_PSFS[1], {"truncation": "square"}),
        (IMAGE_PSFS[1], {"basis": "lanczos"}),
        (np.eye(5) / 5, {"basis": "lanczos"}),
    ],
)
def test_every_kind_of_basis_takes_an_unknown_border(psf, options):
    data, sharp = cut_photograph(psf, np.s_[50:100, 80:140])
    result = tsvd(data, psf=psf, **options)
    assert rms(result.values - sharp) < 0.8 * rms(data - sharp)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((60,), {"order": 2}),
        ((60,), {"basis": "lanczos"}),
        ((9, 11), {}),
        ((9, 11), {"truncation": "square"}),
    ],
)
def test_the_reference_agrees_on_an_unknown_border(shape, options):
    data = noise(shape, 1).cumsum(-1) if len(shape) == 1 else blocks(shape) + noise(shape, 0.1)
    blur = {"psf": np.ones((3,) * len(shape)), "boundary": "unknown", "k": 7, **options}
    fast, slow = (pptsvd(data, solver=solver, **blur) for solver in ("fast", "cvxpy"))
    assert fast.values.shape == shape
    assert fast.objective == pytest.approx(slow.objective, rel=1e-4)

    row = data.reshape(1, -1)
    fitted = PPTSVD(image_shape=shape if len(shape) == 2 else None, **blur).fit(row)
    assert_allclose(fitted.transform(row)[0], fast.values.ravel(), atol=1e-6)
    check_pickle_is_plain(fitted, row)


def test_the_estimator_learns_the_boundary():
    data, sharp = cut_steps()
    X = np.array([data, np.ones(220), data[::-1]])
    fitted, comparison = PPTSVD(psf=BELL).fit(X), compare_solvers(PPTSVD(psf=BELL), X[:1])
    assert comparison.fast_objective == pytest.approx(comparison.reference_objective, rel=1e-5)
    loaded = pickle.loads(pickle.dumps(fitted))
    assert (loaded.boundary, loaded.boundary_) == ("auto", "unknown")
    restored = loaded.transform(X)
    assert rms(restored[0] - sharp) < 0.02
    assert_allclose(loaded.inverse_transform(restored), X, atol=0.01)
    assert 0.0005 < -loaded.score(X[:1]) < 0.002


def test_each_column_has_its_own_boundary():
    data, sharp = cut_steps()
    table = np.column_stack([data, convolve(sharp, BELL) + noise(220, 0.001)])
    fitted = PPTSVD(psf=BELL, axis=0).fit(table)
    assert fitted.boundary_.tolist() == ["unknown", "neumann"]
    assert_allclose(fitted.inverse_transform(fitted.transform(table)), table, atol=0.02)
    assert fitted.transform(table[:150]).shape == (150, 2)
    assert fitted.get_feature_names_out().tolist() == ["x0", "x1"]


def test_an_estimator_stored_with_an_extension_among_its_fields_opens():
    """Version 0.1 had no ``boundary_``, and marked an extension by the data's shape."""
    X, psf = noise((1, 42 * 40), 1), np.array([[1.0, 2.0, 0.5], [0.0, 4.0, 1.0]])
    fitted = PPTSVD(k=9, psf=psf, boundary="neumann", image_shape=(42, 40), tol=0.05).fit(X)
    state = pickle.loads(pickle.dumps(fitted.__getstate__()))
    basis = state["_solver_"]["basis"]
    basis["fields"]["data_shape"] = basis.pop("extension")["data_shape"]
    del state["boundary_"]
    old = PPTSVD.__new__(PPTSVD)
    old.__setstate__(state)
    assert old.boundary_ == "neumann"
    assert_array_equal(old.transform(X), fitted.transform(X))
