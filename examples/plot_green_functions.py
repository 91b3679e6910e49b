"""
Sparse approximation by Green's functions
=========================================

The experiment of Plonka, Hoffmann and Weickert: 256 samples are approximated by 13 columns of the
pseudo-inverse of four difference operators. The signal here is a row of a photograph.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from skdiffreg import green_omp

signal = skimage.data.camera()[200, ::2] / 255
operators = {"Laplace": 2, "Biharmonic": 4}


def compare(title, **options):
    figure, axes = plt.subplots(
        2, 2, figsize=(9, 5.5), sharex=True, sharey=True, layout="constrained"
    )
    for row, (name, order) in zip(axes, operators.items(), strict=True):
        for ax, boundary in zip(row, ["periodic", "neumann"], strict=True):
            fit = green_omp(signal, 13, order=order, boundary=boundary, **options)
            psnr = -10 * np.log10(np.mean((fit.values - signal) ** 2))
            ax.plot(signal, color="0.65", label="Signal")
            ax.plot(fit.values, color="C0", label="Approximation")
            ax.plot(fit.knots, fit.values[fit.knots], "o", color="C1", markersize=4, label="Knots")
            ax.set(xlabel="Sample", ylabel="Grey value")
            ax.set_title(f"{name}, {boundary.capitalize()}: {psnr:.1f} dB")
            ax.label_outer()
    figure.suptitle(title)
    figure.legend(handles=axes[0, 0].lines, loc="outside lower center", ncols=3)


# %%
# Algorithm 4.1
# -------------
# The Laplacian's Green's functions are quadratic, so its pieces are arcs.

compare("Without the solvability condition", refine=None, zero_sum=False)

# %%
# The solvability condition
# -------------------------
# When the coefficients sum to zero, the same knots give a linear or a cubic spline, which
# ``inpaint`` can rebuild from its values at the knots.

compare("With the solvability condition", refine=None, zero_sum=True)

# %%
# Moving the knots
# ----------------
# The greedy choice never revises a knot. The default search does, and finds the edges.

compare("With the solvability condition, after exchanging knots")
plt.show()
