"""Denoise, segment and deblur parts of two photographs, with default arguments."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
from sklearn.datasets import load_sample_image

from skdiffreg import deconvolve, denoise, segment
from skdiffreg.metrics import psnr
from skdiffreg.plotting import FitDisplay, ImageDisplay

flower, temple = (load_sample_image(name).mean(axis=2) for name in ("flower.jpg", "china.jpg"))
rng = np.random.default_rng(0)
figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")

# A signal: the brightness along a line across the flower.
clean = flower[180]
noisy = clean + rng.normal(0, 15, clean.shape)
trend, pieces = denoise(noisy), segment(noisy)
print(f"denoise: {psnr(clean, noisy):.1f} dB to {psnr(clean, trend):.1f} dB\n{trend}\n")
print(f"segment: new pieces begin at {pieces.knots}\n{pieces}\n")
FitDisplay.from_result(noisy, trend, ax=axes[0, 0]).ax_.set_title("denoise")
FitDisplay.from_result(noisy, pieces, ax=axes[0, 1]).ax_.set_title("segment")

# An image, cut from a larger scene that was shaken along a diagonal.
psf, window = np.eye(9) / 9, np.s_[60:220, 80:320]
sharp, blurred = temple[window], scipy.signal.convolve(temple, psf, "same")[window]
blurred += rng.normal(0, 1, blurred.shape)
result = deconvolve(blurred, psf=psf)
print(f"deconvolve: {psnr(sharp, blurred):.1f} dB to {psnr(sharp, result):.1f} dB\n{result}")
ImageDisplay.from_result(blurred, result, ax=axes[1])

figure.savefig("quickstart.png", dpi=100)
print("\nSaved quickstart.png")
