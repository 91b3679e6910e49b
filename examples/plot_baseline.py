"""
The baseline of a spectrum
==========================

The power spectrum of weekly CO2 at Mauna Loa, measured by Keeling and Whorf, has lines at the
harmonics of the year, on a falling continuum. Least squares is drawn up by the lines. A low
quantile passes under them, and the continuum is known to fall.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import welch
from statsmodels.datasets import co2

from skdiffreg import denoise

weekly = denoise(co2.load_pandas().data["co2"], beta=0).values  # beta=0 only fills the gaps.
frequency, power = welch(weekly, fs=365.25 / 7, nperseg=520, detrend="linear")
shown = (frequency > 0.3) & (frequency < 9)
frequency, decibels = frequency[shown], 10 * np.log10(power[shown])

squares = denoise(decibels, beta=100)
baseline = denoise(decibels, beta=3, loss="quantile", quantile=0.2, constraint="decreasing")

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
top.plot(frequency, decibels, color="0.5", label="Spectrum")
top.plot(frequency, squares.values, "--", label="Least squares")
top.plot(frequency, baseline.values, label='loss="quantile", quantile=0.2')
top.set(title="A low quantile ignores the lines", ylabel="Power (dB)")
top.legend()
bottom.fill_between(frequency, decibels - baseline.values, color="C1")
bottom.set(xlabel="Cycles per year", ylabel="Above the baseline (dB)")
plt.show()
