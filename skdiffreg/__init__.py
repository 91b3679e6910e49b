"""Recover signals and images with sharp edges by regularising their differences."""

from skdiffreg._auto.estimate import estimate_noise
from skdiffreg._core.interface.compare import SolverComparison, compare_solvers
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._former import register_former_names as _register_former_names
from skdiffreg._precompile import precompile
from skdiffreg.approximation import GreenOMP, GreenOMPResult, green_omp, inpaint
from skdiffreg.deconvolution import (
    PPTSVD,
    DeconvolveResult,
    L1Deconvolver,
    PPTSVDPath,
    PPTSVDResult,
    TikhonovResult,
    deconvolve,
    estimate_psf,
    pptsvd,
    pptsvd_path,
    tikhonov,
    tsvd,
)
from skdiffreg.denoising import (
    BaselineCorrector,
    BaselineResult,
    ContactProblem,
    DenoisePath,
    DenoiseResult,
    InfConvolutionDenoiser,
    InfConvolutionResult,
    L1GradientFitDenoiser,
    baseline,
    beta_max,
    contact_problem,
    denoise,
    denoise_path,
    inf_convolution,
)
from skdiffreg.regression import FreeKnotRegressor, TrendFilterClassifier, TrendFilterRegressor
from skdiffreg.segmentation import Segmenter, SegmentResult, segment

__version__ = "0.3.0"

__all__ = [
    "PPTSVD",
    "BaselineCorrector",
    "BaselineResult",
    "ContactProblem",
    "DeconvolveResult",
    "DenoisePath",
    "DenoiseResult",
    "FreeKnotRegressor",
    "GreenOMP",
    "GreenOMPResult",
    "InfConvolutionDenoiser",
    "InfConvolutionResult",
    "L1Deconvolver",
    "L1GradientFitDenoiser",
    "NoiseModel",
    "PPTSVDPath",
    "PPTSVDResult",
    "SegmentResult",
    "Segmenter",
    "SolverComparison",
    "TikhonovResult",
    "TrendFilterClassifier",
    "TrendFilterRegressor",
    "baseline",
    "beta_max",
    "compare_solvers",
    "contact_problem",
    "deconvolve",
    "denoise",
    "denoise_path",
    "estimate_noise",
    "estimate_psf",
    "green_omp",
    "inf_convolution",
    "inpaint",
    "pptsvd",
    "pptsvd_path",
    "precompile",
    "segment",
    "tikhonov",
    "tsvd",
]

_register_former_names()
