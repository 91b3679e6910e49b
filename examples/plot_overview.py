"""
A first look
============

Three default calls on real data: the trend of inflation in the United States, the year in which
the Nile's flow changed, and a photograph that was cut from a larger, shaken scene.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
import skimage.data
from statsmodels.datasets import macrodata, nile

from skdiffreg import deconvolve, denoise, segment
from skdiffreg.plotting import FitDisplay, ImageDisplay

layout = [["trend", "before", "after"], ["changes", "before", "after"]]
_, axes = plt.subplot_mosaic(
    layout, figsize=(12, 4.2), width_ratios=[1.35, 1, 1], layout="constrained"
)

economy = macrodata.load_pandas().data[1:]
years, inflation = economy["year"] + (economy["quarter"] - 1) / 4, economy["infl"]
trend = denoise(inflation)
FitDisplay(inflation, trend.values, positions=years, band=trend.band()).plot(axes["trend"])
axes["trend"].set(title="denoise(inflation), with its band", xlabel=None, ylabel="% a year")
axes["trend"].get_legend().remove()

river = nile.load_pandas().data
flow = river["volume"]
FitDisplay.from_result(flow, segment(flow), positions=river["year"], ax=axes["changes"])
axes["changes"].set(title="segment(flow)", xlabel=None, ylabel="$10^8$ m$^3$")
axes["changes"].get_legend().remove()

shake = np.eye(13) + np.eye(13, k=1)
shake /= shake.sum()
blurred = scipy.signal.convolve(skimage.data.camera(), shake, "same")[60:300, 160:350]
blurred += np.random.default_rng(0).normal(0, 1, blurred.shape)
pair = [axes["before"], axes["after"]]
ImageDisplay.from_result(blurred, deconvolve(blurred, psf=shake), ax=pair, vmin=0, vmax=255)
for ax, title in zip(pair, ["blurred", "deconvolve(blurred, psf=shake)"], strict=True):
    ax.set_title(title)
    ax.set_axis_off()
plt.show()
