"""
Gradient fitting: the experiments of Didas, Setzer and Steidl
=============================================================

A penalty on second differences keeps ramps, but blurs edges. Asking the result to fit the data's
gradient as well, with weight ``alpha``, makes the edges sharp again.
"""

# %%
# The spline kernels
# ------------------
# The string of the contact problem is a sum of columns of :math:`K`, one for each knot, and the
# solution is the same sum of columns of :math:`\tilde K` (the paper's Figures 2 and 1). All are
# discrete splines. A positive ``alpha`` makes those of :math:`K` less smooth at their knot.

import matplotlib.pyplot as plt
import numpy as np

from skdiffreg import denoise, inf_convolution
from skdiffreg.datasets import make_ramps_and_edges
from skdiffreg.metrics import snr
from skdiffreg.operators import spline_kernels

figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), layout="constrained")
for order, (top, bottom) in enumerate(axes.T, start=1):
    for alpha, style in ((0, "o-"), (10, ".--")):
        kernel, solution_kernel = spline_kernels(30, order, alpha=alpha)
        top.plot(kernel[:, 3], style, label=f"alpha = {alpha}")
        bottom.plot(solution_kernel[:, 3], style)
    top.set(title=f"Order {order}", xlabel="Row", ylabel="Fourth column of $K$")
    bottom.set(xlabel="Row", ylabel=r"Fourth column of $\tilde K$")
axes[0, 0].legend()

# %%
# Table 1
# -------
# The paper's four models with the paper's parameters, on an image of ramps and edges.

noisy, clean = make_ramps_and_edges(random_state=0)
restored = {
    "Order 1": denoise(noisy, beta=50, order=1).values,
    "Order 2": denoise(noisy, beta=50, order=2).values,
    "Order 2, alpha = 1.2": denoise(noisy, beta=50, order=2, alpha=1.2).values,
    "Inf-convolution": inf_convolution(noisy, beta1=20, beta2=50, tol=1e-2).values,
}
row, columns = 82, np.arange(16, 66)

figure, axes = plt.subplots(2, 3, figsize=(10, 7), layout="constrained")
for ax, (name, image) in zip(
    axes.flat, {"Clean": clean, "Noisy": noisy, **restored}.items(), strict=True
):
    ax.imshow(image, cmap="gray", vmin=0, vmax=255)
    ax.set_title(name if image is clean else f"{name}: SNR {snr(clean, image):.1f} dB")
    ax.set_axis_off()
axes[0, 0].plot(columns[[0, -1]], [row, row], color="tab:red")

# %%
# Cross-sections
# --------------
# Along the red line, order 1 turns the ramp into stairs and order 2 rounds the edge. The gradient
# fit keeps the ramp and steepens the edge.

figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
for ax, (name, image) in zip(axes.flat, restored.items(), strict=True):
    ax.plot(columns, clean[row, columns], color="0.7", linewidth=3, label="Clean")
    ax.plot(columns, image[row, columns], color="tab:red", label="Restored")
    ax.set(title=name, xlabel="Column", ylabel="Grey value")
    ax.label_outer()
axes[0, 0].legend()
plt.show()
