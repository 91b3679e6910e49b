"""The methods that keep ``k`` components: PP-TSVD and its baselines."""
