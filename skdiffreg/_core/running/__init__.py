"""How work is carried out: compiled, spread over threads, or handed to cvxpy."""
