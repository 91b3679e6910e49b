"""Regressors: one curve for each feature."""

__all__: list[str] = []
