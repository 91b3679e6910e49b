"""Recover signals and images with sharp edges by regularising their differences."""

from skdiffreg import approximation, deconvolution, denoising, regression, segmentation
from skdiffreg._core.interface.compare import SolverComparison, compare_solvers
from skdiffreg._former import register_former_names as _register_former_names
from skdiffreg.approximation import *  # noqa: F403
from skdiffreg.deconvolution import *  # noqa: F403
from skdiffreg.denoising import *  # noqa: F403
from skdiffreg.regression import *  # noqa: F403
from skdiffreg.segmentation import *  # noqa: F403

__version__ = "0.1.0"

__all__ = ["SolverComparison", "compare_solvers"]
__all__ += approximation.__all__
__all__ += deconvolution.__all__
__all__ += denoising.__all__
__all__ += regression.__all__
__all__ += segmentation.__all__

_register_former_names()
