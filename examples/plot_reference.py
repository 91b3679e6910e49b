"""
Reference against fast
======================

Every estimator has a reference solver: its problem as the paper states it, handed to cvxpy or
to dense linear algebra. ``compare_solvers`` runs both on your data.
"""

import matplotlib.pyplot as plt
import numpy as np

from skdiffreg import PPTSVD, GreenOMP, L1GradientFitDenoiser, compare_solvers
from skdiffreg.datasets import make_doppler
from skdiffreg.operators import gaussian_blur

blur = gaussian_blur(1000, sigma=10, band=40)
jobs = {
    "L1GradientFitDenoiser\n20,000 samples": (
        L1GradientFitDenoiser(beta=300),
        make_doppler(20_000, random_state=0)[0],
    ),
    "GreenOMP\n1,000 samples": (GreenOMP(20, refine=None), make_doppler(1000, random_state=0)[0]),
    "PPTSVD\n1,000 samples": (PPTSVD(blur, k=50), blur @ make_doppler(1000)[1]),
}
comparisons = [compare_solvers(estimator, [signal]) for estimator, signal in jobs.values()]
for comparison in comparisons:
    print(comparison, end="\n\n")

_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
places = np.arange(len(jobs))
ax.barh(
    places - 0.2,
    [1e3 * each.reference_time for each in comparisons],
    0.4,
    label="reference",
    color="0.7",
)
bars = ax.barh(places + 0.2, [1e3 * each.fast_time for each in comparisons], 0.4, label="fast")
ax.bar_label(
    bars,
    [
        f" {each.speedup:.0f}x faster, differing by {each.max_difference:.0e}"
        for each in comparisons
    ],
)
ax.set(xscale="log", xlabel="Time (ms)", yticks=places, yticklabels=list(jobs))
ax.invert_yaxis()
ax.legend()
plt.show()
