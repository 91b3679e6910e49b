"""What the caller meets in every family: the transformer, results and warnings."""
