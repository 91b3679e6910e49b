"""GreenOMP beside the global search of pwlf, which takes many minutes."""

import numpy as np
import skimage.data

from benchmarks.report import table
from benchmarks.timing import best_time, duration, machine, optional, times, warm_time
from skdiffreg import green_omp
from skdiffreg.metrics import psnr

pwlf = optional("pwlf")


def global_search(row):
    x = np.arange(len(row), dtype=float)
    model = pwlf.PiecewiseLinFit(x, row, seed=0)
    model.fit(12)
    return model.predict(x)


def run():
    X = skimage.data.camera()[100:500:50, ::2] / 255

    def line(name, seconds, fits):
        quality = np.mean([psnr(row, fit, data_range=1) for row, fit in zip(X, fits, strict=True)])
        return [name, f"{quality:.2f}", duration(seconds / len(X)), times(seconds / ours[0])]

    ours = warm_time(lambda: [green_omp(row, 13).values for row in X])
    rows = [line("`green_omp`, 13 knots", *ours), ["pwlf `fit`, 12 segments", "missing", "", ""]]
    if pwlf:
        rows[1] = line(rows[1][0], *best_time(lambda: [global_search(row) for row in X]))
    return f"""## Knots beside pwlf

The eight rows `skimage.data.camera()[100:500:50, ::2] / 255`, of 256 samples each, on one
thread.

{table(["Method", "Mean PSNR (dB)", "Time for a row", "Relative time"], rows)}

{machine("pwlf")}"""
