"""
The trend of a series with gaps
===============================

Weekly CO2 at Mauna Loa, measured by Keeling and Whorf, has 59 missing weeks. NaN marks them,
and the model fills them. ``beta`` decides what counts as trend.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import co2

from skdiffreg import beta_max, denoise
from skdiffreg.plotting import FitDisplay

series = co2.load_pandas().data["co2"]
_, (top, bottom) = plt.subplots(2, figsize=(8, 7), layout="constrained")

# A share of beta_max leaves a few straight pieces, whose slopes are growth rates.
trend = denoise(series, positions=series.index, beta=0.01 * beta_max(series))
FitDisplay.from_result(series, trend, positions=series.index, ax=top)
top.set(title="A large beta leaves the long-term trend", xlabel="Year", ylabel="CO2 (ppm)")

# "auto" removes only the noise, so the seasons stay. Weather makes neighbouring weeks alike,
# so the noise is correlated. Cubic pieces bend through the gaps.
early = series["1962":"1965"]
seasons = denoise(early, positions=early.index, order=4, noise="correlated")
FitDisplay.from_result(early, seasons, positions=early.index, ax=bottom)
bottom.set(
    title='beta="auto" keeps the seasons, and fills the gaps', xlabel="Date", ylabel="CO2 (ppm)"
)
plt.show()
