"""The terms of the objectives: losses, bounds, image penalties, and units."""
