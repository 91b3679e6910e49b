"""The parts of `metrics.restoration_score`."""
