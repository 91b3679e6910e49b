"""Deconvolution with a penalty: minimise ``misfit(A z) + beta |D z|_1`` within bounds.

Arrays here have their channels first, so a signal has shape ``(1, n)``.
"""
