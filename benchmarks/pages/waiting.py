"""The calls at which users wait longest, each beside a peer or a smaller size."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import skimage.data
from skimage import restoration

import skdiffreg as sd
from benchmarks.report import data_dir, table
from benchmarks.timing import best_time, duration, machine, times


def seconds(call):
    return best_time(call, budget=1, most=5)[0]


def row(work, peer, ours, theirs):
    ours, theirs = seconds(ours), seconds(theirs)
    return [work, duration(ours), peer, times(ours / theirs)]


def images(rng):
    photo = skimage.data.camera()[::2, ::2] / 255
    gaps = rng.random(photo.shape) > 0.05
    sparse = np.where(gaps, np.nan, photo)
    for order in (1, 2):
        sd.denoise(sparse[:60, :60], order=order)
        yield row(
            f"`denoise`, 256 x 256, 5% known, order {order}",
            "Biharmonic inpainting",
            lambda order=order: sd.denoise(sparse, order=order),
            lambda: restoration.inpaint_biharmonic(photo, gaps),
        )


def stack(rng):
    bars = np.load(data_dir() / "microscope/bars.npz")
    data, psf = bars["blurred"], bars["psf"] / bars["psf"].sum()
    yield row(
        '`deconvolve`, 32 x 64 x 64 with a `psf` as large, `boundary="periodic"`, `loss="poisson"`',
        "30 steps of Richardson-Lucy",
        lambda: sd.deconvolve(data, psf=psf, boundary="periodic", loss="poisson"),
        lambda: restoration.richardson_lucy(data, psf, 30, clip=False),
    )


def additive(n_rows, n_features, rng):
    X = rng.random((n_rows, n_features))
    return X, rng.normal(np.sin(6 * X[:, 0]) + np.abs(X[:, 1] - 0.5), 0.3)


def peak_memory(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def regressors(rng):
    for kind, small, large in [
        (sd.TrendFilterRegressor, (2000, 50), (2000, 500)),
        (sd.TrendFilterRegressor, (10**5, 5), (10**6, 5)),
        (sd.FreeKnotRegressor, (10**5, 5), (10**6, 5)),
    ]:
        few, many = additive(*small, rng), additive(*large, rng)
        kind().fit(*additive(200, 3, rng))
        calls = [lambda data=data, kind=kind: kind().fit(*data) for data in (many, few)]
        peak = peak_memory(calls[0])
        memory = f"{peak / 1e6:,.0f} MB, {peak / many[0].nbytes:.0f} times `X`"
        work = f"`{kind.__name__}`, {large[0]:,} x {large[1]}; {memory}"
        yield row(work, f"{small[0]:,} x {small[1]}", *calls)


def many_knots(rng):
    views = pd.read_csv(data_dir() / "seasons/page_views.csv", parse_dates=["ds"])
    X = np.c_[(views.ds - views.ds[0]).dt.days, views.ds.dt.dayofyear]
    yield row(
        "`TrendFilterRegressor(1.5e-4)`, two features of the page views",
        "cvxpy",
        lambda: sd.TrendFilterRegressor(1.5e-4).fit(X, views.y),
        lambda: sd.TrendFilterRegressor(1.5e-4, solver="cvxpy").fit(X, views.y),
    )


def run():
    warnings.simplefilter("ignore")
    parts = images, stack, regressors, many_knots
    rows = [each for part in parts for each in part(np.random.default_rng(0))]
    return f"""## Where a call is slowest

Default arguments, unless they are named. These were tried and gained nothing uniform: for
`deconvolve`, averaged duals and annealed steps; for gaps, ADMM with cosine transforms; for hundreds
of knots, a threshold on violators and dropping sites early.

{table(["Call", "Time", "Beside", "Time over that"], rows)}

{machine("scikit-image", "cvxpy")}"""
