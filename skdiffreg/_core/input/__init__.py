"""The only readers of the caller's containers, positions and parameters."""
