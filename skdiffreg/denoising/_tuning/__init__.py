"""The denoisers' side of the automatic procedure."""
