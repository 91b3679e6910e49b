"""Matching pursuit over Green's functions: the search for knots, and their codes."""
