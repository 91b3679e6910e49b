"""Denoising by higher-order total variation with gradient fitting (Didas, Setzer, Steidl)."""

from skdiffreg.denoising._baseline import BaselineResult, baseline
from skdiffreg.denoising._contact import beta_max, contact_problem
from skdiffreg.denoising._corrector import BaselineCorrector
from skdiffreg.denoising._estimator import InfConvolutionDenoiser, L1GradientFitDenoiser
from skdiffreg.denoising._functions import denoise, denoise_path
from skdiffreg.denoising._inf_convolution import inf_convolution
from skdiffreg.denoising._results import (
    ContactProblem,
    DenoisePath,
    DenoiseResult,
    InfConvolutionResult,
)

__all__ = [
    "BaselineCorrector",
    "BaselineResult",
    "ContactProblem",
    "DenoisePath",
    "DenoiseResult",
    "InfConvolutionDenoiser",
    "InfConvolutionResult",
    "L1GradientFitDenoiser",
    "baseline",
    "beta_max",
    "contact_problem",
    "denoise",
    "denoise_path",
    "inf_convolution",
]
