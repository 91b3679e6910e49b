"""Recover signals and images with sharp edges by regularising their differences."""

from skdiffreg._core.interface.compare import SolverComparison, compare_solvers
from skdiffreg._former import register_former_names as _register_former_names
from skdiffreg.approximation import GreenOMP, GreenOMPResult, green_omp, inpaint
from skdiffreg.deconvolution import (
    PPTSVD,
    PPTSVDPath,
    PPTSVDResult,
    TikhonovResult,
    pptsvd,
    pptsvd_path,
    tikhonov,
    tsvd,
)
from skdiffreg.denoising import (
    ContactProblem,
    DenoisePath,
    DenoiseResult,
    InfConvolutionDenoiser,
    InfConvolutionResult,
    L1GradientFitDenoiser,
    beta_max,
    contact_problem,
    denoise,
    denoise_path,
    inf_convolution,
)

__version__ = "0.1.0"

__all__ = [
    "PPTSVD",
    "ContactProblem",
    "DenoisePath",
    "DenoiseResult",
    "GreenOMP",
    "GreenOMPResult",
    "InfConvolutionDenoiser",
    "InfConvolutionResult",
    "L1GradientFitDenoiser",
    "PPTSVDPath",
    "PPTSVDResult",
    "SolverComparison",
    "TikhonovResult",
    "beta_max",
    "compare_solvers",
    "contact_problem",
    "denoise",
    "denoise_path",
    "green_omp",
    "inf_convolution",
    "inpaint",
    "pptsvd",
    "pptsvd_path",
    "tikhonov",
    "tsvd",
]

_register_former_names()
