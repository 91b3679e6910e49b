"""Deconvolution: with a penalty, and by PP-TSVD (Hansen, Jacobsen, Rasmussen and Sørensen)."""

from skdiffreg.deconvolution._baselines import tikhonov, tsvd
from skdiffreg.deconvolution._deconvolve import DeconvolveResult, deconvolve
from skdiffreg.deconvolution._deconvolver import L1Deconvolver
from skdiffreg.deconvolution._estimator import PPTSVD
from skdiffreg.deconvolution._functions import pptsvd, pptsvd_path
from skdiffreg.deconvolution._psf import estimate_psf
from skdiffreg.deconvolution._results import PPTSVDPath, PPTSVDResult, TikhonovResult

__all__ = [
    "PPTSVD",
    "DeconvolveResult",
    "L1Deconvolver",
    "PPTSVDPath",
    "PPTSVDResult",
    "TikhonovResult",
    "deconvolve",
    "estimate_psf",
    "pptsvd",
    "pptsvd_path",
    "tikhonov",
    "tsvd",
]
