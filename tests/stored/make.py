"""Store fitted estimators in the current format: ``python -m tests.stored.make``.

Run it once when a format is introduced, with the oldest NumPy, which reads no newer pickles.
"""

import pickle
from pathlib import Path

import numpy as np
import scipy.sparse

from skdiffreg import (
    PPTSVD,
    BaselineCorrector,
    GreenOMP,
    InfConvolutionDenoiser,
    L1Deconvolver,
    L1GradientFitDenoiser,
    Segmenter,
)
from skdiffreg._core.interface.estimator import PICKLE_FORMAT
from skdiffreg.operators import gaussian_blur
from tests.estimators import X

IMAGE = {"image_shape": (4, 6), "tol": 1e-7}
ESTIMATORS = [
    L1GradientFitDenoiser(alpha=0.5, positions=np.arange(24) ** 1.2),
    L1GradientFitDenoiser(order=1, **IMAGE),
    InfConvolutionDenoiser(),
    GreenOMP(),
    GreenOMP(4, output="code"),
    GreenOMP(4, 4, "periodic", zero_sum=False, output="code"),
    GreenOMP(3, 4, "free", output="code"),
    GreenOMP(3, 3, "free", shared_knots=True, output="code"),
    PPTSVD(gaussian_blur(24, 1)),
    PPTSVD(psf=[0.2, 0.6, 0.2], k=8, order=2),
    PPTSVD(psf=[0.1, 0.6, 0.3], k=9, boundary="periodic"),
    PPTSVD(psf=[0.1, 0.6, 0.3], k=4, basis="lanczos"),
    PPTSVD((gaussian_blur(4, 0.7), gaussian_blur(6, 0.7)), 3, truncation="square", **IMAGE),
    PPTSVD(psf=[0.1, 0.6, 0.3], k=9, boundary="unknown"),
    L1GradientFitDenoiser(loss="huber", bounds=(30, 70)),
    L1GradientFitDenoiser(order=1, axis=0),
    L1Deconvolver(psf=[0.2, 0.6, 0.2]),
    Segmenter(2, shared_knots=True),
    L1GradientFitDenoiser(period=6, output="trend"),
    L1Deconvolver(psf=[0.2, 0.6, 0.2], order=0, bounds=(0, None), background="auto"),
    Segmenter(loss="poisson"),
    BaselineCorrector(),
    GreenOMP(order="auto"),
    GreenOMP(max_error=5, output="code"),
]

if __name__ == "__main__":
    records = []
    for estimator in ESTIMATORS:
        output = estimator.fit(X).transform(X)
        output = output.toarray() if scipy.sparse.issparse(output) else output
        decoded = estimator.inverse_transform(output) if isinstance(estimator, GreenOMP) else None
        records.append((estimator, sorted(vars(estimator)), X, output, decoded))
    with Path(__file__).with_name(f"format_{PICKLE_FORMAT}.pkl").open("xb") as file:
        pickle.dump(records, file, protocol=4)
