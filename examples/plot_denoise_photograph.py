"""
Denoising a photograph
======================

With ``channel_axis``, the colours share their edges. ``beta`` and the noise level are found
from the noisy picture alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from skdiffreg import denoise, denoise_path
from skdiffreg.metrics import psnr
from skdiffreg.plotting import ImageDisplay, PathDisplay

clean = skimage.data.coffee()[20:280, 150:430]
noisy = clean + np.random.default_rng(0).normal(0, 30, clean.shape)

result = denoise(noisy, order=1, channel_axis=-1)
before, after = ImageDisplay.from_result(noisy, result, channel_axis=-1).ax_
before.set_title(f"Noisy: {psnr(clean, noisy, data_range=255):.1f} dB")
after.set_title(f"beta = {result.beta:.0f}: {psnr(clean, result.values, data_range=255):.1f} dB")

# %%
# The criterion estimates the mean squared error without the clean picture. Here that is at
# hand, to show how close the estimate is.

path = denoise_path(noisy, betas=np.geomspace(10, 160, 13), order=1, channel_axis=-1)
ax = PathDisplay.from_result(path, label="estimated error").ax_
ax.plot(path.betas, np.mean((path.values - clean) ** 2, axis=(1, 2, 3)), "k--", label="true error")
ax.set_ylabel("Mean squared error")
ax.legend()
plt.show()
