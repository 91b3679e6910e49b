"""Change points, by exact dynamic programming."""

from skdiffreg.segmentation._estimator import Segmenter
from skdiffreg.segmentation._functions import segment
from skdiffreg.segmentation._results import SegmentResult

__all__ = ["SegmentResult", "Segmenter", "segment"]
