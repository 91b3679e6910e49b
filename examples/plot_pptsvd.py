"""
PP-TSVD: the paper's experiments
================================

Hansen, Jacobsen, Rasmussen and Sørensen keep the first ``k`` singular components of a blurred
image, and choose the others to make the result piecewise polynomial.
"""

import matplotlib.pyplot as plt
import numpy as np

from skdiffreg import pptsvd, pptsvd_path, tsvd
from skdiffreg.operators import gaussian_blur


def blur_image(image):
    blur = gaussian_blur(len(image), sigma=0.7, band=3)
    return blur @ image @ blur.T, (blur, blur)


# %%
# A rectangle, as k grows
# -----------------------
# Without noise the penalty rises with ``k``, until 16 of the 64 components give the rectangle
# back exactly.

rectangle = np.zeros((8, 8))
rectangle[1:4, 1:5] = 1
path = pptsvd_path(*blur_image(rectangle), ks=range(1, 17))

figure, axes = plt.subplots(2, 8, figsize=(11, 3.6), layout="constrained")
for ax, k, values, penalty in zip(axes.flat, path.ks, path.values, path.objectives, strict=True):
    shown = ax.imshow(values, cmap="gray", vmin=0, vmax=1)
    ax.set(title=f"k = {k}\n{penalty:.2f}", xticks=[], yticks=[])
figure.colorbar(shown, ax=axes, label="intensity")
figure.suptitle(r"Solutions and their penalties $\|Lz\|_1$; the rectangle's own is 14")

# %%
# The four orders
# ---------------
# The same data gives spikes, or pieces that are constant, linear or quadratic.

y, x = np.mgrid[:16, :16]
hill = np.exp(-((x - 7) ** 2 + (y - 8) ** 2) / 25)
names = ["spikes", "constant pieces", "linear pieces", "quadratic pieces"]

figure = plt.figure(figsize=(13, 3.6), layout="constrained")
for order, name in enumerate(names):
    ax = figure.add_subplot(1, 4, order + 1, projection="3d")
    ax.plot_surface(x, y, pptsvd(*blur_image(hill), k=13, order=order).values, cmap="viridis")
    ax.set(title=f"order {order}: {name}", xlabel="column", ylabel="row", zlabel="intensity")
    ax.set(xticks=[0, 7, 15], yticks=[0, 7, 15])
    ax.set_box_aspect(None, zoom=0.75)

# %%
# Noise, against TSVD
# -------------------
# The noise has a tenth of the data's norm. Each method gets its best ``k``: PP-TSVD needs fewer
# components, so it lets in less noise, and it keeps the edges.

sharp = 1.0 * ((x - 5) ** 2 / 16 + (y - 4) ** 2 / 7 < 1)
sharp[9:14, 2:7] = 2
sharp[10:12, 9:15] = sharp[7:15, 11:13] = 3
data, operator = blur_image(sharp)
noise = np.random.default_rng(0).normal(size=data.shape)
data += noise * np.linalg.norm(data) / np.linalg.norm(noise) / 10

ks = np.arange(10, 251, 10)
solutions = {
    "PP-TSVD": pptsvd_path(data, operator, ks=ks).values,
    "TSVD": np.array([tsvd(data, operator, k).values for k in ks]),
}
panels = {"sharp": sharp, "blurred and noisy": data}

figure, axes = plt.subplots(1, 5, figsize=(13, 2.9), layout="constrained")
for name, values in solutions.items():
    errors = np.linalg.norm(values - sharp, axis=(1, 2)) / np.linalg.norm(sharp)
    panels[f"{name}, k = {ks[errors.argmin()]}"] = values[errors.argmin()]
    axes[-1].plot(ks, errors, label=name)
axes[-1].set(xlabel="k", ylabel="relative error", ylim=(0, None))
axes[-1].legend()
for ax, (title, image) in zip(axes, panels.items(), strict=False):
    ax.imshow(image, cmap="gray", vmin=-0.3, vmax=3.3)
    ax.set(title=title, xticks=[], yticks=[])

plt.show()
