"""Regressors that fit one curve to each feature."""

from skdiffreg.regression._estimator import FreeKnotRegressor, TrendFilterRegressor

__all__ = ["FreeKnotRegressor", "TrendFilterRegressor"]
