"""Measuring the noise in data."""
