"""The compiled loops of the two fast solvers."""
