"""Displays in scikit-learn's manner. Drawing needs matplotlib; importing does not."""

from skdiffreg.plotting._images import ImageDisplay
from skdiffreg.plotting._parameters import PathDisplay, TubeDisplay
from skdiffreg.plotting._signals import FitDisplay

__all__ = ["FitDisplay", "ImageDisplay", "PathDisplay", "TubeDisplay"]
