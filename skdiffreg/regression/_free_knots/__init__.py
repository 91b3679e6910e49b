"""Additive least-squares splines whose knots may lie anywhere, also between samples."""
