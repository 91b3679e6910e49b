"""
Tuning a stack of images without clean data
===========================================

Four cuts of photographs are blurred and given noise. A Pipeline denoises and then deblurs the
whole stack, and ``restoration_score`` chooses both strengths from the noisy images alone. The sharp
images serve only to check its choice.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage.data
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skdiffreg import L1Deconvolver, L1GradientFitDenoiser
from skdiffreg.metrics import psnr, restoration_score

camera = skimage.data.camera()[::2, ::2]
coins = skimage.data.coins()
text = skimage.data.text()
cuts = [camera[40:104, 85:149], camera[130:194, 115:179], coins[20:84, 15:79], text[20:84, 130:194]]
sharp = np.array(cuts) / 255

psf = np.ones((5, 5)) / 25
blurred = scipy.ndimage.convolve(sharp, psf[None])
stack = np.random.default_rng(0).normal(blurred, 0.01)  # Of shape (4, 64, 64).

pipeline = Pipeline(
    [
        ("denoise", L1GradientFitDenoiser(order=1)),
        ("deblur", L1Deconvolver(order=1, psf=psf, tol=1e-2)),
    ]
)
grid = {"denoise__beta": [0.001, 0.02], "deblur__beta": [1e-4, 1e-3, 1e-2]}
# Neither step learns from the data, so one image serves to fit, and all of them are rated.
search = GridSearchCV(pipeline, grid, scoring=restoration_score, cv=[([0], [0, 1, 2, 3])])
restored = search.fit(stack).transform(stack)
print(search.best_params_)

_, axes = plt.subplots(2, 4, figsize=(9, 5), layout="constrained")
for row, name, images in zip(axes, ["Blurred", "Restored"], [stack, restored], strict=True):
    for ax, image, truth in zip(row, images, sharp, strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=f"{name}: {psnr(truth, image, data_range=1):.1f} dB", xticks=[], yticks=[])
plt.show()

# %%
# The score of each setting, beside the quality that only the sharp images can tell.

results = search.cv_results_
for params, score in zip(results["params"], results["mean_test_score"], strict=True):
    quality = psnr(sharp, pipeline.set_params(**params).fit_transform(stack), data_range=1)
    print(f"{params}: score {score:.1e}, {quality:.1f} dB")
