"""What the solvers share: their settings, the interior-point method, and the way to cvxpy."""
