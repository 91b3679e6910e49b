"""All that the additive models guess: their side of the automatic procedure."""
