"""
Deblurring
==========

A cut from a shaken photograph. Light from beyond its border has been blurred into it, which
both methods allow for by default. PP-TSVD fits some components of the data exactly, noise
included, and so comes out rougher. With few photons, the Poisson loss takes the counts as they are.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage.data

from skdiffreg import deconvolve, pptsvd
from skdiffreg.metrics import psnr

scene, cut = skimage.data.camera()[::2, ::2] / 255, np.s_[30:158, 70:198]
time = np.linspace(-1, 1, 400)
path = 3 * np.sin(3 * time), 5 * time
psf = np.histogram2d(*path, bins=13, range=[(-6.5, 6.5)] * 2)[0] / len(time)

rng = np.random.default_rng(0)
light = scipy.ndimage.convolve(scene, psf)[cut]
blurred, counts = light + rng.normal(0, 0.005, light.shape), rng.poisson(300 * light)

images = {
    "Shaken": blurred,
    "pptsvd": pptsvd(blurred, psf=psf, tol=1e-2).values,
    "deconvolve": deconvolve(blurred, psf=psf).values,
    "Up to 300 photons": counts / 300,
    'loss="poisson"': deconvolve(counts, psf=psf, loss="poisson").values / 300,
}

_, axes = plt.subplots(2, 3, figsize=(10, 7.2), layout="constrained")
for ax, (name, image) in zip(axes.flat, images.items(), strict=False):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=f"{name}: {psnr(scene[cut], image, data_range=1):.1f} dB", xticks=[], yticks=[])
axes[1, 2].imshow(psf, cmap="gray")
axes[1, 2].set(title="The psf, enlarged", xticks=[], yticks=[])
plt.show()
