"""Seasons: their periods as given or as found, and the waves that describe them."""
