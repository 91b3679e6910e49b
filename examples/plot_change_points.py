"""
Change points
=============

The Nile's yearly flow at Aswan dropped around 1899. `segment` finds the drop without being told
the noise or the number of changes, and says which years it may have been.
"""

import matplotlib.pyplot as plt
import pandas as pd
from statsmodels.datasets import macrodata, nile

from skdiffreg import contact_problem, segment
from skdiffreg.plotting import FitDisplay, TubeDisplay

river = nile.load_pandas().data
flow, years = river["volume"], river["year"].astype(int)

result = segment(flow, positions=years)
print(pd.DataFrame(result.segments))
print("The new level starts in", years.to_numpy()[result.intervals].tolist())

_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
FitDisplay.from_result(flow, result, positions=years, ax=ax)
ax.set(title="The Nile at Aswan", xlabel="Year", ylabel="Flow ($10^8$ m$^3$)")

# %%
# Interest rates wander, so their noise has memory. The default allows for that, and keeps only
# the great turn from rising to falling rates. Told that the noise is white, it takes every swing
# for a change.

economy = macrodata.load_pandas().data
rate = economy["tbilrate"]
quarters = pd.date_range("1959", periods=len(rate), freq="QS")

_, axes = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
for ax, noise in zip(axes, ["correlated", "white"], strict=True):
    result = segment(rate, positions=quarters, noise=noise)
    FitDisplay.from_result(rate, result, positions=quarters, ax=ax)
    ax.set(title=f'noise="{noise}"', xlabel="", ylabel="US Treasury bill rate (%)")

# %%
# Total variation finds the Nile's drop too, but shrinks it. Summed up, it is a string pulled taut
# through a tube of radius beta, which bends where it touches a wall.

display = TubeDisplay.from_result(contact_problem(flow, beta=1500, order=1))
display.ax_.set(title="The taut string", xlabel="Years since 1871")
plt.show()
