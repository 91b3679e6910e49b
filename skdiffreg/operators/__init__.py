"""The matrices of the three papers, for study and for building test problems."""

import importlib
from typing import Any

_MODULES = {
    "difference_matrix": "_differences",
    "spline_kernels": "_kernels",
    "green_matrix": "_green",
    "pseudo_inverse": "_green",
    "gradient_matrix": "_images",
    "hessian_matrix": "_images",
    "gaussian_blur": "_blur",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"skdiffreg.operators.{_MODULES[name]}"), name)
