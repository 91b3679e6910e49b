"""How large the noise is, and what kind."""
