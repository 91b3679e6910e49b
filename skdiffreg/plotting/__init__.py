"""Displays in scikit-learn's manner. Drawing needs matplotlib; importing does not."""

from skdiffreg.plotting._fits import FitDisplay, ImageDisplay
from skdiffreg.plotting._parameters import PathDisplay, TubeDisplay

__all__ = ["FitDisplay", "ImageDisplay", "PathDisplay", "TubeDisplay"]
