import numpy as np
import pytest
import scipy.sparse

from skdiffreg import deconvolve, pptsvd
from tests.deconvolution.penalised.oracle import bell

SIGNAL = np.random.default_rng(0).poisson(20, 30).astype(float)
IMAGE, VOLUME = SIGNAL.reshape(5, 6), SIGNAL.reshape(3, 2, 5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SIGNAL - 20, {"loss": "poisson"}, "negative value"),
        (SIGNAL, {"loss": "poisson", "psf": [-0.1, 1, 0.1]}, "negative entry"),
        (
            SIGNAL,
            {"loss": "poisson", "operator": np.eye(30) - np.eye(30, k=1) / 9},
            "negative entry",
        ),
        (SIGNAL, {"loss": "poisson", "operator": -scipy.sparse.eye_array(30)}, "negative entry"),
        (SIGNAL, {"loss": "poisson", "operator": np.eye(30, k=1)}, "no light"),
        (SIGNAL, {"loss": "poisson", "bounds": (None, 0)}, "room above 0"),
        (SIGNAL, {"loss": "huber"}, "loss must be one of"),
        (SIGNAL, {"order": 3}, "order must be from 0 to 2"),
        (SIGNAL, {"order": (0, 1)}, r"0, 1, 2 or \(1, 2\)"),
        (SIGNAL, {"beta": -1}, "beta must be"),
        (SIGNAL, {"boundary": "mirror"}, "boundary must be one of"),
        (SIGNAL, {"spacing": (2,)}, "spacing is for images"),
        (SIGNAL, {"channel_axis": 0}, "channel_axis is for colour images"),
        (SIGNAL, {"weights": np.ones(29)}, "weights has shape"),
        (SIGNAL, {"image_shape": (2, 2, 4), "channel_axis": 2}, "does not hold 4 colours"),
        (IMAGE, {"spacing": (1, 2, 3)}, "spacing has 3 steps"),
        (VOLUME * [[[1]], [[np.nan]], [[1]]], {"channel_axis": 0}, "channel .* no known value"),
        (np.ones((5, 6, 3)), {"psf": np.ones((3, 3))}, "channel_axis=-1"),
        (np.ones((5, 6, 4)), {}, "channel_axis=-1"),
        (np.ones((300, 300)), {"solver": "cvxpy"}, "limited to"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(data, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("psf", [[0, 0, 0], np.ones((3, 3)), np.r_[1.0, np.zeros(14)]])
def test_a_bad_psf_gets_the_message_of_pptsvd(psf):
    with pytest.raises((ValueError, UserWarning)) as theirs:
        pptsvd(SIGNAL, psf=psf)
    with pytest.raises(theirs.type) as ours:
        deconvolve(SIGNAL, psf=psf)
    assert str(ours.value) == str(theirs.value)


def test_a_fill_value_and_a_hot_pixel_are_set_aside():
    filled = deconvolve(np.r_[SIGNAL[:9], 1e20, SIGNAL[10:]], psf=bell(1, 3))
    assert np.flatnonzero(filled.defects).tolist() == [9]
    assert np.abs(filled.values).max() < 3 * np.abs(SIGNAL).max()
    image = np.stack([IMAGE, IMAGE], axis=-1)
    image[3, 4, 1] = 65535
    result = deconvolve(image, psf=bell(1, 1, 2), channel_axis=-1)
    assert np.argwhere(result.defects).tolist() == [[3, 4, 1]]


@pytest.mark.filterwarnings("error")
def test_a_bright_point_that_is_blurred_is_no_fault():
    spike = 1e5 * (np.arange(30) == 12)
    result = deconvolve(np.convolve(spike, bell(1, 3), "same") + SIGNAL, psf=bell(1, 3), order=0)
    assert result.values[12] == pytest.approx(1e5, rel=0.01)


@pytest.mark.parametrize("data", [SIGNAL, IMAGE])
def test_the_input_is_left_alone(data):
    data, weights, psf = data.copy(), 1 + data, bell(1, 1, data.ndim)
    data.flat[3] = np.nan
    for array in (data, weights, psf):
        array.setflags(write=False)
    assert np.isfinite(deconvolve(data, psf=psf, weights=weights).values).all()


@pytest.mark.parametrize("order", [1, 2, (1, 2)])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("shape", [(1,), (2,), (30,), (1, 1), (5, 6)])
def test_a_constant_stays(shape, loss, order):
    result = deconvolve(np.full(shape, 3.3), psf=2 * bell(1, 1, len(shape)), order=order, loss=loss)
    np.testing.assert_allclose(result.values, 1.65)


@pytest.mark.parametrize("data", [SIGNAL, IMAGE])
def test_bounds_that_leave_no_choice(data):
    result = deconvolve(data, psf=bell(1, 1, data.ndim), beta=1, bounds=(2, 2))
    np.testing.assert_array_equal(result.values, 2)
    assert result.objective == pytest.approx(np.sum((data - 2) ** 2) / 2)


def test_one_slice_and_doubled_steps_give_the_result_of_the_image():
    psf = bell(1, 1, 2)
    expected = deconvolve(IMAGE, psf=psf, beta=1, tol=1e-6).values
    one_slice = deconvolve(IMAGE[None], psf=psf[None], beta=1, tol=1e-6)
    np.testing.assert_allclose(one_slice.values[0], expected, atol=1e-3)
    doubled = deconvolve(IMAGE, psf=psf, beta=2, spacing=(2, 2), tol=1e-6)
    np.testing.assert_allclose(doubled.values, expected)


@pytest.mark.parametrize("data", [SIGNAL, IMAGE])
def test_verbose_shows_the_search_and_the_solve(data, capsys):
    deconvolve(data + 50 * (data > 20), psf=bell(1, 1, data.ndim), noise_std=1, verbose=1)
    shown = capsys.readouterr().err
    assert "trial/s" in shown
    assert "step/s" in shown
