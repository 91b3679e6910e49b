"""
A Pipeline tuned over alpha, beta and k
=======================================

Lines across a photograph are blurred and given noise. The Pipeline deblurs them and then
removes what noise the deblurring let through. Clean rows, passed as ``y``, guide the search.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import skimage.data
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skdiffreg import PPTSVD, L1GradientFitDenoiser
from skdiffreg.operators import gaussian_blur

clean = skimage.data.camera()[100:400:15, ::2].astype(float)
blur = gaussian_blur(256, sigma=2, band=9)
X = clean @ blur.T + np.random.default_rng(0).normal(0, 3, clean.shape)

pipeline = Pipeline(
    [("deblur", PPTSVD(blur, order=2)), ("denoise", L1GradientFitDenoiser(order=1))]
)
grid = {
    "deblur__k": [60, 80, 100, 110],
    "denoise__alpha": [0, 1.2],
    "denoise__beta": [1, 3, 10, 30, 100],
}
search = GridSearchCV(pipeline, grid, cv=2).fit(X, clean)
print(search.best_params_)

# %%
# The more components ``k`` lets through, the larger the ``beta`` that suits them.

results = pd.DataFrame(search.cv_results_["params"])
results["error"] = np.sqrt(-search.cv_results_["mean_test_score"])
_, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, (alpha, panel) in zip(axes, results.groupby("denoise__alpha"), strict=True):
    for k, line in panel.groupby("deblur__k"):
        ax.semilogx(line["denoise__beta"], line["error"], "o-", label=f"k = {k}")
    ax.set(title=f"alpha = {alpha}", xlabel="beta")
axes[0].set_ylabel("Root mean squared error (grey levels)")
axes[0].legend()
plt.show()
