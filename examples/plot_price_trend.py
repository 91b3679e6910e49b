"""
The trend of a price
====================

A price is close to a random walk: each day's noise stays. The default cannot tell that movement
from signal, so it keeps all of it, and a warning names the other reading. These are Google's
closing prices, from Matplotlib's sample data.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

from skdiffreg import beta_max, denoise

days = get_sample_data("goog.npz")["price_data"]
logarithm = np.log(days["adj_close"])

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    default = denoise(logarithm)
print(*(warning.message for warning in caught))

fits = {
    "The default": default,
    'noise="correlated"': denoise(logarithm, noise="correlated"),
    "A hundredth of beta_max": denoise(logarithm, beta=0.01 * beta_max(logarithm)),
}
_, axes = plt.subplots(3, sharex=True, figsize=(8, 8), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    ax.plot(days["date"], days["adj_close"], color="0.7", linewidth=2.5)
    ax.plot(days["date"], np.exp(fit.values), linewidth=1.2)
    ax.set(title=f"{name}: {len(fit.knots)} knots", ylabel="Price (dollars)")
plt.show()
