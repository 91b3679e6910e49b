"""The matrices of the three papers, for study and for building test problems."""

from skdiffreg.operators._blur import gaussian_blur
from skdiffreg.operators._differences import difference_matrix
from skdiffreg.operators._green import green_matrix, pseudo_inverse
from skdiffreg.operators._images import gradient_matrix, hessian_matrix
from skdiffreg.operators._kernels import spline_kernels

__all__ = [
    "difference_matrix",
    "gaussian_blur",
    "gradient_matrix",
    "green_matrix",
    "hessian_matrix",
    "pseudo_inverse",
    "spline_kernels",
]
