"""Take real data through all three estimators, tune one, and check each against its reference."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.model_selection import GridSearchCV

from skdiffreg import PPTSVD, GreenOMP, L1GradientFitDenoiser, compare_solvers
from skdiffreg.metrics import psnr
from skdiffreg.operators import gaussian_blur
from skdiffreg.plotting import FitDisplay

# Each row is one signal: here, the brightness along a line across a photograph.
clean = load_sample_image("flower.jpg")[130:330:50].mean(axis=2)
rng = np.random.default_rng(0)
noisy = clean + rng.normal(0, 15, clean.shape)
blur = gaussian_blur(clean.shape[1], sigma=8, band=32)
blurred = clean @ blur.T + rng.normal(0, 0.2, clean.shape)

# The search never sees the clean rows: score() estimates the error without them.
grid = {"alpha": [0, 1.2], "beta": [10, 30, 100, 300, 1000]}
search = GridSearchCV(L1GradientFitDenoiser(), grid, cv=2).fit(noisy)
print(f"The grid search chose {search.best_params_}")

jobs = [
    ("Denoise", search.best_estimator_, noisy),
    ("Approximate", GreenOMP(n_knots=20).fit(clean), clean),
    ("Deblur", PPTSVD(blur, order=1).fit(blurred), blurred),
]
figure, axes = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
for ax, (job, estimator, X) in zip(axes, jobs, strict=True):
    title = f"{job} with {type(estimator).__name__}"
    quality = psnr(clean, estimator.transform(X), data_range=255)
    print(f"\n{title}: {quality:.1f} dB\n{compare_solvers(estimator, X[1:2])}")
    FitDisplay.from_estimator(estimator, X, row=1, ax=ax)
    ax.set(title=title, xlabel="Pixel", ylabel="Brightness")
    ax.label_outer()
figure.savefig("quickstart.png", dpi=100)
print("\nSaved quickstart.png")
