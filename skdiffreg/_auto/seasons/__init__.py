"""Finding the periods of a series, and the number of their harmonics."""
