"""
Hot pixels and photon counts
============================

A default call sets hot pixels aside and fills them in, since they lift none of their neighbours.
``loss="poisson"`` suits counts. Both calls find ``beta`` from the noisy picture alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from skdiffreg import denoise

rng = np.random.default_rng(0)
clean = skimage.data.camera()[60:260, 150:350]
hot = np.where(rng.random(clean.shape) < 0.03, 1023, rng.normal(clean, 10))
counts = rng.poisson(clean / 25)
repaired = denoise(hot, order=1)

panels = [
    ("3% hot pixels", hot, 255),
    (f"{repaired.defects.sum():,} defects set aside", repaired.values, 255),
    ("Up to 10 photons in a pixel", counts, 10),
    ('loss="poisson"', denoise(counts, order=1, loss="poisson").values, 10),
]
figure, axes = plt.subplots(2, 2, figsize=(7, 7.4), layout="constrained")
for ax, (title, image, white) in zip(axes.flat, panels, strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=white)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
