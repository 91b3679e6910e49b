"""The ways to minimise a signal's objective."""
