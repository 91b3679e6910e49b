"""
Deblurring without a psf
========================

The photograph is blurred more across than down. ``estimate_psf`` finds both widths from the blurred
picture alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from scipy.ndimage import gaussian_filter

from skdiffreg import deconvolve, estimate_psf
from skdiffreg.metrics import psnr
from skdiffreg.plotting import ImageDisplay

scene, window = skimage.data.camera().astype(float), np.s_[50:306, 130:386]
blurred = np.random.default_rng(0).normal(gaussian_filter(scene, (1.5, 3))[window], 1.5)
result = deconvolve(blurred, psf=estimate_psf(blurred))

_, axes = plt.subplots(1, 2, figsize=(9, 4.8), layout="constrained")
ImageDisplay.from_result(blurred, result, ax=axes, vmin=0, vmax=255)
for ax, name, image in zip(axes, ["Blurred", "Restored"], [blurred, result], strict=True):
    ax.set_title(f"{name}: {psnr(scene[window], image, data_range=255):.1f} dB")
plt.show()
