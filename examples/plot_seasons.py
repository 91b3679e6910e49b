"""
Trend and season
================

Weekly CO2 at Mauna Loa, measured by Keeling and Whorf, has gaps, and a year that is no whole number
of weeks. One call takes it apart, and the trend's slope comes with a band.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import co2

from skdiffreg import denoise
from skdiffreg.plotting import FitDisplay

weekly = co2.load_pandas().data["co2"]
result = denoise(weekly, positions="index", period="year")
FitDisplay.from_result(weekly, result, positions="index")

# %%
# The growth of the trend alone, in ppm a year.

low, high = result.band(derivative=1, per="year", component="trend", n_resamples=50)
_, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.fill_between(weekly.index, low, high, alpha=0.5)
ax.set(title="95% band of the growth", ylabel="ppm a year")
plt.show()
