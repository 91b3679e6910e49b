"""Volumes: accuracy against cvxpy, what "auto" loses, and how tiles differ from the whole."""

import dask.array as da
import numpy as np
import skimage.data

from benchmarks.report import table
from skdiffreg import denoise

NOISE = 0.2


def phantom(shape, dtype=np.float64):
    """Return nested ellipsoids on a ramp, with and without noise."""
    z, y, x = np.ogrid[tuple(slice(-1, 1, n * 1j) for n in shape)]
    outer, inner = z**2 + y**2 + x**2 < 0.7, (z - 0.2) ** 2 + 3 * y**2 + x**2 < 0.1
    clean = (outer * (0.5 + 0.2 * x) + 0.5 * inner).astype(dtype)
    return clean + NOISE * np.random.default_rng(0).standard_normal(shape, dtype), clean


def rms(difference):
    return np.sqrt(np.mean(difference**2))


def volume_table():
    rows = []
    for spacing in ((1, 1, 1), (3, 1, 1), (0.5, 2, 1)):
        shape = tuple(round(40 / step) for step in spacing)
        model, (noisy, clean) = {"order": 1, "spacing": spacing}, phantom(shape)
        auto, small = denoise(noisy, **model), phantom((7, 8, 9))[0]
        errors = [
            rms(denoise(noisy, beta=k * auto.beta, **model).values - clean)
            for k in (0.7, 0.85, 1.2, 1.4)
        ]
        loss = 20 * np.log10(max(1, rms(auto.values - clean) / min(errors)))
        fast = denoise(small, beta=0.15, tol=1e-7, **model).objective
        reference = denoise(small, beta=0.15, solver="cvxpy", **model).objective
        gain = 20 * np.log10(NOISE / rms(auto.values - clean))
        rows.append(
            (
                spacing,
                f"{fast / reference - 1:.0e}",
                f"{auto.noise_std:.3f}",
                f"{gain:.1f}",
                f"{loss:.2f}",
            )
        )
    return table(
        ["Spacing", "Objective over cvxpy's", "Noise estimate", "Gain, dB", "Loss, dB"], rows
    )


def tile_row(name, noisy, order, ratio, side, depths):
    def solve(tile):
        return denoise(tile, beta=ratio * NOISE, order=order).values

    whole, cells = solve(noisy), {}
    for depth in depths:
        tiles = da.from_array(noisy, chunks=side).map_overlap(
            solve, depth=depth, boundary="none", dtype=float, meta=np.empty((0,) * noisy.ndim)
        )
        change = 100 / NOISE * (tiles.compute(scheduler="synchronous") - whole)
        cells[depth] = f"{rms(change):.2f} ({rms(np.diff(change, axis=0)[side - 1 :: side]):.2f})"
    return name, order, ratio, side, *(cells.get(depth, "") for depth in (0, 8, 16, 32))


def tile_table():
    rng, depths = np.random.default_rng(0), (0, 8, 16, 32)
    photograph = rng.normal(skimage.data.camera()[:384, :384] / 100, NOISE)
    shapes = rng.normal(skimage.data.shepp_logan_phantom()[8:-8, 8:-8] * 2, NOISE)
    rows = [
        tile_row(name, image, order, 1 / order, 128, depths)
        for name, image in (("Photograph", photograph), ("Flat shapes", shapes))
        for order in (1, 2)
    ]
    rows.append(tile_row("Volume", phantom((128, 128, 48))[0], 1, 0.6, 64, depths[:3]))
    return table(["Data", "Order", "beta / noise", "Tile", *(f"Depth {d}" for d in depths)], rows)


def run():
    return f"""## Volumes and tiles

### Volumes

Nested ellipsoids on a ramp, in a cube of side 40, with white noise of {NOISE}. The gain is that of
`beta="auto"` over the input, and the loss is against the best of four betas around it. The
objective is compared on 7 x 8 x 9 voxels at `tol=1e-7`, as a relative excess.

{volume_table()}

### Tiles

The RMS difference between Dask's `map_overlap` and the whole solve, in percent of the noise level.
In brackets is the RMS of the false step across the seams. Both sides stop at the default `tol`,
which leaves a difference of its own.

{tile_table()}"""
