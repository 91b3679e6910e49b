import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import deconvolve, denoise
from skdiffreg.deconvolution._penalised.solvers import normal_equations
from skdiffreg.operators import gaussian_blur
from skdiffreg.operators._penalties import make_penalties
from tests.deconvolution.penalised.oracle import assert_bracketed, bell, blur_matrix, optimum

BOUNDARIES = ["unknown", "neumann", "zero", "periodic"]
ORDERS = [0, 1, 2, (1, 2)]
EXTRAS = [
    {},
    {"bounds": (0.5, 6), "weights": True},
    {"loss": "poisson"},
    {"loss": "poisson", "bounds": (None, 7), "weights": True},
]


def make_case(shape, psf_shape, boundary, extras, colours=()):
    """Counts, which suit either loss, with a lopsided psf; weights come with gaps."""
    rng = np.random.default_rng(0)
    psf = rng.uniform(0.1, 1, psf_shape) / np.prod(psf_shape) * 2
    matrix, full, inside = blur_matrix(psf, boundary, shape)
    sharp = 8.0 * (np.indices(full).sum(axis=0) % 9 < 4).reshape(-1, 1) * np.ones(colours or 1)
    data = rng.poisson(matrix @ sharp).reshape(shape + colours).astype(float)
    options = dict(extras)
    if options.get("weights"):
        options["weights"] = rng.uniform(0.5, 3, shape)
        data[rng.random(data.shape) < 0.15] = np.nan
    return data, psf, matrix, full, inside, options


# A Latin square: each order meets each boundary and each set of options.
CASES = [(ORDERS[i], BOUNDARIES[j], EXTRAS[(i + j) % 4]) for i in range(4) for j in range(4)]


@pytest.mark.parametrize(("order", "boundary", "extras"), CASES)
def test_signals_reach_the_optimum(order, boundary, extras):
    data, psf, matrix, full, inside, options = make_case((40,), (6,), boundary, extras)
    result = deconvolve(data, psf=psf, beta=0.4, order=order, boundary=boundary, **options)
    least, solution = optimum(data, matrix, full, 0.4, order, **options)
    assert_bracketed(result, least)
    assert result.dual_gap <= 1e-6 * abs(least)
    np.testing.assert_allclose(result.values, solution[inside], atol=0.02)


@pytest.mark.parametrize(("order", "boundary", "extras"), CASES)
def test_images_reach_the_optimum(order, boundary, extras):
    colours = (2,) if boundary in ("unknown", "neumann") else ()
    data, psf, matrix, full, _, options = make_case((6, 7), (3, 2), boundary, extras, colours)
    options["spacing"] = (1.5, 0.8) if extras else None
    least, _ = optimum(data, matrix, full, 0.4, order, **options)
    options |= {"order": order, "boundary": boundary, "channel_axis": -1 if colours else None}
    assert_bracketed(deconvolve(data, psf=psf, beta=0.4, tol=1e-4, **options), least)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        early = deconvolve(data, psf=psf, beta=0.4, max_iter=8, tol=1e-6, **options)
    assert_bracketed(early, least)


@pytest.mark.parametrize(("boundary", "extras"), [("unknown", EXTRAS[1]), ("neumann", EXTRAS[2])])
def test_volumes_with_unequal_spacing_reach_the_optimum(boundary, extras):
    data, psf, matrix, full, inside, options = make_case((4, 5, 3), (2, 3, 2), boundary, extras)
    options["spacing"] = (2.5, 1.0, 0.7)
    result = deconvolve(data, psf=psf, beta=0.3, boundary=boundary, tol=1e-6, **options)
    least, solution = optimum(data, matrix, full, 0.3, **options)
    assert_bracketed(result, least)
    np.testing.assert_allclose(result.values, solution[inside], atol=0.02)


@pytest.mark.parametrize("max_iter", [1, 3, 6])
@pytest.mark.parametrize("extras", EXTRAS[1:3])
def test_the_gap_of_an_unfinished_signal_is_true(extras, max_iter):
    data, psf, matrix, full, _, options = make_case((40,), (6,), "unknown", extras)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        result = deconvolve(data, psf=psf, beta=0.4, order=2, max_iter=max_iter, **options)
    assert not result.converged
    assert_bracketed(result, optimum(data, matrix, full, 0.4, 2, **options)[0])


@pytest.mark.parametrize(
    ("shape", "psf_shape", "colours"), [((30,), (4,), ()), ((5, 6), (2, 3), (2,))]
)
@pytest.mark.parametrize(("order", "boundary", "extras"), CASES[::3])
def test_the_reference_reaches_the_optimum(shape, psf_shape, colours, order, boundary, extras):
    data, psf, matrix, full, _, options = make_case(shape, psf_shape, boundary, extras, colours)
    least, _ = optimum(data, matrix, full, 0.4, order, **options)
    options |= {"order": order, "boundary": boundary, "channel_axis": -1 if colours else None}
    result = deconvolve(data, psf=psf, beta=0.4, solver="cvxpy", **options)
    assert_bracketed(result, least)
    assert result.dual_gap <= 1e-5 * abs(least)


def as_linear_operator(matrix):
    return LinearOperator(matrix.shape, lambda v: matrix @ v, lambda v: matrix.T @ v)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, as_linear_operator])
