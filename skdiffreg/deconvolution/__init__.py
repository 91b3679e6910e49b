"""Piecewise polynomial deconvolution (Hansen, Jacobsen, Rasmussen and Sørensen)."""

from skdiffreg.deconvolution._baselines import tikhonov, tsvd
from skdiffreg.deconvolution._estimator import PPTSVD
from skdiffreg.deconvolution._functions import pptsvd, pptsvd_path
from skdiffreg.deconvolution._results import PPTSVDPath, PPTSVDResult, TikhonovResult

__all__ = [
    "PPTSVD",
    "PPTSVDPath",
    "PPTSVDResult",
    "TikhonovResult",
    "pptsvd",
    "pptsvd_path",
    "tikhonov",
    "tsvd",
]
