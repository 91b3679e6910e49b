"""Measurements of speed and accuracy. ``python -m benchmarks`` writes them into the manual."""