@pytest.mark.parametrize("shape", [(30,), (5, 6)])
@pytest.mark.parametrize("n_rows", [18, 45])
def test_matrices_of_any_kind_and_shape(kind, shape, n_rows):
    rng = np.random.default_rng(0)
    matrix = 50 * rng.normal(size=(n_rows, 30))
    data = matrix @ np.repeat([0, 2, 1], 10) + rng.normal(0, 10, n_rows)
    plane = shape if len(shape) > 1 else None
    result = deconvolve(data, kind(matrix), 900, image_shape=plane, bounds=(0, None), tol=1e-6)
    least, solution = optimum(data, matrix, shape, 900, bounds=(0, None))
    assert_bracketed(result, least)
    np.testing.assert_allclose(result.values, solution, atol=1e-3)


def test_a_kronecker_pair_on_colours():
    rng = np.random.default_rng(0)
    pair = gaussian_blur(8, sigma=1)[::2], gaussian_blur(6, sigma=0.7)
    data = rng.poisson(5, (3, 4, 6))
    result = deconvolve(data, pair, 0.2, loss="poisson", channel_axis=0, tol=1e-4)
    assert result.values.shape == (3, 8, 6)
    colours_last = np.moveaxis(data, 0, -1)
    assert_bracketed(result, optimum(colours_last, np.kron(*pair), (8, 6), 0.2, loss="poisson")[0])


@pytest.mark.parametrize("limit", ["_MAX_WORK", "_MAX_VALUES"])
@pytest.mark.parametrize(("order", "extras"), list(zip(ORDERS, EXTRAS, strict=True)))
def test_rows_that_fit_no_band_reach_the_optimum(monkeypatch, limit, order, extras):
    monkeypatch.setattr(normal_equations, limit, 4000 if limit == "_MAX_WORK" else 10)
    data, psf, matrix, full, _, options = make_case((40,), (6,), "periodic", extras)
    result = deconvolve(data, psf=psf, beta=0.4, order=order, boundary="periodic", **options)
    assert_bracketed(result, optimum(data, matrix, full, 0.4, order, **options)[0])


@pytest.mark.parametrize("shape", [(40,), (6, 7)])
def test_a_blur_that_removes_the_mean(shape):
    psf = np.reshape([1.0, -2.0, 1.0], (1,) * (len(shape) - 1) + (3,))
    data = np.random.default_rng(0).normal(size=shape)
    matrix, full, _ = blur_matrix(psf, "unknown", shape)
    assert_bracketed(deconvolve(data, psf=psf, beta=0.5), optimum(data, matrix, full, 0.5)[0])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("beta", [0, 0.7, 1e9])
def test_without_blur_a_signal_is_denoised(order, beta):
    data = np.sin(np.arange(200) / 20) + np.random.default_rng(0).normal(0, 0.1, 200)
    result, expected = (
        deconvolve(data, psf=[1], beta=beta, order=order),
        denoise(data, beta=beta, order=order),
    )
    np.testing.assert_allclose(result.values, expected.values, atol=1e-6)
    np.testing.assert_array_equal(result.knots, expected.knots)


@pytest.mark.parametrize("order", [1, 2])
def test_without_blur_an_image_is_denoised(order):
    data = np.random.default_rng(0).normal(size=(7, 8, 3)) + 3 * np.tri(7, 8)[..., None]
    options = {"beta": 0.6, "order": order, "channel_axis": 2, "tol": 1e-8}
    result, expected = deconvolve(data, psf=[[1]], **options), denoise(data, **options)
    np.testing.assert_allclose(result.values, expected.values, atol=1e-3)
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)


def test_without_a_penalty_it_is_least_squares():
    matrix = np.vstack([gaussian_blur(20, sigma=1), np.eye(20)])
    data = np.random.default_rng(0).normal(size=40)
    np.testing.assert_allclose(deconvolve(data, matrix, 0), np.linalg.lstsq(matrix, data)[0])
    positive = deconvolve(data, matrix, 0, bounds=(0, None))
    np.testing.assert_allclose(positive, scipy.optimize.nnls(matrix, data)[0], atol=1e-6)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_knots_are_where_the_pieces_of_the_values_end(order):
    data = np.convolve(np.repeat([0, 2, 0, 1.0], 30), bell(2, 6), "valid")
    data += np.random.default_rng(0).normal(0, 0.02, len(data))
    result = deconvolve(data, psf=bell(2, 6), beta=0.05, order=order)
    breaks = np.flatnonzero(np.abs(np.diff(result.values, order)) > 1e-13)
    assert 2 < len(breaks) < 60
    np.testing.assert_array_equal(result.knots, breaks + min(order, 1))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("shape", "frame"),
    [((8, 8), (8, 8)), ((2, 9), (6, 12)), ((9, 9), (16, 16)), ((3, 5, 4), (4, 6, 4))],
)
@pytest.mark.parametrize("steps", [(1.0, 1.0, 1.0), (1.0, 3.0, 1.0)])
def test_the_metric_bounds_the_differences(order, shape, frame, steps):
    """The splitting converges only if it does."""
    [penalty], size = make_penalties((order,), steps[: len(shape)]), np.prod(frame)
    units, axes = np.eye(size).reshape(size, *frame), range(1, len(frame) + 1)
    spectra = np.fft.rfftn(units, axes=axes) * penalty.bound(frame)
    metric = np.fft.irfftn(spectra, frame, axes).reshape(size, size)
    rows = penalty.matrix(shape) @ units[:, *map(slice, shape)].reshape(size, -1).T
    assert np.linalg.eigvalsh(metric - rows.T @ rows).min() > -1e-10
