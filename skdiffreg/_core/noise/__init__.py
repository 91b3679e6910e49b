"""The model of the noise: estimating it from data, and drawing from it."""
