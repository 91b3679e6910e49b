"""Regressors that fit one curve to each feature."""

from skdiffreg.regression._classifier import TrendFilterClassifier
from skdiffreg.regression._estimator import FreeKnotRegressor, TrendFilterRegressor

__all__ = ["FreeKnotRegressor", "TrendFilterClassifier", "TrendFilterRegressor"]
