"""Sparse approximation by discrete Green's functions (Plonka, Hoffmann and Weickert)."""

from skdiffreg.approximation._estimator import GreenOMP
from skdiffreg.approximation._functions import green_omp, inpaint
from skdiffreg.approximation._results import GreenOMPResult

__all__ = ["GreenOMP", "GreenOMPResult", "green_omp", "inpaint"]
