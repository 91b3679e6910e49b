"""One small, quick configuration of each estimator, for the tests that cover them all."""

import numpy as np
import pytest

from skdiffreg import (
    PPTSVD,
    GreenOMP,
    InfConvolutionDenoiser,
    L1Deconvolver,
    L1GradientFitDenoiser,
    Segmenter,
)

# Whole numbers from 0 to 100, which every type can hold.
X = np.round(50 + 30 * np.sin(np.arange(24) / 4) + np.random.default_rng(0).normal(0, 5, (4, 24)))

FILL_GAPS = {
    "direct": L1GradientFitDenoiser(beta=9, order=1),
    "trend": L1GradientFitDenoiser(beta=9),
    "image": L1GradientFitDenoiser(beta=3, order=1, image_shape=(4, 6)),
    "inf-convolution": InfConvolutionDenoiser(6, 9),
    "knots": GreenOMP(4),
    "changes": Segmenter(3),
    "penalised": L1Deconvolver(psf=[0.2, 0.6, 0.2], beta=3),
}
ALL = FILL_GAPS | {"deconvolution": PPTSVD(psf=[0.2, 0.6, 0.2], k=8)}

each_estimator = pytest.mark.parametrize("estimator", ALL.values(), ids=ALL)
each_gap_filler = pytest.mark.parametrize("estimator", FILL_GAPS.values(), ids=FILL_GAPS)
