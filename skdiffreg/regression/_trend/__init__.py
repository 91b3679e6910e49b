"""Additive trend filtering: one penalised curve for each feature, fitted together.

Few of the possible knots are used, so `solve` keeps a working set of them. Each pass minimises
the objective on their splines (`space`, `interior_point`), and computes the dual, which both
bounds the error and shows where knots are missing (`certificate`).
"""
