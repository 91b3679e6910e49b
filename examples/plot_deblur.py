"""
Deblurring
==========

PP-TSVD keeps the ``k`` components that the blur let through, and fills in the others so that
edges come out sharp. Tikhonov's method leaves them out, and rings.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage.data

from skdiffreg import pptsvd, tikhonov
from skdiffreg.metrics import psnr
from skdiffreg.plotting import ImageDisplay

sharp = skimage.data.shepp_logan_phantom()[::4, ::4]
bell = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.5**2))
psf = np.outer(bell, bell) / bell.sum() ** 2
blurred = scipy.ndimage.convolve(sharp, psf) + np.random.default_rng(0).normal(
    0, 0.003, sharp.shape
)

result, baseline = pptsvd(blurred, psf=psf), tikhonov(blurred, psf=psf)

_, axes = plt.subplots(1, 3, figsize=(10, 3.8), layout="constrained")
ImageDisplay.from_result(blurred, result, ax=axes[::2], vmin=0, vmax=1)
axes[1].imshow(baseline.values, cmap="gray", vmin=0, vmax=1)
images = {
    "Blurred": blurred,
    "Tikhonov": baseline.values,
    f"PP-TSVD, k = {result.k}": result.values,
}
for ax, (name, image) in zip(axes, images.items(), strict=True):
    ax.set(title=f"{name}: {psnr(sharp, image, data_range=1):.1f} dB", xlabel="Column")
plt.show()
