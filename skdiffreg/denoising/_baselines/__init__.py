"""Baselines at given parameters: a penalised spline, and the trend filter for a lone width."""
