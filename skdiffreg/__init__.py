"""Recover signals and images with sharp edges by regularising their differences."""

import importlib
from typing import Any

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name in ("compare_solvers", "SolverComparison"):
        return getattr(importlib.import_module("skdiffreg._compare"), name)
    family = (
        "approximation"
        if name in ("GreenOMP", "green_omp", "inpaint", "GreenOMPResult")
        else "denoising"
        if name.lower().startswith(("denoise", "l1", "inf", "beta_max", "contact"))
        else "deconvolution"
        if name.lower().startswith(("pptsvd", "tsvd", "tikhonov"))
        else None
    )
    if family is None:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"skdiffreg.{family}"), name)
