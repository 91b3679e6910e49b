"""
Change points
=============

The Nile's yearly flow at Aswan dropped around 1899. Total variation finds the step, but shrinks
it. Free-knot approximation finds it too, and gives the plain mean on each side.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import nile

from skdiffreg import contact_problem, denoise, green_omp
from skdiffreg.plotting import FitDisplay, TubeDisplay

table = nile.load_pandas().data
flow, years = table["volume"], table["year"]

fits = {
    "denoise(beta=1500)": denoise(flow, order=1, beta=1500),
    'green_omp(n_knots="auto")': green_omp(flow, order=1, boundary="free"),
}
_, axes = plt.subplots(2, figsize=(8, 6), layout="constrained")
for ax, (title, result) in zip(axes, fits.items(), strict=True):
    print(f"{title}: a new level from {years[result.knots].astype(int).tolist()}")
    FitDisplay.from_result(flow, result, positions=years, ax=ax, drawstyle="steps-post")
    ax.set(title=title, xlabel="Year", ylabel="Flow ($10^8$ m$^3$)")

# %%
# Summed up, total variation is a string pulled taut through a tube of radius beta. It bends
# where it touches a wall, and that is the change point.

display = TubeDisplay.from_result(contact_problem(flow, beta=1500, order=1))
display.ax_.set(title="The taut string", xlabel="Years since 1871")
plt.show()
