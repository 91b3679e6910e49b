"""
Spectra, from raw data to a tuned model
=======================================

Made spectra of mixtures, each on its own fluorescent background. A Pipeline removes the baseline,
denoises, and predicts the share of one compound. A grid search tunes the steps on that prediction.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import Pipeline

from skdiffreg import BaselineCorrector, L1GradientFitDenoiser

rng, shift = np.random.default_rng(0), np.linspace(1800, 400, 500)


def bells(centres, widths):
    return np.exp(-(((shift - np.c_[centres]) / np.c_[widths]) ** 2))


compounds = [
    bells([620, 1005, 1600], [12, 9, 14]).sum(0),
    bells([880, 1030, 1450], [15] * 3).sum(0),
]
amounts = rng.random((40, 2))
backgrounds = rng.uniform(2, 8, (40, 1)) * bells(*rng.uniform([500, 400], [1700, 900], (40, 2)).T)
X, y = rng.normal(amounts @ compounds + backgrounds, 0.05), amounts[:, 0]

steps = [
    ("baseline", BaselineCorrector(positions=shift)),
    ("denoise", L1GradientFitDenoiser()),
    ("model", PLSRegression(2, scale=False)),
]
grid = {"baseline__width": ["auto", 300], "denoise__order": [2, 3]}
best = GridSearchCV(Pipeline(steps), grid, cv=3).fit(X, y).best_estimator_

_, (raw, clean, fit) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
raw.plot(shift, X[:6].T, linewidth=0.7)
raw.set(title="Raw", xlabel="Raman shift (1/cm)")
clean.plot(shift, best[:-1].transform(X[:6]).T, linewidth=0.7)
clean.set(title="Corrected and denoised", xlabel="Raman shift (1/cm)")
alone = GridSearchCV(PLSRegression(scale=False), {"n_components": range(2, 12)})
for name, model in {"PLS alone": alone, "Pipeline": best}.items():
    predicted = cross_val_predict(model, X, y, cv=3)
    fit.scatter(y, predicted, s=12, label=f"{name}: error {np.std(predicted - y):.3f}")
fit.set(title="Cross-validated", xlabel="True share", ylabel="Predicted")
fit.legend()
plt.show()
