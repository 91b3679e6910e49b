"""The deconvolutions' side of the automatic procedure."""
