"""Volumes, spacing, the free border, and tiles."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skdiffreg import L1GradientFitDenoiser, denoise, denoise_path, inf_convolution
from skdiffreg.denoising._images.solvers import bands
from skdiffreg.denoising._tuning import images as tuning
from tests.denoising.images.objective import GREY, STRIPED, WEIGHTS, check_against_cvxpy, objective

RNG = np.random.default_rng(0)
BALL = 1.0 * (np.sum((np.indices((40, 36, 44)) - 19) ** 2, axis=0) < 14**2)
NOISY = BALL + RNG.normal(0, 0.3, BALL.shape)
SMALL = NOISY[4:9, 14:18, 15:21]
GAPPY = np.where(RNG.random(SMALL.shape) < 0.2, np.nan, SMALL)
PLANE = np.add.outer(0.3 * np.arange(40), -0.17 * np.arange(70)) + 5


@pytest.mark.parametrize(
    ("volume", "options"),
    [
        (SMALL, {}),
        (SMALL.transpose(2, 0, 1).astype(np.float32), {}),
        (GAPPY, {"weights": np.exp(RNG.normal(size=SMALL.shape))}),
        (np.stack([SMALL, GAPPY[::-1]], axis=-1), {"channel_axis": -1, "alpha": 1.2}),
    ],
    ids=["grey", "float32", "gaps and weights", "colour and alpha"],
)
def test_volumes_with_unequal_spacing_match_cvxpy(volume, options):
    check_against_cvxpy(volume, beta=0.3, order=1, spacing=(2.5, 0.7, 1), **options)


@pytest.mark.parametrize("boundary", ["neumann", "free"])
@pytest.mark.parametrize(
    ("image", "options"),
    [(GREY, {}), (STRIPED, {"weights": WEIGHTS}), (GREY.T, {"alpha": 1.2}), (STRIPED[:1], {})],
)
@pytest.mark.parametrize("beta", [40, 1e5])
def test_order_2_with_spacing_matches_cvxpy(image, options, boundary, beta):
    check_against_cvxpy(image, beta=beta, order=2, spacing=(1.5, 0.8), boundary=boundary, **options)


def test_algorithm_3_1_takes_volumes_and_spacing():
    for data, order, spacing in ((SMALL, 1, (2.5, 0.7, 1)), (SMALL[0], 2, (1, 1.5))):
        model = {"beta": 0.2, "order": order, "spacing": spacing, "alpha": 0.5}
        paper = denoise(data, solver="chambolle", **model)
        assert paper.objective == pytest.approx(objective(data, paper.values, **model))
        assert paper.objective == pytest.approx(
            denoise(data, solver="cvxpy", **model).objective, rel=1e-4
        )


@pytest.mark.parametrize("axis", range(3))
def test_a_volume_of_one_slice_is_the_image(axis):
    values = denoise(np.expand_dims(GREY, axis), order=1).values
    assert_allclose(values.squeeze(), denoise(GREY, order=1).values, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_equal_steps_only_rescale_beta(order):
    spaced = denoise(GREY, beta=30 * 2**order, order=order, spacing=(2, 2))
    assert_array_equal(spaced.values, denoise(GREY, beta=30, order=order).values)
    chosen = denoise(GREY, order=order, spacing=(1e-6, 1e-6)).beta
    assert chosen == pytest.approx(1e-6**order * denoise(GREY, order=order).beta, rel=1e-3, abs=0)


@pytest.mark.parametrize("beta", [1e-3, 5, 1e300])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 2e-6)])
def test_a_free_border_leaves_a_plane(beta, dtype, error):
    result = denoise(PLANE.astype(dtype), beta=beta, boundary="free")
    assert result.converged
    assert_allclose(result.values, PLANE, rtol=0, atol=error)


def test_a_plane_passes_through_a_free_border_but_not_through_the_default():
    noise = NOISY[0, :20, :30]
    tilted = denoise(noise + 1e5 * PLANE[:20, :30], beta=0.2, boundary="free").values
    alone = denoise(noise, beta=0.2, boundary="free").values
    assert_allclose(tilted - 1e5 * PLANE[:20, :30], alone, atol=0.01)
    assert np.abs(denoise(PLANE, beta=5).values - PLANE).max() > 0.1


def test_the_border_changes_nothing_at_order_1():
    free = denoise(GREY, beta=30, order=1, boundary="free")
    assert_array_equal(free.values, denoise(GREY, beta=30, order=1).values)


def test_auto_path_and_score_on_a_volume():
    result = denoise(NOISY, order=1)
    assert result.noise_std == pytest.approx(0.3, rel=0.05)
    path = denoise_path(NOISY, betas=result.beta * np.array([0.3, 0.6, 1, 1.7]), order=1)
    errors = np.mean((path.values - BALL) ** 2, axis=(1, 2, 3))
    assert errors[2] < 1.05 * errors.min()
    assert_allclose(path.criterion, errors, atol=0.1 * 0.3**2)
    fitted = L1GradientFitDenoiser(order=1, image_shape=NOISY.shape).fit(
        row := NOISY.reshape(1, -1)
    )
    assert_array_equal(fitted.transform(row)[0], result.values.ravel())
    assert fitted.score(row) == pytest.approx(-path.criterion[2], abs=1e-3)


def test_threads_change_no_bit_of_a_volume(monkeypatch):
    monkeypatch.setattr(bands, "_MIN_BAND_VALUES", 1)
    tall = np.tile(NOISY[:, 15:21], (3, 1, 1))
    one, three = (denoise(tall, beta=0.2, order=1, n_jobs=n_jobs) for n_jobs in (1, 3))
    assert_array_equal(one.values, three.values)
    assert one.dual_gap == three.dual_gap


def test_the_default_call_on_float32_stays_within_12_times_the_volume(monkeypatch):
    volume = np.tile(NOISY.astype(np.float32), (2, 2, 2))
    whole = denoise(volume, order=1)
    # The search sees the share of the volume that it would of 256^3 voxels.
    monkeypatch.setattr(tuning, "_LARGEST_SEARCH", volume.size // 4)
    monkeypatch.setattr(tuning, "_MOSAIC_VALUES", volume.size // 8)
    monkeypatch.setattr(tuning, "_LEAST_TILE", 12)
    tracemalloc.start()
    try:
        result = denoise(volume, order=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 11 * volume.nbytes
    assert result.values.dtype == np.float32
    assert result.beta == pytest.approx(whole.beta, rel=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: denoise(SMALL, boundary="free"), "is for images"),
        (lambda: denoise(SMALL, order=3), "1 or 2"),
        (lambda: inf_convolution(SMALL), "order=1"),
        (lambda: denoise(SMALL[..., :4], order=1), "channel_axis"),
        (lambda: denoise(SMALL[None], order=1), "channel_axis"),
        (lambda: denoise(SMALL, order=1, spacing=(1, 1)), "spacing has 2 steps"),
        (lambda: denoise(GREY, spacing=(1, 0)), "spacing must be finite and above 0"),
        (lambda: denoise(GREY, spacing=(1, 1e9)), "one unit"),
        (lambda: denoise(GREY, boundary="free", solver="chambolle"), "solver='fast'"),
    ],
)
def test_refusals_name_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_spacing_tells_that_three_slices_are_no_colours():
    with pytest.warns(ConvergenceWarning):
        result = denoise(SMALL[..., :3], beta=1, order=1, spacing=(1, 1, 1), max_iter=1)
    assert result.values.shape == (5, 4, 3)


@pytest.mark.slow
def test_overlapping_tiles_on_a_cluster_match_the_whole():
    clean = np.kron(RNG.random((6, 6)), np.ones((27, 27)))
    image = clean + RNG.normal(0, 0.1, clean.shape)
    whole = denoise(image, beta=0.1, order=1).values

    def tile(block):
        return denoise(block, beta=0.1, order=1).values

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    tiles = da.from_array(image, chunks=64)
    with (
        LocalCluster(n_workers=1, processes=True, **settings) as cluster,
        Client(cluster) as client,
        get_task_stream(client) as stream,
    ):
        wide, none = (
            tiles.map_overlap(tile, depth=depth, boundary="none", meta=image[:0, :0]).compute()
            for depth in (24, 0)
        )
    assert stream.data
    assert np.sqrt(np.mean((wide - whole) ** 2)) < 0.01 * 0.1
    assert np.abs(np.diff(wide - whole, axis=0)[63::64]).mean() < 0.01 * 0.1
    assert np.abs(np.diff(none - whole, axis=0)[63::64]).mean() > 0.1 * 0.1
